"""Arguments that several commands take."""

import os
from argparse import ArgumentParser, ArgumentTypeError, Namespace, _ActionsContainer
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from robustasr._registry import import_file
from robustasr.errors import InputError, check_range

if TYPE_CHECKING:
    from robustasr.evaluation import Condition
    from robustasr.recognizer import Recognizer

CORPUS_HELP = "a folder, a manifest, `fsdd` (downloaded) or `synthetic` (built in)"
NOISE_HELP = "white, pink, car (simulated) or an audio file"
_NEW_WORDS = "for words that phone models lack"


def _snr(text: str) -> float | None:
    try:
        return None if text == "clean" else float(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is neither a number of decibels nor `clean`") from None


def add_conditions(parser: ArgumentParser) -> None:
    parser.add_argument("--noise", nargs="+", help=f"{NOISE_HELP}; default white")
    parser.add_argument(
        "--snr", nargs="+", type=_snr, help="decibels or `clean`; default clean 20 10 0"
    )
    parser.add_argument(
        "--pad", type=float, default=0.25, help="seconds of margin at each end (default 0.25)"
    )
    parser.add_argument(
        "--channel",
        action="append",
        help="one or more impulse response files, simulated cabin-26, -34, -42, -66, -71 or -76, "
        "or `none`",
    )
    parser.add_argument(
        "--speech-level",
        choices=("mean", "active"),
        default="mean",
        help="set the SNR against a recording's mean power (default) or its active speech (P.56)",
    )


def with_each_channel_flagged(arguments: Sequence[str]) -> list[str]:
    """Rewrite `--channel A B` as `--channel A --channel B`.

    The flag cannot simply take several values, since a model or a corpus may follow its value.
    """
    flagged: list[str] = []
    for argument in arguments:
        if flagged[-2:-1] == ["--channel"] and not argument.startswith("-"):
            flagged.append("--channel")
        flagged.append(argument)
    return flagged


def conditions(args: Namespace) -> list["Condition"]:
    from robustasr.evaluation import grid

    channels = [None if name == "none" else name for name in args.channel or ["none"]]
    noises, snrs = args.noise or ["white"], args.snr or [None, 20, 10, 0]
    return grid(noises, snrs, args.pad, channels, args.speech_level)


def add_training_noises(parser: ArgumentParser, noise_flag: str, snr_flag: str) -> None:
    parser.add_argument(
        noise_flag, nargs="+", default=[], metavar="NOISE", help=f"to train in: {NOISE_HELP}"
    )
    parser.add_argument(
        snr_flag,
        nargs="+",
        type=_snr,
        metavar="SNR",
        help=f"decibels or `clean`, for {noise_flag}; default clean 20 15 10 5",
    )


def add_recordings(parser: ArgumentParser, flag: str, purpose: str) -> None:
    text = f"files, folders or manifests {purpose}"
    parser.add_argument(flag, type=Path, nargs="+", default=[], metavar="DIR", help=text)


def add_detection(parser: ArgumentParser) -> None:
    add_recordings(parser, "--impostors", "of other words and sounds, which should be refused")
    add_recordings(parser, "--background", "without the words, to count false alarms in")


def add_threshold(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--threshold", type=float, help="refuse below this confidence, 0 to 1; 0 refuses nothing"
    )


def threshold(args: Namespace) -> float | None:
    check_range("--threshold", args.threshold or 0, 0, 1)
    return args.threshold


def add_lexicon(parser: ArgumentParser, purpose: str = _NEW_WORDS) -> None:
    parser.add_argument("--lexicon", type=Path, metavar="FILE", help=f"pronunciations, {purpose}")


def add_language(parser: ArgumentParser, lexicon: str = _NEW_WORDS) -> None:
    add_lexicon(parser, lexicon)
    one = parser.add_mutually_exclusive_group()
    one.add_argument("--phrases", type=Path, metavar="FILE", help="allow only these, one a line")
    one.add_argument("--grammar", type=Path, metavar="FILE", help="allow only this JSGF grammar")
    one.add_argument(
        "--intents", type=Path, metavar="FILE", help="allow only these templates of Home Assistant"
    )
    one.add_argument("--lm", type=Path, metavar="FILE", help="a language model in the ARPA format")


def language(args: Namespace) -> dict[str, Any]:
    """Read the files that the flags of `add_language` name, as arguments of `with_language`."""
    from robustasr.data.text import read_text
    from robustasr.language import Grammar, LanguageModel, Lexicon
    from robustasr.language.phrase_lists import phrases_in

    def phrases(path: Path, encoding: str | None) -> Grammar:
        return Grammar.of_phrases(phrases_in(read_text(path, encoding), path), path)

    readers = [
        ("lexicon", Lexicon.read, args.lexicon),
        ("grammar", phrases, args.phrases),
        ("grammar", Grammar.read, args.grammar),
        ("grammar", Grammar.read_intents, args.intents),
        ("language_model", LanguageModel.read, args.lm),
    ]
    return {name: read(path, args.encoding) for name, read, path in readers if path}


def recognizer(args: Namespace, device: Any) -> "Recognizer":
    """The model, listening for what the flags of `add_language` say."""
    from robustasr.recognizer import Recognizer

    model, given = Recognizer.load(args.model, device), language(args)
    return model.with_language(**given) if given else model


def add_imports(parser: _ActionsContainer) -> None:
    parser.add_argument(
        "--import",
        dest="imports",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="run this Python file first, to register its parts; may be repeated",
    )


def import_files(args: Namespace) -> None:
    for path in args.imports:
        import_file(path)


def add_changes(parser: ArgumentParser, example: str) -> None:
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help=f"change an option, such as {example}; may be repeated",
    )


def changes(args: Namespace) -> dict[str, Any]:
    from robustasr.recognizer.system import parse_yaml

    pairs = [text.partition("=") for text in args.set]
    if wrong := [key for key, sign, _ in pairs if not sign]:
        raise InputError(f"--set {wrong[0]}: expected KEY=VALUE")
    return {key: parse_yaml(value, f"--set {key}") for key, _, value in pairs}


def check_writable(path: Path, folder: bool = False) -> None:
    """Refuse an output that cannot be written. Call this before the work, so that none is lost."""
    if path.exists() and path.is_dir() != folder:
        raise InputError(f"{path}: is not a folder" if folder else f"{path}: is a folder")
    above = next(
        parent for parent in (path / "_" if folder else path).absolute().parents if parent.exists()
    )
    if not above.is_dir() or not os.access(above, os.W_OK):
        raise InputError(f"{path}: cannot be written, because {above} is not a writable folder")


def claim(taken: dict[Path, Path], target: Path, source: Path) -> Path:
    """Reserve the output `target` for the input `source`, and refuse if another input has it."""
    if taken.setdefault(target, source) != source:
        raise InputError(f"{source}: its output {target} would overwrite that of {taken[target]}")
    return target
