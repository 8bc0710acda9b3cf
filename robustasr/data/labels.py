"""Word times in the formats of other tools."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple, Protocol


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
    name = _one_field(name)
    return "".join(
        f"{name} 1 {word.start:.3f} {word.end - word.start:.3f} {_one_field(word.text)}\n"
        for word in words
    )


def _one_field(text: str) -> str:
    return "_".join(text.encode("utf-8", "replace").decode().split())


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
    tiers = [("words", words)]
    if phones:
        tiers.append(("phones", phones))
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", "xmin = 0"]
    lines += [f"xmax = {duration}", "tiers? <exists>", f"size = {len(tiers)}", "item []:"]
    for number, tier in enumerate(tiers, 1):
        lines += [f"    item [{number}]:", *(" " * 8 + line for line in _tier(*tier, duration))]
    return "\n".join([*lines, ""])


def _tier(name: str, parts: Sequence[Timed], duration: float) -> list[str]:
    """Write the lines of one tier of a TextGrid, with an empty interval for each pause."""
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


class Format(NamedTuple):
    """A kind of label file."""

    suffix: str
    write: Callable[[Sequence[Timed], str, float, Sequence[Timed]], str]
    line: str
    """A regular expression that matches every line that `write` gives, and as few others as
    possible."""

    def wrote(self, path: Path, name: str) -> bool:
        """Whether a file holds only labels in this format, for the recording called `name`."""
        line = re.compile(self.line.replace("NAME", re.escape(_one_field(name))))
        with open(path, encoding="utf-8-sig", errors="replace") as file:
            lines = iter(lambda: file.readline(2**16), "")
            return all(line.fullmatch(each.strip()) for each in lines if each.strip())


_TEXTGRID_LINES = (
    r'File type = "ooTextFile"|Object class = "TextGrid"|tiers\? <exists>|class = "IntervalTier"',
    r'name = "(words|phones)"|text = ".*"|(item|intervals) \[\d*\]:',
    r"(xmin|xmax|size|intervals: size) = [\d.e+-]+",
)
FORMATS = {
    "ctm": Format(".ctm", ctm, r"NAME 1 \d+\.\d{3} \d+\.\d{3} \S+"),
    "textgrid": Format(".TextGrid", textgrid, "|".join(_TEXTGRID_LINES)),
    "audacity": Format(".txt", audacity, r"\d+\.\d{6}\t\d+\.\d{6}\t[^\t]+"),
}
