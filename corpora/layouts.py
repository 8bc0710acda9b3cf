"""The splits: which files of a source make a corpus, under which names, with which manifests."""

import csv
import io
import json
import re
import zlib
from collections.abc import Iterable, Sequence
from itertools import islice
from pathlib import Path

from corpora.encodings import is_readable
from corpora.sources import Files

Layout = dict[str, str | bytes]
"""For each file of a part, its content, or the name of the recording that it is encoded from."""

DIGITS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
COMMANDS = ("yes", "no", "up", "down", "left", "right", "on", "off", "stop", "go")
COMMAND_SPLITS = {"test": (0, 1, 2), "val": (3,), "train": (4, 5, 6, 7, 8, 9)}
OTHER_WORD_SPLITS = {"val": (3, 4, 5, 6, 7), "test": (0, 1, 2, 8, 9)}
"""Both go by the last decimal digit of the CRC-32 of the speaker's name."""
WAKE_WORDS = ("alexa", "computer", "jarvis", "smart mirror")
WAKE_SPLITS = {"train": range(100), "val": range(100, 150), "test": range(150, 260)}
SLOTS = ("coffeeDrink", "size", "roast", "numberOfShots", "milkAmount", "sugarAmount")
TIMIT_SPEAKERS = (
    *("dr1-fvmh0", "dr1-mcpm0", "dr2-faem0", "dr2-marc0"),
    *("dr3-falk0", "dr3-madc0", "dr4-falr0", "dr4-maeb0"),
)


def fsdd(files: Files) -> Layout:
    """The recordings as they are. Their names tell the split."""
    return {name: files.read(name) for (name,) in _matches(files, r"recordings/\w+\.wav")}


def arabic_digits(files: Files) -> Layout:
    """The digits of the authors' three splits."""
    layout = _extras(files, "LICENSE")
    for split in ("train", "val", "test"):
        rows = []
        for row in csv.DictReader(files.text(f"{split}.csv").splitlines()):
            if row["class"] in DIGITS:
                name = row["file"].removesuffix(".wav") + ".flac"
                layout[name] = row["file"]
                rows.append((name, row["class"], Path(name).name.split("_")[0]))
        layout[f"{split}.csv"] = _manifest(("file", "class", "speaker"), rows)
    return layout


def an4(files: Files) -> Layout:
    """The authors' two splits, from lines such as `<s> YES </s> (an251-fash-b)`."""
    layout = _extras(files, "LICENSE", "etc/an4.lm") | {"an4.dic": files.read("etc/an4.dic")}
    for split, folder in (("train", "an4_clstk"), ("test", "an4test_clstk")):
        rows, lines = [], files.text(f"etc/an4_{split}.transcription")
        for said, key, speaker in re.findall(r"(.*)\((\w+-(\w+)-\w+)\)", lines):
            name = f"audio/{folder}/{speaker}/{key}.flac"
            layout[name] = f"wav/{folder}/{speaker}/{key}.wav"
            rows.append((name, " ".join(re.sub("</?s>", "", said).split()), speaker))
        layout[f"{split}.csv"] = _manifest(("file", "text", "speaker"), sorted(rows))
    return layout


def speech_commands(files: Files) -> Layout:
    """The published test set, split again by speaker."""
    layout = _extras(files, "LICENSE")
    commands, others = [], []
    for word in COMMANDS:
        for member, stem, speaker in _matches(files, rf"{word}/((\w+)_nohash_\d+)\.wav"):
            layout[f"{word}/{stem}.opus"] = member
            commands.append((f"{word}/{stem}.opus", word, speaker))
    unknown = r"_unknown_/(([a-z]+)_(\w+)_nohash_\d+)(?:\.wav)+"  # These end in .wav.wav.
    for member, stem, word, speaker in _matches(files, unknown):
        layout[f"other/{stem}.opus"] = member
        others.append((f"{stem}.opus", word, speaker))
    groups = ("", commands, COMMAND_SPLITS), ("other/", others, OTHER_WORD_SPLITS)
    for folder, rows, splits in groups:
        for split, digits in splits.items():
            own = (row for row in rows if zlib.crc32(row[2].encode()) % 10 in digits)
            layout[f"{folder}{split}.csv"] = _manifest(("file", "class", "speaker"), own)
    return layout


