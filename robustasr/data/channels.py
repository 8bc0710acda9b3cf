"""Impulse responses between the mouth and the recogniser."""

import math
from pathlib import Path

import torch
from torch import Tensor

from robustasr.data.audio import read_audio
from robustasr.errors import InputError

CABINS = {f"cabin-{cm}": cm for cm in (26, 34, 42, 66, 71, 76)}
"""Simulated channels at the six distances, in centimetres, of Shozakai et al. (table 2)."""


def impulse_response(source: str | Path, sample_rate: int = 8000) -> Tensor:
    """The response in an audio file, or that of one of the simulated `CABINS`."""
    if str(source) in CABINS:
        return _simulate_cabin(CABINS[str(source)], sample_rate)
    if not Path(source).exists():
        raise InputError(f"{source}: no such file, nor one of {', '.join(CABINS)}")
    response = read_audio(source, sample_rate, max_seconds=30)
    if not response.any():
        raise InputError(f"{source}: an impulse response cannot be digital silence")
    return response


def _simulate_cabin(centimetres: int, sample_rate: int) -> Tensor:
    """Direct sound, a windscreen reflection and a diffuse tail, through a small microphone."""
    metres, size = centimetres / 100, round(0.064 * sample_rate)
    time = torch.arange(size) / sample_rate
    tail = torch.randn(size, generator=torch.Generator().manual_seed(centimetres))
    tail = tail * 10 ** (-3 * time / 0.05) * (time > 0.002)  # 60 dB of decay in 50 ms.
    response = tail / tail.norm() / 0.5  # As strong as the direct sound at half a metre.
    response[0] += 1 / metres
    response[round(0.25 / 343 * sample_rate)] += 0.7 / (metres + 0.25)
    # A second-order high-pass at 250 Hz, and a resonance near 2.5 kHz.
    s = 1j * torch.fft.rfftfreq(2 * size, 1 / sample_rate)
    low, high = s / 250, s / 2500
    microphone = (
        low**2 / (low**2 + math.sqrt(2) * low + 1) * (1 + 0.8 * high / (high**2 + 0.5 * high + 1))
    )
    return torch.fft.irfft(torch.fft.rfft(response, 2 * size) * microphone)[:size] * 0.26


def convolve(waveform: Tensor, response: Tensor) -> Tensor:
    """The waveform through a channel, with its length and timing kept."""
    from torchaudio.functional import fftconvolve

    delay = int(response.abs().argmax())
    return fftconvolve(waveform, response)[delay : delay + len(waveform)]
