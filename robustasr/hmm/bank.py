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
    """Word models that are scored all at once. A subclass supplies `state_scores`.

    Args:
        topology: The states of the models, and the transitions between them.
        dim: The number of values in a frame.
    """

    takes_symbols = False
    """Whether the features are integer symbols rather than real-valued frames."""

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
                tensors, NumPy arrays or nested lists.
            lengths: `(B,)`, the number of frames in each sequence, if the sequences are padded or
                lie end to end in one array.
            viterbi: Whether to score only the best path, without a gradient, rather than sum over
                all paths.

        Returns:
            `(B, num_models)` log-likelihoods.

        Raises:
            InputError: If the features or lengths do not fit the model or each other.
        """
        features, lengths = self.padded(features, lengths)
        if lengths is None or not on_host(features) or len(features) < 32:
            scores = self.state_scores(features, lengths)
            return self.word_scores(scores, resolve_lengths(features, lengths), viterbi)
        # A CPU spends time on every padded frame, so a large batch is scored in groups of similar
        # length. The last line puts the results back in the caller's order.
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
        """Build a trellis that pairs every word with every sequence.

        The words are the models of the bank, or the rows of `chain` if it is given. `state_scores`
        are `(B, T, S)`. Along the batch axis of the trellis, the sequences vary fastest:

            [ word 0 with sequences 0 .. B - 1 | word 1 with sequences 0 .. B - 1 | ... ]
        """
        chain, batch = chain or self.topology.word_chains(), lengths.shape[0]
        transitions, initial, final = self.topology.network(chain)

        # Repeats each word's scores for all the sequences, unless broadcasting does that.
        def per_item(scores: Tensor) -> Tensor:
            is_enough = scores.shape[-1] == 1 or (has_data(lengths) and batch == 1)
            return scores if is_enough else scores.repeat_interleave(batch, -1)

        if state_scores.shape[1] == 0:
            state_scores = nn.functional.pad(state_scores, (0, 0, 0, 1))
        # (T, S, B) -> (T, positions x words, B) -> (T, positions, words x B)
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
        """Build a trellis that pairs each sequence with its row of `(batch, words)` labels.

        The chain that is also returned maps the positions of the trellis to states and words.
        """
        chain = self.topology.chain(labels, label_lengths)
        return self.chain_trellis(state_scores, lengths, chain), chain

    def chain_trellis(self, state_scores: Tensor, lengths: Tensor, chain: Chain) -> Trellis:
        """Build a trellis that pairs sequence b of `(B, T, S)` scores with row b of `chain`."""
        index = chain.states[:, None].expand(-1, state_scores.shape[1], -1)
        emissions = state_scores.gather(2, index).permute(1, 2, 0)
        # With a single ergodic model, all the sequences get one shared copy of its transitions,
        # because the kernels for dense matrices need that.
        shared = self.num_models == 1 and self.topology.kind == "ergodic"
        network = self.topology.network(self.topology.word_chains() if shared else chain)
        return trellis_of(emissions, network, lengths, self.topology.durations(chain.states))

    def padded(self, features: Sequences, lengths: Integers | None) -> tuple[Tensor, Tensor | None]:
        """Convert sequences in any accepted form to `(batch, frames, dim)` and their lengths.

        The lengths are None if one array was given without lengths.
        """
        return padded(features, lengths, self.dim, self.topology.log_initial, self.takes_symbols)

    def word_strings(
        self, labels: Integers | None, label_lengths: Tensor | None, like: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Check the labels, and return them as `(batch, words)` with the word count of each row.

        `like` is a tensor with one entry for each sequence, and gives the device. A bank of one
        model needs no labels.
        """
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
        """Check that the features are `(batch, frames, dim)`, and set their padding to zero."""
        if features.ndim != 3 or features.shape[2] != self.dim:
            raise InputError(
                f"features must be (batch, frames, {self.dim}), not {tuple(features.shape)}"
            )
        if lengths is None:
            return features
        return zero_padding(features, resolve_lengths(features, lengths))
