"""Training as a list of passes, each of which accumulates statistics and then updates."""

import warnings
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from robustasr import _kernels
from robustasr._tensor import NEG_INF, length_mask, precise, safe_log, zero_padding
from robustasr.hmm.emissions import Emissions, Statistics
from robustasr.hmm.mixtures import GaussianMixtures
from robustasr.hmm.topology import Chain, Topology
from robustasr.hmm.trellis import Trellis


class Pass(NamedTuple):
    """One pass over the training data."""

    alignment: str
    """Even shares ("flat"), segmental k-means ("viterbi") or Baum-Welch ("posterior")."""
    mixtures: int
    next_mixtures: int


class Batch(NamedTuple):
    """Training utterances, made ready by `HMM.prepare`."""

    encoded: list[Tensor]
    lengths: Tensor
    chain: Chain
    speech: Tensor | None


@dataclass
class History:
    """How training went."""

    log_likelihoods: list[float] = field(default_factory=list)
    """The total before each Baum-Welch update with all the mixtures."""
    frames: int = 0
    skipped: int = 0
    """The number of sequences that their models could not explain."""
    converged: bool = False

    def record(self, statistics: Statistics, tolerance: float) -> None:
        score, frames, skipped = statistics["totals"].tolist()
        if self.log_likelihoods and tolerance:
            self.converged = score - self.log_likelihoods[-1] < tolerance * frames
        self.log_likelihoods.append(score)
        self.frames, self.skipped = int(frames), int(skipped)

    def warn_of_skipped(self) -> None:
        if self.skipped:
            warnings.warn(
                f"{self.skipped} training sequence(s) skipped: too short to reach the last state",
                stacklevel=3,
            )


def schedule(mixtures: int, iterations: int, segmental_iterations: int = 2) -> list[Pass]:
    """A flat start, segmental k-means, mixture doubling, then `iterations` of Baum-Welch."""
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
    """Zeros to accumulate into. "totals" are the log-likelihood, frames and skipped sequences."""
    counts = topology.no_counts()
    zeros = {"transitions": counts, "totals": counts.new_zeros(3), **emissions.no_statistics()}
    return {name: precise(value) for name, value in zeros.items()}


@torch.no_grad()
def accumulate(
    topology: Topology, emissions: Emissions, batch: Batch, step: Pass, statistics: Statistics
) -> None:
    """Add one batch to the statistics of a pass."""
    chain, best = batch.chain, step.alignment == "viterbi"
    path = _flat_path(topology, batch) if step.alignment == "flat" else None
    if isinstance(emissions, GaussianMixtures) and _kernels.usable(*batch.encoded, chain.bias):
        coefficients = emissions.coefficients()[:, : step.mixtures]
        data = batch.encoded[0], batch.lengths, chain.states, emissions.gaussians.centre
        score, counts, sums = _kernels.accumulate_gaussians(
            *data, coefficients, topology.scores(chain), chain.offsets, best, path
        )
        statistics["gaussians"][:, : step.mixtures] += sums
    else:
        score, counts = _align(topology, emissions, batch, step, path, statistics)
    topology.add_counts(statistics["transitions"], chain, counts)
    kept = score > NEG_INF
    totals = precise(score).where(kept, 0), batch.lengths * kept, ~kept
    statistics["totals"] += torch.stack([precise(total.sum()) for total in totals])


def _align(
    topology: Topology,
    emissions: Emissions,
    batch: Batch,
    step: Pass,
    path: Tensor | None,
    statistics: Statistics,
) -> tuple[Tensor, Tensor]:
    """Add the emissions' statistics; return each item's score and the counts of its chain."""
    scores, add_emissions = emissions.evaluate(batch.encoded, batch.chain.states, step.mixtures)
    positions = torch.arange(scores.shape[2], device=scores.device)
    if path is not None:
        add_emissions(
            zero_padding((path[..., None] == positions).to(scores), batch.lengths), statistics
        )
        return torch.zeros_like(scores[:, 0, 0]), torch.zeros_like(batch.chain.bias)
    best = step.alignment == "viterbi"
    trellis = Trellis(scores.permute(1, 2, 0), topology.network(batch.chain), batch.lengths, best)
    if best:
        posteriors = (trellis.path()[:, None] == positions[:, None]).to(trellis.forward)
        forward = safe_log(posteriors)
    else:
        posteriors, forward = trellis.posteriors, trellis.forward
    add_emissions(posteriors.permute(2, 0, 1).to(scores), statistics)
    arcs, initial, final = trellis.counts(forward, posteriors)
    return trellis.score, torch.cat([arcs, initial[None], final[None]])


def update(topology: Topology, emissions: Emissions, step: Pass, statistics: Statistics) -> None:
    """End a pass."""
    topology.update(statistics["transitions"])
    emissions.update(statistics, step.mixtures, step.next_mixtures)


def _flat_path(topology: Topology, batch: Batch) -> Tensor:
    """Share the speech frames evenly among the words' states, and give the rest to silence."""
    lengths, frames = batch.lengths[:, None], batch.encoded[0].shape[1]
    time = torch.arange(frames, device=lengths.device)
    speech = present = length_mask(batch.lengths, frames)
    if topology.silence_states:
        middle = (time >= lengths // 10) & (time < lengths - lengths // 10)
        speech = present & (middle if batch.speech is None else batch.speech)
    word_states = (batch.chain.words >= 0).cumsum(1)
    rank = (speech.cumsum(1) - 1) * word_states[:, -1:] // speech.sum(1, keepdim=True).clamp_min(1)
    position = torch.searchsorted(word_states, rank, right=True)
    position = position.where(speech, time % max(topology.silence_states, 1))
    return position.clamp_max(word_states.shape[1] - 1)
