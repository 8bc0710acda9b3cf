"""Finding words anywhere in a run of state scores, whole or as it arrives."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from robustasr.decoding.frames import Clock
from robustasr.decoding.results import Word
from robustasr.hmm.topology import Topology

LONGEST_STEP = 4
"""A state usually lasts two frames, so a word may take from half to twice its usual length."""
_NO_PATH = -1e4
_SURE = 2.0
"""The log odds above which a word is reported after the shorter wait."""
_WAITS = (6, 2)
"""The frames that must pass without a better match before a word is reported: unsure, and sure."""


def matches(scores: Tensor, topology: Topology) -> tuple[Tensor, Tensor]:
    """How well each word matches if it ends at each frame, and the frame where it then begins.

    `scores` are `(batch, frames, states)`, and both results `(batch, words, frames)`. A path
    scores each state at exactly one frame, one to `LONGEST_STEP` after that of the state before,
    and the match is the best path's mean. So a steady sound gains nothing by lingering in the
    state that suits it, long and short words compare, and only a bounded past matters.
    """
    sizes, longest = topology.size[:-1], max(topology.sizes)
    # All the words end in the last step, so the shorter ones begin later.
    position = torch.arange(-longest, 0, device=scores.device)[:, None] + sizes
    states = topology.first[:-1] + position.clamp_min(0)
    scores = scores.mT.contiguous()
    now = torch.arange(scores.shape[2], device=scores.device)
    total = scores.index_select(1, states[0])
    start = now.expand_as(total)
    for state, begins in zip(states[1:], position[1:, :, None] <= 0, strict=True):
        earlier = nn.functional.pad(total, (LONGEST_STEP, -1), value=_NO_PATH)
        best, source = nn.functional.max_pool1d(earlier, LONGEST_STEP, 1, return_indices=True)
        total = best.masked_fill(begins, 0.0) + scores.index_select(1, state)
        start = now.where(begins, start.gather(2, (source - LONGEST_STEP).clamp_min(0)))
    return total / sizes[:, None], start


class _Candidate(NamedTuple):
    log_odds: float
    confidence: float
    label: int
    start: int
    end: int

    def overlaps(self, earlier: "_Candidate") -> bool:
        """Whether it begins before the last quarter of the earlier one."""
        return 4 * self.start < earlier.start + 3 * earlier.end


class Search:
    """Takes the state scores of a recording piece by piece, and gives each word once.

    `log_odds` turns `(frames, words)` matches into the odds of each word against anything else.
    A word's first state lies `lead` frames before the word itself.
    """

    def __init__(
        self,
        topology: Topology,
        words: Sequence[str],
        log_odds: Callable[[Tensor], Tensor],
        clock: Clock,
        lead: int,
    ) -> None:
        self.topology, self.words, self.log_odds = topology, words, log_odds
        self.clock, self.lead = clock, lead
        self.past = topology.log_initial.new_zeros(0, topology.num_states)
        self.frames = 0
        self.pending: _Candidate | None = None
        self.reported: _Candidate | None = None

    def push(self, scores: Tensor) -> list[Word]:
        """The words that these `(frames, states)` settle, however doubtful they are."""
        found: list[Word] = []
        for candidate in self._candidates(scores) if len(scores) else ():
            if not self._repeats(candidate):
                if self.pending and candidate.log_odds > self.pending.log_odds:
                    found += [] if candidate.overlaps(self.pending) else self.flush()
                    self.pending = None
                self.pending = self.pending or candidate
            pending = self.pending
            if pending and candidate.end - pending.end >= _WAITS[pending.log_odds > _SURE]:
                found += self.flush()
        return found

    def flush(self) -> list[Word]:
        """The word that was waiting for a better match, if there is one."""
        if self.pending is None:
            return []
        word = self.reported = self.pending
        self.pending = None
        start, end = (max(self.clock.seconds(frame), 0.0) for frame in (word.start, word.end))
        return [Word(self.words[word.label], start, end, word.confidence)]

    def _candidates(self, scores: Tensor) -> list[_Candidate]:
        """The best word that ends at each new frame."""
        first, count = self.frames - len(self.past), len(scores)
        scores = torch.cat([self.past, scores])
        self.past = scores[-LONGEST_STEP * max(self.topology.sizes) :]
        self.frames += count
        match, starts = (part[0, :, -count:].T for part in matches(scores[None], self.topology))
        log_odds = self.log_odds(match).cpu().double()
        best, labels = log_odds.max(1)
        confidences = (best - nn.functional.pad(log_odds, (0, 1)).logsumexp(1)).exp()
        ends = torch.arange(self.frames - count, self.frames)
        starts = starts.cpu().gather(1, labels[:, None])[:, 0] + first + self.lead
        columns = best, confidences, labels, starts.minimum(ends - 1), ends
        return [_Candidate(*row) for row in zip(*(c.tolist() for c in columns), strict=True)]

    def _repeats(self, candidate: _Candidate) -> bool:
        """Whether it is only another view of the word that was reported last."""
        last = self.reported
        if last is None or not candidate.overlaps(last):
            return False
        same = candidate.label == last.label and last.log_odds > 0
        return same or candidate.log_odds <= last.log_odds
