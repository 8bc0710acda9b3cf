"""Keyword spotting: how well each word matches, for every frame at which it could end."""

import torch
from torch import Tensor

from robustasr.hmm.topology import Topology

LONGEST_STEP = 4
"""The most frames from one state of a word to the next. A state usually lasts two frames, so a word
may take from half to twice its usual length. Raising it admits slower speech, and needs a longer
past."""
NO_PATH = -1e4
"""The score of frames before the recording, so low that no word can match there."""


def matches(scores: Tensor, topology: Topology) -> tuple[Tensor, Tensor]:
    """How well each word matches if it ends at each frame, and the frame where it then begins.

    A path scores each state of a word at exactly one frame, which lies 1 to `LONGEST_STEP` frames
    after the frame of the previous state. The match is the mean score of the best path. So a steady
    sound gains nothing by lingering in the state that suits it, long and short words are
    comparable, and only a bounded number of past frames matters.

    Args:
        scores: `(batch, frames, states)` scores of the states.
        topology: Says which states belong to each word.

    Returns:
        The matches and the first frames, both `(batch, words, frames)`.
    """
    past = no_past(topology).expand(len(scores), -1, -1)
    return later_matches(torch.cat([past.to(scores), scores], 1), topology)


def no_past(topology: Topology) -> Tensor:
    """`(frames, states)` of `NO_PATH`: as many frames as a match can reach back before frame 0."""
    frames = LONGEST_STEP * (max(topology.sizes) - 1)
    return topology.log_initial.new_full((frames, topology.num_states), NO_PATH)


def later_matches(scores: Tensor, topology: Topology) -> tuple[Tensor, Tensor]:
    """`matches` for a stream, in which `scores` begins with frames that were already matched.

    That past must have as many frames as `no_past` gives. The results cover only the frames after
    it, and count from the first of them, so a word that began in the past has a negative start.
    """
    sizes, longest = topology.size[:-1], max(topology.sizes)
    # All the words advance together, one state in each step, and end in the last step. `position`
    # is `(steps, words)`: the state within the word, or negative (scoring zero) before it begins.
    #     step               0   1   2
    #     word of 3 states   0   1   2
    #     word of 2 states  -1   0   1
    position = torch.arange(-longest, 0, device=scores.device)[:, None] + sizes
    rows = scores.mT[:, topology.first[:-1] + position.clamp_min(0)]
    total, *later = rows.masked_fill(position[..., None] < 0, 0.0).unbind(1)
    sources = []
    # Each step drops `LONGEST_STEP` frames of the past: after it, `total[..., t]` is the best sum
    # that ends at frame `t + LONGEST_STEP * step` of `scores`.
    for step, row in enumerate(later, 1):
        best, source = torch.max_pool1d_with_indices(total[..., :-1], LONGEST_STEP, 1)
        total = best + row[..., LONGEST_STEP * step :]
        sources.append(source)
    # Trace back from every end at once. `path[k]` is the index k steps before the last, so a word
    # of n states began at `path[n - 1]`.
    path = [torch.arange(total.shape[2], device=scores.device).expand_as(total)]
    for source in reversed(sources):
        path.append(source.gather(2, path[-1]))
    steps = sizes[:, None] - 1
    start = torch.stack(path).gather(0, steps.expand(1, *total.shape))[0] - LONGEST_STEP * steps
    return total / sizes[:, None], start
