"""Word times in the formats of other tools."""

from collections.abc import Sequence
from typing import Protocol


class Timed(Protocol):
    """A word with its times in seconds."""

    @property
    def text(self) -> str: ...
    @property
    def start(self) -> float: ...
    @property
    def end(self) -> float: ...


def ctm(words: Sequence[Timed], name: str, duration: float) -> str:
    """NIST's CTM: recording, channel, start, duration and word. Spaces become underscores."""
    name = "_".join(name.split())
    return "".join(
        f"{name} 1 {word.start:.3f} {word.end - word.start:.3f} {'_'.join(word.text.split())}\n"
        for word in words
    )


def audacity(words: Sequence[Timed], name: str, duration: float) -> str:
    """An Audacity label track: start, end and word, separated by tabs."""
    return "".join(f"{word.start:.6f}\t{word.end:.6f}\t{word.text}\n" for word in words)


def textgrid(words: Sequence[Timed], name: str, duration: float) -> str:
    """A Praat TextGrid with one interval tier, in which pauses are empty intervals."""
    intervals, time = [], 0.0
    for word in words:
        intervals += [(time, word.start, ""), (word.start, word.end, word.text.replace('"', '""'))]
        time = word.end
    duration = max(round(duration, 6), time)
    intervals = [span for span in [*intervals, (time, duration, "")] if span[1] > span[0]]
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', ""]
    lines += ["xmin = 0", f"xmax = {duration}", "tiers? <exists>", "size = 1", "item []:"]
    tier = ['class = "IntervalTier"', 'name = "words"', "xmin = 0", f"xmax = {duration}"]
    tier.append(f"intervals: size = {len(intervals)}")
    for number, (start, end, text) in enumerate(intervals, 1):
        tier.append(f"intervals [{number}]:")
        tier += [f"    xmin = {start}", f"    xmax = {end}", f'    text = "{text}"']
    return "\n".join([*lines, "    item [1]:", *(" " * 8 + line for line in tier), ""])


FORMATS = {
    "ctm": (".ctm", ctm),
    "textgrid": (".TextGrid", textgrid),
    "audacity": (".txt", audacity),
}
"""The suffix and the writer of each format."""
