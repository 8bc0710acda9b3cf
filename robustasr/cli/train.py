"""Train a recogniser on a corpus, or make one from text."""

import os
import warnings
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from robustasr.cli import arguments
from robustasr.cli.session import Session
from robustasr.errors import counted

if TYPE_CHECKING:
    from robustasr.data import Corpus
    from robustasr.recognizer import Recognizer
    from robustasr.training.audit import Audit

_FEW_RECORDINGS = 50
"""With fewer recordings than this for each word, training `robust` advises `commands`."""
_MOST_RECORDINGS, _MOST_PAIRS = 40, 5
"""How many doubtful recordings, and how many confusable pairs of words, get a warning each."""


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("corpus", nargs="?", help=f"{arguments.CORPUS_HELP}; text needs none")
    parser.add_argument(
        "--out", type=Path, required=True, metavar="MODEL", help="the file to write"
    )
    parser.add_argument(
        "--system",
        help="robust (default), commands (default with --say), whisper, ctc, phones, "
        "neural, dhmm, mlhmm, schmm, dtw, ecmn, ecmn-pmc, a front-end such as mfcc, "
        "[ENHANCER+]SYSTEM[+NORMALISATION], or a YAML file",
    )
    parser.add_argument(
        "--say",
        nargs="+",
        action="extend",
        default=[],
        metavar="PHRASE",
        help="phrases that `commands` learns from synthetic voices, with or without a corpus",
    )
    parser.add_argument(
        "--voices",
        nargs="+",
        default=[],
        metavar="VOICE",
        help="voices of Piper, by name or as files",
    )
    parser.add_argument(
        "--keep-takes",
        type=Path,
        metavar="FOLDER",
        help="a folder in which to keep what the voices said",
    )
    parser.add_argument(
        "--verify",
        metavar="CHECKPOINT",
        help="a Whisper, such as openai/whisper-tiny, to judge each word that `commands` spots",
    )
    arguments.add_training_noises(parser, "--noise", "--snr")
    parser.add_argument(
        "--num-workers",
        type=int,
        default=0,
        metavar="N",
        help="processes that add noise for `neural`",
    )
    arguments.add_changes(parser, "model.num_mixtures=2")
    arguments.add_recordings(parser, "--background", "of anything else, for `commands` to refuse")
    arguments.add_language(parser, "for `phones`, which has letters without them, or for --say")
    parser.add_argument(
        "--language",
        metavar="CODE",
        help="the language of `whisper`, --say or --verify, such as de; default en",
    )
    parser.add_argument(
        "--checkpoint",
        metavar="NAME",
        help="the weights of `whisper` or `ctc`: a name on Hugging Face, or a folder",
    )


def run(args: Namespace, session: Session) -> None:
    from robustasr.recognizer import load_system
    from robustasr.recognizer.acoustic import kind_of
    from robustasr.training import train
    from robustasr.training.procedure import training_of

    name = args.system or ("commands" if args.say else "robust")
    system = load_system(name, arguments.changes(args))
    kind, training = kind_of(system), training_of(system)
    for phrase in (each for each in args.say if args.corpus is None and os.path.exists(each)):
        session.say(f"warning: {phrase} is said as a phrase; to train on it, put it before --say")
    arguments.check_writable(args.out)
    # The audit after training names each clipped recording.
    warnings.filterwarnings("ignore", ".* recordings are heavily clipped")
    corpus = None if args.corpus is None else session.corpus(args.corpus)
    # A grammar or a language model that training does not take is added to its result.
    language = arguments.language(args)
    untaken = language.keys() - training.takes - {"lexicon"}
    afterwards = {name: language.pop(name) for name in untaken}
    if afterwards and not kind.takes_language:
        raise kind.lacks_states(system)
    if training.is_pretrained or args.verify:
        session.end_progress()  # A download shows its own progress bar.
    recognizer = train(
        corpus,
        system,
        seed=args.seed,
        device=session.device,
        noises=args.noise,
        snrs=args.snr,
        on_error=session.report,
        track=session.track,
        num_workers=args.num_workers,
        background=session.recordings(args.background),
        language=args.language,
        checkpoint=args.checkpoint,
        say=args.say,
        voices=args.voices,
        keep_takes=args.keep_takes,
        verify=args.verify,
        **language,
    )
    recognizer.save(args.out)  # The training is kept even if what follows is refused.
    if afterwards:
        # With --say, the dictionary was meant for the synthetic voices.
        lexicon = None if args.say else language.get("lexicon")
        recognizer = recognizer.with_language(lexicon=lexicon, **afterwards)
        recognizer.save(args.out)
    if training.is_pretrained:
        _report_pretrained(recognizer, args.out, session)
    else:
        _report(recognizer, corpus, args, session)


