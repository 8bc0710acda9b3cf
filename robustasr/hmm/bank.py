"""A bank of word models: one topology, and emissions of any kind."""

import torch
from torch import Tensor, nn

from robustasr._batching import length_buckets
from robustasr._tensor import on_host, resolve_lengths, zero_padding
from robustasr.errors import InputError
from robustasr.hmm.topology import Chain, Topology
from robustasr.hmm.trellis import Network, Trellis


class Bank(nn.Module):
    """Scores features against every word at once. Subclasses give `state_scores`."""

    def __init__(self, topology: Topology, dim: int) -> None:
        super().__init__()
        self.topology, self.dim = topology, dim
        self.num_models = len(topology.sizes)

    def state_scores(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        """The `(batch, frames, states)` log emission scores of all the states of all the words."""
        raise NotImplementedError

    def forward(
        self, features: Tensor, lengths: Tensor | None = None, viterbi: bool = False
    ) -> Tensor:
        """`(batch, frames, dim)` to `(batch, num_models)` log-likelihoods.

        With `viterbi` they are the scores of the best paths, and carry no gradient.
        """
        if lengths is None or len(features) < 32 or not on_host(features):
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
        """The same from `state_scores`."""
        trellis = self.word_trellis(state_scores, lengths)
        score = trellis.best_score() if viterbi else trellis.log_likelihood()
        return score.view(self.num_models, len(lengths)).T

    def word_trellis(self, state_scores: Tensor, lengths: Tensor) -> Trellis:
        """A trellis whose batch is every word with every item, the items varying fastest."""
        chain = self.topology.word_chains()
        transitions, initial, final = self.topology.network(chain)

        def per_item(scores: Tensor) -> Tensor:
            return scores.repeat_interleave(len(lengths), -1)

        if state_scores.shape[1] == 0:
            state_scores = nn.functional.pad(state_scores, (0, 0, 0, 1))
        by_state = state_scores.permute(1, 2, 0).contiguous()
        emissions = by_state.index_select(1, chain.states.T.flatten())
        emissions = emissions.view(len(by_state), chain.states.shape[1], -1 if len(lengths) else 0)
        network = Network(transitions.map(per_item), per_item(initial), per_item(final))
        return Trellis(emissions, network, lengths.repeat(self.num_models))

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
        return Trellis(emissions, self.topology.network(chain), lengths)

    def checked(self, features: Tensor, lengths: Tensor | None) -> Tensor:
        """The features with their padding cleared."""
        if features.ndim != 3 or features.shape[2] != self.dim:
            raise InputError(
                f"features must be (batch, frames, {self.dim}), not {tuple(features.shape)}"
            )
        if lengths is None:
            return features
        return zero_padding(features, resolve_lengths(features, lengths))
