"""Draw one frame's spectrum under each estimator, clean and in noise."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from robustasr.cli import arguments
from robustasr.cli.session import Session
from robustasr.errors import check_range


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("audio", type=Path)
    parser.add_argument("--out", type=Path, default=Path("spectra.png"), help="default spectra.png")
    parser.add_argument("--time", type=float, help="in seconds; default the loudest frame")
    parser.add_argument("--noise", default="white", help=f"{arguments.NOISE_HELP}; default white")
    parser.add_argument("--snr", type=float, default=0.0, help="in decibels; default 0")
    parser.add_argument("--order", type=int, default=12, help="default 12")
    parser.add_argument("--sample-rate", type=int, default=8000, metavar="HZ", help="default 8000")


def run(args: Namespace, session: Session) -> None:
    from robustasr._runtime.samples import MAX_RATE, MIN_RATE
    from robustasr.data import read_audio
    from robustasr.evaluation.conditions import Condition
    from robustasr.evaluation.degradation import Degradation
    from robustasr.evaluation.spectra import plot_spectra

    rate, condition = args.sample_rate, Condition(args.noise, args.snr, pad=0.0)
    check_range("--sample-rate", rate, MIN_RATE, MAX_RATE)
    clean = read_audio(args.audio, rate, raw_rate=args.raw_rate, max_seconds=600)
    noisy = Degradation(condition, rate, args.seed)(clean, 0)
    label = f"{condition.noise_name} noise, {condition.snr_name}"
    time = plot_spectra(args.out, clean, noisy, rate, label, args.order, args.time)
    session.emit(
        {"out": str(args.out), "time": time}, f"Wrote {args.out}: the frame at {time:.2f} s"
    )
