"""Forced alignment under CTC."""

from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor

from robustasr._tensor import resolve_lengths
from robustasr.hmm.state_graph import StateGraph


class CTCAlignment(NamedTuple):
    """The result of `ctc_align`.

    `path` and `spans` are -1 on padding, and throughout a sequence that cannot be aligned.
    """

    path: Tensor
    """`(B, T)`: the token of each frame, or the blank."""
    score: Tensor
    """`(B,)`: the log probability of the path, differentiable; -inf if there is no path."""
    spans: Tensor
    """`(B, L, 2)`: the first frame of each target, and the frame after its last."""

    def words(self, separator: int) -> list[list[tuple[int, int]]]:
        """Join the spans of the tokens into spans of words.

        Args:
            separator: The token that stands between words, such as the space.

        Returns:
            For each sequence, the first frame of each word and the frame after the word's last.
        """
        found = []
        for path, spans in zip(self.path.tolist(), self.spans.tolist(), strict=True):
            marked = ((start >= 0 and path[start] != separator, start, end) for start, end in spans)
            words = ([*run] for is_word, run in groupby(marked, itemgetter(0)) if is_word)
            found.append([(word[0][1], word[-1][2]) for word in words])
        return found


def ctc_align(
    log_probs: Tensor,
    targets: Tensor,
    lengths: Tensor | None = None,
    target_lengths: Tensor | None = None,
    blank: int = 0,
) -> CTCAlignment:
    """Align known tokens with the frames of a CTC network's output, for a whole batch.

    Args:
        log_probs: `(B, T, C)` log probabilities, as a network trained with CTC gives them.
        targets: `(B, L)` tokens, without blanks.
        lengths: `(B,)`, the number of frames in each sequence, if the sequences are padded.
        target_lengths: `(B,)`, the number of tokens in each row of `targets`, if the rows are
            padded.
        blank: The blank's column in `log_probs`.

    Returns:
        The most likely `path`, its `score`, and the `spans` of the tokens in frames. The result's
        method `words` joins the tokens' spans into the spans of words.

    Raises:
        InputError: If a tensor has the wrong shape or type. On a CPU, also if a length or a token
            is out of range, or if the targets hold the blank.

    Examples:
        >>> log_probs = torch.eye(3)[None, [1, 1, 0, 0, 2, 0]].mul(5).log_softmax(2)
        >>> found = ctc_align(log_probs, torch.tensor([[1, 2]]))
        >>> found.path.tolist(), found.spans.tolist()
        ([[1, 1, 0, 0, 2, 0]], [[[0, 2], [4, 5]]])
    """
    graph = StateGraph.ctc(targets, target_lengths, blank)
    score, states = graph.viterbi(log_probs, lengths)
    columns = graph.columns.to(states).expand(len(states), -1)
    path = columns.gather(1, states.clamp_min(0)).masked_fill(states < 0, -1)
    # The states of a path never decrease, once padding is given a state beyond the last. So
    # bisection finds the first frame at or beyond each state. Token n is state 2n + 1, and its span
    # runs from the result for 2n + 1 to the result for 2n + 2:
    #     states  [1, 1, 2, 2, 3, 4]    bounds  [1, 2, 3, 4]    spans  [[0, 2], [4, 5]]
    rising, size = states.masked_fill(states < 0, columns.shape[1]), columns.shape[1] // 2
    bounds = torch.arange(1, 2 * size + 1, device=states.device).repeat(len(states), 1)
    spans = torch.searchsorted(rising, bounds).unflatten(1, (size, 2))
    spans = spans.masked_fill(spans[..., :1] == spans[..., 1:], -1)
    # A sequence with no frames and no tokens is aligned with probability one.
    is_empty = (resolve_lengths(log_probs, lengths) == 0) & (columns == blank).all(1)
    return CTCAlignment(path, score.masked_fill(is_empty, 0.0), spans)
