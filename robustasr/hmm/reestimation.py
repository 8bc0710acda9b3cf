"""Training as a list of passes, each of which accumulates statistics and then updates."""

import warnings
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from robustasr._tensor import NEG_INF, precise
from robustasr.hmm.emissions import Emissions, Statistics
from robustasr.hmm.occupancy import ChainPass
from robustasr.hmm.probabilities import floored_log_probabilities
from robustasr.hmm.starting import even_shares
from robustasr.hmm.topology import Chain, Topology


class Pass(NamedTuple):
    """One pass over the training data."""

    alignment: str
    """How the frames are aligned with the states.

    - "flat": by the first guess, an even split or a clustering.
    - "viterbi": by the best path, which is segmental k-means.
    - "posterior": by forward-backward, which is Baum-Welch.
    - "early": by forward-backward, in an ergodic model's replacement for a "viterbi" pass. Such a
      pass does not train the durations, and `History` does not record it.
    """
    mixtures: int
    """The number of components of each state that are in use during this pass."""
    next_mixtures: int
    """The number of components in the next pass. If it is greater, the update splits components."""
    frozen: tuple[str, ...] = ()
    """The names of the parameters that keep their values, as in `HMM.fit`."""


class Batch(NamedTuple):
    """Training utterances, made ready by `HMM.prepare`."""

    encoded: list[Tensor]
    """The features, as `Emissions.encode` returned them."""
    lengths: Tensor
    """`(batch,)`: the number of frames in each utterance."""
    chain: Chain
    """The states and arcs of each utterance's word string."""
    speech: Tensor | None
    """A `(batch, frames)` mask that is true on speech, for the flat start."""
    known: Tensor | None = None
    """`(batch, frames)` states of the bank that the frames must be in; -1 for any."""
    first: Tensor | None = None
    """`(batch, frames)` states for the flat start alone; -1 where an even split decides."""


@dataclass
class History:
    """How training went; the result of `fit`.

    Args:
        log_likelihoods: The total log-likelihood of the training data before each Baum-Welch
            iteration. The earlier passes, in which the mixtures still grow, are left out.
        frames: The number of frames that the last iteration trained on.
        skipped: The number of sequences that the last iteration left out, because no path through
            their models explains them.
        converged: Whether training stopped because an iteration gained less than `tolerance`.
    """

    log_likelihoods: list[float] = field(default_factory=list)
    """The total log-likelihood before each Baum-Welch iteration with all the mixtures."""
    frames: int = 0
    """The number of frames that the last iteration trained on."""
    skipped: int = 0
    """The number of sequences that their models could not explain."""
    converged: bool = False
    """Whether training stopped because an iteration gained less than `tolerance`."""

    def record(self, statistics: Statistics, tolerance: float) -> None:
        """Add one iteration, and note whether training has converged.

        Args:
            statistics: The statistics of the iteration. Their "totals" are the log-likelihood, the
                number of frames and the number of skipped sequences.
            tolerance: A gain in log-likelihood per frame below this counts as convergence. With 0,
                training never counts as converged.
        """
        score, frames, skipped = statistics["totals"].tolist()
        if self.log_likelihoods and tolerance:
            self.converged = score - self.log_likelihoods[-1] < tolerance * frames
        self.log_likelihoods.append(score)
        self.frames, self.skipped = int(frames), int(skipped)

    def warn_of_skipped(self) -> None:
        if self.skipped:
            warnings.warn(
                f"{self.skipped} training sequence(s) skipped: too short to reach the last state, "
                "too long for the durations, or known states that the model cannot go through",
                stacklevel=3,
            )


def schedule(mixtures: int, iterations: int, segmental_iterations: int = 2) -> list[Pass]:
    """Plan the passes of a training run.

    They are a flat start; `segmental_iterations` of segmental k-means; three Baum-Welch passes at
    each of 2, 4, 8, ... components below `mixtures`; and `iterations` of Baum-Welch with all the
    components.
    """
    plan = [("flat", 1)] + [("viterbi", 1)] * segmental_iterations
    count = 2
    while count < mixtures:
        plan += [("posterior", count)] * 3
        count *= 2
    plan += [("posterior", mixtures)] * iterations
    following = [count for _, count in plan[1:]] + [mixtures]
    return [Pass(*step, after) for step, after in zip(plan, following, strict=True)]


@torch.no_grad()
def no_statistics(topology: Topology, emissions: Emissions) -> Statistics:
    """Make the zeroed statistics of a pass, in float64 where the device has it.

    "totals" holds `[ log-likelihood | frames | skipped sequences ]`.
    """
    counts = topology.no_counts()
    zeros = {"transitions": counts, "totals": counts.new_zeros(3), **emissions.no_statistics()}
    if topology.log_durations is not None:
        zeros["durations"] = torch.zeros_like(topology.log_durations)
    return {name: precise(value) for name, value in zeros.items()}


@torch.no_grad()
def accumulate(
    topology: Topology, emissions: Emissions, batch: Batch, step: Pass, statistics: Statistics
) -> None:
    """Add one batch to the statistics of a pass."""
    chain, best = batch.chain, step.alignment == "viterbi"
    path = _flat_path(topology, batch) if step.alignment == "flat" else None
    ruled_out = None
    if (known := batch.known) is not None:
        ruled_out = (known[..., None] >= 0) & (known[..., None] != chain.states[:, None])
    search = ChainPass(batch.lengths, topology.scores(chain), path, chain.offsets, best, ruled_out)
    search = search._replace(durations=topology.durations(chain.states))
    score, counts, stays = emissions.accumulate(
        batch.encoded, chain.states, step.mixtures, search, statistics
    )
    topology.add_counts(statistics["transitions"], chain, counts)
    # The first rough alignments would leave spikes in the durations, which training then keeps.
    if stays is not None and step.alignment == "posterior":
        total = statistics["durations"]
        total.index_add_(0, chain.states.flatten(), stays.flatten(0, 1).to(total))
    kept = score > NEG_INF
    totals = statistics["totals"]
    totals += torch.stack([score.where(kept, 0), batch.lengths * kept, ~kept]).sum(
        1, dtype=totals.dtype
    )


def update(topology: Topology, emissions: Emissions, step: Pass, statistics: Statistics) -> None:
    """End a pass: re-estimate the transitions, durations and emissions from its statistics."""
    topology.update(statistics["transitions"])
    if (stays := topology.log_durations) is not None:
        # The floors of all the durations together take at most 5% of a state's probability.
        floor = min(topology.transition_floor, 0.05 / stays.shape[1])
        stays.data.copy_(floored_log_probabilities(statistics["durations"], stays.data, floor))
    emissions.update(statistics, step.mixtures, step.next_mixtures, step.frozen)


def _flat_path(topology: Topology, batch: Batch) -> Tensor:
    """The `(batch, frames)` positions of the first guess."""
    frames, chain = batch.encoded[0].shape[1], batch.chain
    path = even_shares(topology, chain, batch.lengths, frames, batch.speech)
    if batch.first is None:
        return path
    # A frame with a given state goes to the first position in the chain that has this state.
    found, position = (batch.first[..., None] == chain.states[:, None]).byte().max(2)
    return position.where(found > 0, path)
