"""Offer wake words and spoken commands over the Wyoming protocol, as Home Assistant uses it."""

from argparse import ArgumentParser, Namespace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from robustasr._runtime import running
from robustasr.cli import arguments
from robustasr.cli.session import Session

if TYPE_CHECKING:
    import numpy as np

    from robustasr._runtime.service import SentenceModel, Waker
    from robustasr.recognizer import Recognizer


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "models",
        type=Path,
        nargs="+",
        help="model files or exports; `commands` without a grammar gives wake words, others text",
    )
    running.add_service(parser)
    arguments.add_threshold(parser)
    running.add_free_text(parser)


def run(args: Namespace, session: Session) -> None:
    address, threshold = running.address_to_serve(args.uri), arguments.threshold(args)
    session.end_progress()
    offers = [
        running.exported_offer(path, threshold, args.free_text)
        if path.suffix.lower() == ".onnx"
        else _offer(path, args, session)
        for path in args.models
    ]
    running.serve(offers, args, address, session.say)


def _offer(path: Path, args: Namespace, session: Session) -> "Waker | SentenceModel":
    from robustasr._runtime.service import Waker
    from robustasr.recognizer import Recognizer

    model = Recognizer.load(path, session.device)
    if not model.acoustic_model.is_spotter:
        return _transcriber(model, path.stem, args)
    # A model that cannot stream is refused now, and not when the first client comes.
    model.stream()
    return Waker(model.words, partial(model.stream, threshold=args.threshold))


def _transcriber(model: "Recognizer", name: str, args: Namespace) -> "SentenceModel":
    import numpy as np

    from robustasr._runtime.service import SentenceModel

    def transcribe(samples: "np.ndarray") -> str:
        options = {"threshold": args.threshold, "free_text": args.free_text}
        if model.config.hears_strings:
            result = model.transcribe(samples, **options)
        else:
            (result,) = model.recognize(samples, **options)
        return result.text or result.free_text or ""

    # A trial on noise does any downloading and compiling, and shows any fault, before the first
    # client comes.
    transcribe(np.random.default_rng(0).normal(0, 0.01, model.sample_rate).astype(np.float32))
    language = model.acoustic_model.facts().get("language", args.language)
    return SentenceModel(name, language, model.sample_rate, transcribe)
