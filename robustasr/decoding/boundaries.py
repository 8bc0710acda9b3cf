"""Moving the edges of words from CTC's peaks to where their sound begins and ends.

A network gives a word's first token some time after the word begins, and its last before it ends.
The constants were chosen on the first dialect region of TIMIT's sample.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

HOP_SECONDS = 0.01
"""The seconds from one log energy to the next. The lengths below count frames of this hop."""
_LAG = 1.0
"""Two words without a pause between them meet this many frames before the middle of the gap between
their tokens. Raising it moves such boundaries earlier."""
_PAUSE = 12
"""The shortest gap between two words' tokens that may hold a pause, in frames. More than half as
many frames must remain once the edges have moved. Raising it finds fewer pauses."""
_REACH = 20
"""The most frames that are searched for quiet beyond a word's outer token. Raising it lets a word
extend further into a pause."""
_QUIET = 0.3
"""A frame is quiet if its log energy is less than this fraction of the way from the level of the
noise to the level of the speech. Raising it makes words shorter."""
_CONTEXT = 150
"""The frames on each side of a token from which the levels of noise and speech are estimated.
Raising it makes the estimates steadier and less local."""


def refined(spans: Sequence[tuple[float, float]], levels: np.ndarray) -> list[tuple[float, float]]:
    """Move the start and end of each word to where its sound begins and ends.

    Args:
        spans: The start and end of consecutive words in seconds, as their CTC tokens give them.
        levels: The `(frames,)` log energies of the recording, one every `HOP_SECONDS`.

    Returns:
        The new start and end of each word, in seconds.
    """
    frames = [[round(time / HOP_SECONDS) for time in span] for span in spans]
    # Two imaginary words, far before and after the recording, give the first and the last word a
    # gap on their outer side too.
    outside = [0, -4 * _REACH], [len(levels) + 4 * _REACH, 0]
    edges: list[float] = []
    for (_, end), (start, _) in pairwise([outside[0], *frames, outside[1]]):
        stops, resumes = _quiet(levels, end, 1), _quiet(levels, start - 1, -1)
        has_pause = start - end >= _PAUSE and resumes - stops > _PAUSE / 2
        edges += [stops, resumes] if has_pause else [(end + start) / 2 - _LAG] * 2
    # Make each word last at least a frame, and begin no earlier than the one before it ends. A
    # running maximum does so, once the least distance from the first edge is taken off:
    #     edges[1:-1]   start 0, end 0, start 1, end 1, start 2, ...
    #     steps         0        1      1        2      2
    steps = np.arange(1, len(edges) - 1) // 2
    times = np.maximum.accumulate(np.clip(edges[1:-1], 0, None) - steps) + steps
    return [(start, end) for start, end in (HOP_SECONDS * times.reshape(-1, 2)).tolist()]


def _quiet(levels: np.ndarray, token: int, step: int) -> int:
    """Search from frame `token` for a quiet frame, and return the boundary after that frame.

    `step` is 1 to search forwards and -1 to search backwards. The search stops after `_REACH`
    frames, even if none was quiet.
    """
    near = levels[max(token - _CONTEXT, 0) : max(token + _CONTEXT, 1)]
    noise, speech = np.quantile(near, [0.03, 0.95])
    places = (token + step * np.arange(_REACH)).clip(0, len(levels) - 1)
    quiet = np.flatnonzero(levels[places] < noise + _QUIET * (speech - noise))
    return token + step * (int(quiet[0]) if len(quiet) else _REACH) + 1