def wake_words(files: Files) -> Layout:
    """The first readable recordings of each word, in the order of their names."""
    layout: Layout = {}
    for word in WAKE_WORDS:
        members = (member for member, _ in _matches(files, rf"audio/{word}/.+\.(wav|flac)"))
        readable = (member for member in members if is_readable(files.read(member)))
        for number, member in enumerate(islice(readable, WAKE_SPLITS["test"].stop)):
            layout[f"{word}/{number:03}.opus"] = member
    for split, numbers in WAKE_SPLITS.items():
        rows = ((f"{word}/{number:03}.opus", word) for word in WAKE_WORDS for number in numbers)
        layout[f"{split}.csv"] = _manifest(("file", "class"), rows)
    return layout


def speechocean(files: Files) -> Layout:
    """The authors' two splits, from their Kaldi folders."""
    layout: Layout = {"lexicon.txt": files.read("resource/lexicon.txt")}
    for split in ("train", "test"):
        recordings, texts, speakers, ages = (
            _table(files.text(f"{split}/{name}"))
            for name in ("wav.scp", "text", "utt2spk", "spk2age")
        )
        rows = []
        for key in sorted(recordings):
            layout[f"{split}/{key}.opus"] = recordings[key]
            rows.append((f"{split}/{key}.opus", texts[key], speakers[key], ages[speakers[key]]))
        layout[f"{split}.csv"] = _manifest(("file", "text", "speaker", "age"), rows)
    return layout


def coffee_orders(files: Files) -> Layout:
    """The labelled orders, numbered in the order of their names."""
    return {f"{n:03}.opus": f"data/speech/clean/{name}" for n, name in enumerate(_orders(files))}


def coffee_slots(files: Files) -> Layout:
    """The slots of those orders. Every fourth is for validation."""
    layout = _extras(files, "data/rhino/coffee_maker.yaml")
    layout["orders.gram"] = Path(__file__).with_name("orders.gram").read_text("utf-8").encode()
    rows = [
        (f"../coffee-orders/{number:03}.opus", *(slots.get(slot, "").strip() for slot in SLOTS))
        for number, slots in enumerate(_orders(files).values())
    ]
    layout["val.csv"] = _manifest(("file", *SLOTS), rows[::4])
    layout["test.csv"] = _manifest(("file", *SLOTS), (row for n, row in enumerate(rows) if n % 4))
    return layout


def timit_sample(files: Files) -> Layout:
    """Eight of the sixteen speakers, with the times of their words."""
    layout: Layout = {}
    rows = []
    for speaker in TIMIT_SPEAKERS:
        for member, sentence in _matches(files, rf"{speaker}/(\w+)\.wrd"):
            layout[f"{speaker}-{sentence}.wrd"] = files.read(member)
            layout[name := f"{speaker}-{sentence}.flac"] = f"{speaker}/{sentence}.wav"
            rows.append((name, " ".join(files.text(member).split()[2::3]), speaker))
    return layout | {"sentences.csv": _manifest(("file", "text", "speaker"), rows)}


def sounds(files: Files) -> Layout:
    """Folds 1 and 2, from names such as `001 - Dog bark/1-100032-A.ogg`."""
    return {
        f"{kind.lower().replace(' ', '-')}-{clip}.opus": member
        for member, kind, clip in _matches(files, r"\d+ - ([\w ]+)/([12]-\d+-\w)\.ogg")
    }


def kitchen(files: Files) -> Layout:
    return {"": "data/noise/kitchen.wav"}


def copied(files: Files) -> Layout:
    """The one file of the source. A part that is a single file has the empty name."""
    return {"": files.read(files.names[0])}


def encoded(files: Files) -> Layout:
    """The one file of the source, in the part's encoding."""
    return {"": files.names[0]}


def _matches(files: Files, pattern: str) -> list[tuple[str, ...]]:
    """Each name that fits the pattern, followed by its groups."""
    found = (re.fullmatch(pattern, name) for name in files.names)
    return [(match[0], *match.groups()) for match in found if match]


def _extras(files: Files, *names: str) -> Layout:
    """Files that no benchmark reads, so that a source may lack them."""
    return {Path(name).name: files.read(name) for name in names if name in files.names}


def _table(text: str) -> dict[str, str]:
    return dict(re.findall(r"(?m)^[ \t]*(\S+)[ \t]+(.*\S)", text))


def _orders(files: Files) -> dict[str, dict[str, str]]:
    labels = json.loads(files.text("data/label/label.json"))
    recorded = set(files.names)  # Six of the labels have no recording.
    names = (name for name in sorted(labels) if f"data/speech/clean/{name}" in recorded)
    return {name: labels[name]["slots"] for name in names}


def _manifest(header: Sequence[str], rows: Iterable[Sequence[str]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *rows])
    return text.getvalue().encode()
