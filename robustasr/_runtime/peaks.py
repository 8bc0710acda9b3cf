"""Peak picking: turning each word's log odds at every frame into one detection per spoken word."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .words import Word

_WAITS = ((4.0, 1), (2.0, 2), (-math.inf, 6))
"""Pairs of log odds and frames. The first pair whose log odds a candidate exceeds says how many
frames must pass without a better match before the candidate is reported. Longer waits report words
later, and less often report a word before its peak."""
_UNLIKELY = -2.0
"""A pending candidate with log odds below this does not shorten `PeakPicker.patience`. Raising it
saves steps of the graph, and lets a live stream report doubtful words later."""
_NOTHING = -1e4
"""The log odds that stand for no word at all, before the first frame."""
_PATIENCE = (3, 12)
"""The fewest and the most frames that a stream gathers before its next step, while no likely word
is pending. Raising them saves steps of the graph, and may report words later."""


class _Candidate(NamedTuple):
    """The best word that ends at one frame."""

    log_odds: float
    confidence: float
    """The word's probability among all the words and the alternative that no word ends here."""
    label: int
    """The word's index in `PeakPicker.words`."""
    start: int
    """The frame at which the word begins, counted from the start of the recording, as is `end`."""
    end: int

    @property
    def due(self) -> int:
        """The frame at which the candidate is reported, unless a better match has come by then."""
        return self.end + next((wait for least, wait in _WAITS if self.log_odds > least), 0)

    def overlaps(self, earlier: "_Candidate") -> bool:
        """Whether this candidate begins before the last quarter of the earlier candidate."""
        return 4 * self.start < earlier.start + 3 * earlier.end


class PeakPicker:
    """Takes the log odds of a recording's frames piece by piece, and reports each word once.

    A spoken word has high odds at several frames in a row. So the best candidate is held back until
    a few frames have passed without a better one.

    Args:
        words: The text of each column of the log odds.
        first: The index in the recording of the first frame that will be pushed. It is negative if
            that frame lies before the recording's start.
        seconds: The duration of one frame, in seconds.
    """

    def __init__(self, words: Sequence[str], first: int, seconds: float) -> None:
        self.words, self.seconds = words, seconds
        self.frames = first
        """The index in the recording of the next frame that will be pushed."""
        self.odds = [_NOTHING, _NOTHING]
        """The best log odds at each of the last two frames, for `patience`. They are held low at a
        frame whose best word only repeats the word that was reported last."""
        self.pending: _Candidate | None = None
        """The best candidate since the last report, which waits in case a better match comes."""
        self.reported: _Candidate | None = None
        """The candidate that was reported last."""

    def push(self, log_odds: np.ndarray, lengths: np.ndarray) -> list[Word]:
        """Take the next frames, and return the words that are newly settled, however doubtful.

        Args:
            log_odds: `(frames, words)`, the log odds that each word ends at each frame.
            lengths: `(frames, words)`, how many frames long the word is if it ends there.
        """
        found: list[Word] = []
        for candidate in self._candidates(log_odds.astype(np.float64), lengths):
            repeats = self._repeats(candidate)
            self.odds = [self.odds[1], min(candidate.log_odds, -6.0 if repeats else math.inf)]
            if not repeats:
                if self.pending and candidate.log_odds > self.pending.log_odds:
                    # A better match replaces the pending word if the two overlap. Otherwise they
                    # are separate words, and the pending one is reported first.
                    found += [] if candidate.overlaps(self.pending) else self.flush()
                    self.pending = None
                self.pending = self.pending or candidate
            if self.pending and candidate.end >= self.pending.due:
                found += self.flush()
        return found

    def patience(self) -> int:
        """How many more frames are likely to pass before a word is settled.

        A word's odds climb for several frames before they peak, so the lower the latest odds are,
        the longer a stream can wait. No result depends on this estimate, only how soon a live
        stream reports a word.
        """
        before, now = self.odds
        frames = round(min(max(4 - 0.75 * now, _PATIENCE[0]), _PATIENCE[1]))
        if (word := self.pending) is None or word.log_odds < _UNLIKELY:
            return frames
        # Odds that are still rising steeply will probably be beaten, so wait one frame more.
        climbing = now == word.log_odds > before + 1
        return min(frames, word.due + 1 - self.frames) + climbing

    def flush(self) -> list[Word]:
        """Report the pending word, if there is one, without waiting longer for a better match."""
        if self.pending is None:
            return []
        word = self.reported = self.pending
        self.pending = None
        start, end = (round(max(frame, 0) * self.seconds, 3) for frame in (word.start, word.end))
        return [Word(self.words[word.label], start, end, word.confidence)]

    def _candidates(self, log_odds: np.ndarray, lengths: np.ndarray) -> list[_Candidate]:
        """The best word that ends at each new frame."""
        best, labels, rows = log_odds.max(1), log_odds.argmax(1), np.arange(len(log_odds))
        confidences = np.exp(best - np.logaddexp.reduce(log_odds, 1, initial=0.0))
        ends, self.frames = self.frames + rows, self.frames + len(rows)
        columns = best, confidences, labels, ends - lengths[rows, labels], ends
        return [_Candidate(*row) for row in zip(*(c.tolist() for c in columns), strict=True)]

    def _repeats(self, candidate: _Candidate) -> bool:
        """Whether a candidate is only another match of the speech that was reported last.

        The two must overlap. Then the candidate is a repeat if it scores no better, or if it is the
        same word and that word was reported with better than even odds.
        """
        last = self.reported
        if last is None or not candidate.overlaps(last):
            return False
        same = candidate.label == last.label and last.log_odds > 0
        return same or candidate.log_odds <= last.log_odds