def _report(
    recognizer: "Recognizer", corpus: "Corpus | None", args: Namespace, session: Session
) -> None:
    from robustasr.synthesis.voices import TERMS, voices_for
    from robustasr.training.audit import audit

    system, words, said = recognizer.system, recognizer.words, recognizer.config.pronunciations
    items = corpus.train if corpus else []
    others = [item.text for item in items if system.is_background(item.text)]
    files = {str(item.path) for item in items if not system.is_background(item.text)}
    failures = sum(message.partition(": ")[0] in files for message in session.failures)
    count = len(items) - len(others) - failures
    has_strings = recognizer.config.connected and any(" " in item.text for item in items)
    kind = "word string" if has_strings else "recording"
    sources = [counted(count, kind)] if corpus else []
    if said:
        sources.append("synthetic speech")
    lines = [corpus.title] if corpus else []
    some = counted(len(words), "word")
    lines += [f"Trained {system.name} on {' and '.join(sources)} of {some}; wrote {args.out}"]
    lines += recognizer.acoustic_model.describe()
    if args.say:
        voices = ", ".join(map(str, args.voices or voices_for(args.language or "en")))
        lines += [f"The voices were {voices}. Piper's have their terms at {TERMS}."]
    if system.multi_condition:
        lines += [f"It was trained in noise: {', '.join(system.multi_condition.noises)}."]
    if others:
        names = ", ".join(sorted(set(others)))
        lines += [f"Background, and not a word: {counted(len(others), 'recording')} of {names}."]
    if corpus and (held := len(corpus.test) + len(corpus.val)):
        lines += [
            f"The corpus holds {counted(held, 'more recording')} out for testing and validation."
        ]
    record = {"model": str(args.out), "system": system.name, "recordings": count, "words": words}
    record |= _doubts(audit(recognizer, items, session.track), session)
    record |= {"synthetic": corpus is None or corpus.synthetic, "pronunciations": said}
    session.emit(record, "\n".join(lines))
    few = count < _FEW_RECORDINGS * len(words) and not recognizer.config.connected
    if few and system.name == "robust":
        session.say(
            "With so few recordings, --system commands does much better on other voices, "
            "in rooms, and at refusing other speech."
        )


def _report_pretrained(recognizer: "Recognizer", out: Path, session: Session) -> None:
    name, words, facts = recognizer.system.name, recognizer.words, recognizer.acoustic_model.facts()
    record = {"model": str(out), "system": name, "recordings": 0, "words": words}
    some = counted(len(words), "word") if words else "any words"
    made = f"Made {name} for {some} in the language {facts['language']}"
    session.emit(record | facts, f"{made}, on the pretrained {facts['checkpoint']}; wrote {out}")


def _doubts(found: "Audit", session: Session) -> dict[str, Any]:
    """Warn of the first few doubtful recordings and confusable words, and return all for --json."""
    for item, reason in found.recordings[:_MOST_RECORDINGS]:
        when = f" at {item.start:g} s" if item.start else ""
        session.say(f"warning: {item.path}{when}: {reason}")
    if (more := len(found.recordings) - _MOST_RECORDINGS) > 0:
        session.say(f"warning: {more} more recordings look wrong; --json lists them all")
    for first, second in found.confusable[:_MOST_PAIRS]:
        session.say(f'warning: the words "{first}" and "{second}" are easily confused')
    doubtful = [
        {"file": str(u.path), "start": u.start, "reason": why} for u, why in found.recordings
    ]
    return {"doubtful": doubtful, "confusable": found.confusable}
