"""Write the features of audio files."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from robustasr._registry import registered
from robustasr.cli import arguments
from robustasr.cli.session import Session
from robustasr.errors import InputError


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("audio", type=Path, nargs="+", help="files or folders")
    parser.add_argument("--frontend", default="mfcc", metavar="NAME", help="default mfcc")
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="the folder to write to"
    )
    parser.add_argument("--format", choices=("npy", "htk"), default="npy", help="default npy")
    parser.add_argument("--sample-rate", type=int, metavar="HZ", help="default: each file's own")
    arguments.add_changes(parser, "order=16")


def run(args: Namespace, session: Session) -> None:
    from functools import cache

    from robustasr.data import read_audio, write_htk
    from robustasr.data.audio import stored_rate
    from robustasr.data.features import write_npy
    from robustasr.recognizer import load_system
    from robustasr.recognizer.extractor import Extractor

    registered("frontend", args.frontend)
    options, device = {"name": args.frontend} | arguments.changes(args), session.device
    if options.get("lifter") == "isd":
        raise InputError("the lifter isd is fitted to training data; use it in a system")
    arguments.check_writable(args.out, folder=True)
    fixed_rate = args.sample_rate or options.get("sample_rate")

    @cache
    def extractor_at(rate: int) -> Extractor:
        system = load_system({"frontend": options | {"sample_rate": rate}})
        return Extractor(system).to(device).eval().requires_grad_(False)

    if args.frontend in ("embedding", "wav2vec2"):
        # Built in advance, so that missing weights give one error and not one for each file.
        extractor_at(fixed_rate or 8000)
    taken: dict[Path, Path] = {}
    for path, name in session.track(session.audio_files(args.audio), "Extracting"):
        with session.one_of_many(path):
            extractor = extractor_at(fixed_rate or stored_rate(path, args.raw_rate))
            config = extractor.config
            audio = read_audio(path, config.sample_rate, raw_rate=args.raw_rate)
            features = extractor.plain_features(audio.to(device))
            if not len(features):
                raise InputError(f"shorter than one frame of {config.frame_ms:g} ms")
            target = arguments.claim(taken, args.out / name.with_suffix(f".{args.format}"), path)
            if args.format == "htk":
                hop_ms = 1000 * config.hop_size / config.sample_rate
                write_htk(target, features, hop_ms, getattr(extractor.frontend, "htk_kind", "USER"))
            else:
                write_npy(target, features)
            frames, dim = features.shape
            record = {"file": str(path), "out": str(target), "frames": frames, "dim": dim}
            session.emit(record, f"{target}\t{frames} x {dim}")
