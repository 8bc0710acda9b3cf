"""A bank of word models: one topology, and emissions of any kind."""

import torch
from torch import Tensor, nn

from robustasr._batching import length_buckets
from robustasr._tensor import has_data, on_host, resolve_lengths, zero_padding
from robustasr.errors import InputError
from robustasr.hmm.durations import trellis_of
from robustasr.hmm.sequences import Integers, Sequences, padded
from robustasr.hmm.topology import Chain, Topology
from robustasr.hmm.trellis import Network, Trellis


class Bank(nn.Module):
    """Scores features against every word at once. Subclasses give `state_scores`."""

    takes_symbols = False

    def __init__(self, topology: Topology, dim: int) -> None:
        super().__init__()
        self.topology, self.dim = topology, dim
        self.num_models = len(topology.sizes)

    def state_scores(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        """The `(batch, frames, states)` log emission scores of all the states of all the words."""
        raise NotImplementedError

    def forward(
        self, features: Sequences, lengths: Integers | None = None, viterbi: bool = False
    ) -> Tensor:
        """Score each sequence with each model.

        Args:
            features: Padded `(B, T, dim)`, one `(T, dim)` sequence, or a list of sequences, as
                tensors or NumPy arrays.
            lengths: `(B,)`, of padded sequences, or of those that lie end to end in one array.
            viterbi: Score the best path alone, without a gradient, in place of all paths.

        Returns:
            `(B, num_models)` log-likelihoods.
        """
        features, lengths = self.padded(features, lengths)
        if lengths is None or not on_host(features) or len(features) < 32:
            scores = self.state_scores(features, lengths)
            return self.word_scores(scores, resolve_lengths(features, lengths), viterbi)
        # A CPU pays for every padded frame, so items of similar length go together.
        lengths = resolve_lengths(features, lengths)
        buckets = [torch.tensor(rows) for rows in length_buckets(lengths.tolist(), 40, 2**14)]
        parts = []
        for rows in buckets:
            sizes = lengths[rows]
            scores = self.state_scores(features[:, : int(sizes[0])].index_select(0, rows), sizes)
            parts.append(self.word_scores(scores, sizes, viterbi))
        return torch.cat(parts)[torch.cat(buckets).argsort()]

    def word_scores(self, state_scores: Tensor, lengths: Tensor, viterbi: bool = False) -> Tensor:
        """`(B, num_models)` log-likelihoods from the `(B, T, S)` scores of the states."""
        trellis = self.word_trellis(state_scores, lengths)
        score = trellis.best_score() if viterbi else trellis.log_likelihood()
        return score.view(self.num_models, lengths.shape[0]).T

    def word_trellis(
        self, state_scores: Tensor, lengths: Tensor, chain: Chain | None = None
    ) -> Trellis:
        """A trellis whose batch is every word with every item, the items varying fastest.

        The words are the models of the bank, or else the rows of a `chain`.
        """
        chain, batch = chain or self.topology.word_chains(), lengths.shape[0]
        transitions, initial, final = self.topology.network(chain)

        def per_item(scores: Tensor) -> Tensor:
            is_enough = scores.shape[-1] == 1 or (has_data(lengths) and batch == 1)
            return scores if is_enough else scores.repeat_interleave(batch, -1)

        if state_scores.shape[1] == 0:
            state_scores = nn.functional.pad(state_scores, (0, 0, 0, 1))
        by_state = state_scores.permute(1, 2, 0).contiguous()
        emissions = by_state.index_select(1, chain.states.T.flatten())
        emissions = emissions.view(
            by_state.shape[0], chain.states.shape[1], len(chain.states) * batch
        )
        network = Network(transitions.map(per_item), per_item(initial), per_item(final))
        if durations := self.topology.durations(chain.states):
            durations = durations._replace(scores=durations.scores.repeat_interleave(batch, 0))
        return trellis_of(emissions, network, lengths.repeat(len(chain.states)), durations)

    def transcript_trellis(
        self,
        state_scores: Tensor,
        lengths: Tensor,
        labels: Tensor,
        label_lengths: Tensor,
    ) -> tuple[Trellis, Chain]:
        """A trellis of each item with its own `(batch, words)` string."""
        chain = self.topology.chain(labels, label_lengths)
        return self.chain_trellis(state_scores, lengths, chain), chain

    def chain_trellis(self, state_scores: Tensor, lengths: Tensor, chain: Chain) -> Trellis:
        """A trellis of each item with its own row of a chain."""
        index = chain.states[:, None].expand(-1, state_scores.shape[1], -1)
        emissions = state_scores.gather(2, index).permute(1, 2, 0)
        # Items of one model share its arcs, which the kernels for dense matrices need.
        shared = self.num_models == 1 and self.topology.kind == "ergodic"
        network = self.topology.network(self.topology.word_chains() if shared else chain)
        return trellis_of(emissions, network, lengths, self.topology.durations(chain.states))

    def padded(self, features: Sequences, lengths: Integers | None) -> tuple[Tensor, Tensor | None]:
        """Any form of sequences as `(batch, frames, dim)`, and their lengths if they differ."""
        return padded(features, lengths, self.dim, self.topology.log_initial, self.takes_symbols)

    def word_strings(
        self, labels: Integers | None, label_lengths: Tensor | None, like: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Checked `(batch, words)` labels for the items of `like`, and their lengths."""
        if labels is None and self.num_models > 1:
            raise InputError(f"a bank of {self.num_models} models needs labels")
        words = torch.zeros_like(like) if labels is None else torch.as_tensor(labels)
        if words.is_floating_point() or words.ndim not in (1, 2) or len(words) != len(like):
            raise InputError(
                f"labels must be integers, one or one row for each of {len(like)} items"
            )
        words = words.to(like.device, torch.long)
        words = words if words.ndim == 2 else words[:, None]
        counts = resolve_lengths(words, label_lengths)
        words = words if label_lengths is None else zero_padding(words, counts)
        if has_data(words) and ((words < 0) | (words >= self.num_models)).any():
            raise InputError(f"labels must lie between 0 and {self.num_models - 1}")
        return words, counts

    def checked(self, features: Tensor, lengths: Tensor | None) -> Tensor:
        """The features with their padding cleared."""
        if features.ndim != 3 or features.shape[2] != self.dim:
            raise InputError(
                f"features must be (batch, frames, {self.dim}), not {tuple(features.shape)}"
            )
        if lengths is None:
            return features
        return zero_padding(features, resolve_lengths(features, lengths))
