"""Finding the one word in a clean recording, to cut it out.

`detection` judges each frame of a batch in any noise, and takes every sound for speech. Here the
recording is known to hold one word or phrase, so clicks and breaths beside it are left out.
"""

from functools import cache
from itertools import groupby, takewhile

from torch import Tensor, nn

from robustasr.frontend.pipeline import Frontend, build

_EDGE_FRAMES = 15
"""The most frames of 10 ms by which a faint sound may lengthen a word at each end. Raising it keeps
longer hisses, and more breath."""


@cache
def word_bands(sample_rate: int) -> Frontend:
    """The front-end whose log band energies are used to find words."""
    return build("fbank", sample_rate, frame_ms=25, low_hz=60, high_hz=3800, order=1)


def find_word(waveform: Tensor, sample_rate: int) -> tuple[int, int]:
    """Find the first and last sample of the loudest stretch of speech, from band energies.

    Nearby stretches are joined to it, and a louder stretch may lie further away. A phrase thus
    keeps all its words, and a click or a breath is left out.
    """
    bands = word_bands(sample_rate)
    power, config = bands(waveform[None] - waveform.mean())[0][0].exp(), bands.config
    if len(power) < 5:
        return 0, len(waveform)
    noise = power[power.sum(1).argsort()[: max(len(power) // 7, 1)]].mean(0)
    weights = 1 / (noise + 0.01 * power.mean())
    loudness = nn.functional.avg_pool1d((power @ weights)[None], 5, 1, 2, False, False)[0]
    # A running median removes a click, however loud, since a click is so short.
    lasting = nn.functional.pad(power @ weights, (3, 3)).unfold(0, 7, 1).median(1).values
    peak = float(lasting.max())
    threshold = min(max(3 * float(noise @ weights), 0.002 * peak), 0.02 * peak)
    runs, time = [], 0
    for loud, group in groupby((loudness >= threshold).tolist()):
        start, time = time, time + len(list(group))
        if loud:
            runs.append((start, time, float(loudness[start:time].sqrt().sum())))
    first, last, most = max(runs, key=lambda run: float(lasting[run[0] : run[1]].sqrt().sum()))
    for start, end, size in sorted(runs, key=lambda run: max(first - run[1], run[0] - last)):
        allowed = 80 if size > 0.3 * most and end - start > 12 else 35 if size > 0.15 * most else 12
        if size > 0.01 * most and max(first - end, start - last) < allowed:
            first, last = min(first, start), max(last, end)
    centre = (config.frame_size - config.hop_size) // 2
    return first * config.hop_size + centre, last * config.hop_size + centre


def with_faint_edges(waveform: Tensor, span: tuple[int, int], sample_rate: int) -> tuple[int, int]:
    """Widen a word's span by any hiss beside it: a final "s" has little energy below 4 kHz."""
    bands = word_bands(sample_rate)
    power, hop = bands(waveform[None] - waveform.mean())[0][0].exp(), bands.config.hop_size
    if len(power) < 5:
        return span
    high = power[:, 2 * power.shape[1] // 3 :].sum(1)
    noise = high.sort().values[: max(len(high) // 7, 1)].mean()
    high = nn.functional.avg_pool1d(high[None], 3, 1, 1, False, False)[0]
    audible = (high > max(4 * float(noise), 1e-3 * float(high.max()))).tolist()
    first, last = (edge // hop for edge in span)
    before, after = (
        len([*takewhile(bool, side[:_EDGE_FRAMES])])
        for side in (audible[:first][::-1], audible[last:])
    )
    return span[0] - before * hop, span[1] + after * hop
