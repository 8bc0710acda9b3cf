"""One frame's spectrum under each estimator, clean and in noise."""

from pathlib import Path

import torch
from torch import Tensor

from robustasr.errors import check_range
from robustasr.evaluation.plots import panels
from robustasr.frontend import build
from robustasr.frontend.config import ESTIMATORS
from robustasr.frontend.filterbank import mel_centres
from robustasr.frontend.framing import frame, normalize_level
from robustasr.frontend.prediction import AllPole, all_pole_spectrum


def estimated_spectrum(
    samples: Tensor, estimator: str, sample_rate: int, order: int
) -> tuple[Tensor, Tensor]:
    """Estimate the spectrum of one frame: frequencies in hertz, and decibels from the peak."""
    front = build(f"{estimator}-c", sample_rate, order=order)
    config = front.config
    estimate = front.modelling(front.analysis(normalize_level(samples[None, None])[0]))
    if not isinstance(estimate, AllPole):
        hertz, power = mel_centres(config.bands, 0, config.top_hz), estimate[0, 0]
    else:
        power = all_pole_spectrum(estimate.coefficients, torch.ones_like(estimate.gain), 1024)[0, 0]
        hertz = torch.linspace(0, config.top_hz, len(power))
        if config.has_bands:  # The model was fitted along the mel scale.
            position = (torch.linspace(0, config.bands, len(power)) + 0.5) / (config.bands + 1)
            hertz = 700 * ((1 + config.top_hz / 700) ** position - 1)
    return hertz, 10 * (power / power.max()).log10()


def plot_spectra(
    path: Path,
    clean: Tensor,
    noisy: Tensor,
    sample_rate: int,
    condition: str,
    order: int = 12,
    time: float | None = None,
) -> float:
    """Draw one frame's spectrum under each estimator, clean and in noise, as a PNG.

    Args:
        path: The file to write.
        clean: `(samples,)`, the recording.
        noisy: `(samples,)`, the same recording in noise.
        sample_rate: The sample rate of both, in hertz.
        condition: What the legend calls the noisy recording.
        order: The order of the estimators.
        time: Where the frame starts, in seconds. The default is the loudest frame.

    Returns:
        The start of the frame that was drawn, in seconds.
    """
    config = build("lp-c", sample_rate).config
    check_range(
        "the recording's length in seconds", len(clean) / sample_rate, config.frame_ms / 1000, 1e6
    )
    pair = frame(torch.stack([clean, noisy]), config.frame_size, config.hop_size)
    index = int(pair[0].square().sum(-1).argmax())
    if time is not None:
        check_range("the time", time, 0, len(clean) / sample_rate)
        index = min(round(time * 1000 / config.hop_ms), pair.shape[1] - 1)
    time = index * config.hop_ms / 1000
    title = f"The frame at {time:.2f} s under each estimator of order {order}"
    with panels(path, len(ESTIMATORS), title, (3.6, 2.4), texts=[condition]) as grid:
        for axes, estimator in zip(grid, ESTIMATORS, strict=True):
            for samples, style, label in zip(
                pair[:, index], ("-", "--"), ("clean", condition), strict=True
            ):
                axes.plot(
                    *estimated_spectrum(samples, estimator, sample_rate, order), style, label=label
                )
            axes.set(title=estimator, xlabel="Hz", ylabel="dB below the peak")
            axes.grid(alpha=0.3)
        grid[0].legend()
    return time
