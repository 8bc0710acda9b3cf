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


def ctm(words: Sequence[Timed], name: str, duration: float, phones: Sequence[Timed] = ()) -> str:
    """NIST's CTM: recording, channel, start, duration and word. Spaces become underscores."""
    name = "_".join(name.split())
    return "".join(
        f"{name} 1 {word.start:.3f} {word.end - word.start:.3f} {'_'.join(word.text.split())}\n"
        for word in words
    )


def audacity(
    words: Sequence[Timed], name: str, duration: float, phones: Sequence[Timed] = ()
) -> str:
    """An Audacity label track: start, end and word, separated by tabs."""
    return "".join(f"{word.start:.6f}\t{word.end:.6f}\t{word.text}\n" for word in words)


def textgrid(
    words: Sequence[Timed], name: str, duration: float, phones: Sequence[Timed] = ()
) -> str:
    """A Praat TextGrid with a tier of words, and one of phones if there are any."""
    duration = max([round(duration, 6), *(word.end for word in words[-1:])])
    tiers = [("words", words), *[("phones", phones)] * bool(phones)]
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", "xmin = 0"]
    lines += [f"xmax = {duration}", "tiers? <exists>", f"size = {len(tiers)}", "item []:"]
    for number, tier in enumerate(tiers, 1):
        lines += [f"    item [{number}]:", *(" " * 8 + line for line in _tier(*tier, duration))]
    return "\n".join([*lines, ""])


def _tier(name: str, parts: Sequence[Timed], duration: float) -> list[str]:
    """Pauses are empty intervals."""
    intervals, time = [], 0.0
    for part in parts:
        intervals += [(time, part.start, ""), (part.start, part.end, part.text.replace('"', '""'))]
        time = part.end
    intervals = [span for span in [*intervals, (time, duration, "")] if span[1] > span[0]]
    lines = ['class = "IntervalTier"', f'name = "{name}"', "xmin = 0", f"xmax = {duration}"]
    lines.append(f"intervals: size = {len(intervals)}")
    for number, (start, end, text) in enumerate(intervals, 1):
        lines.append(f"intervals [{number}]:")
        lines += [f"    xmin = {start}", f"    xmax = {end}", f'    text = "{text}"']
    return lines


FORMATS = {
    "ctm": (".ctm", ctm),
    "textgrid": (".TextGrid", textgrid),
    "audacity": (".txt", audacity),
}
"""The suffix and the writer of each format."""
