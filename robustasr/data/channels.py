"""Impulse responses between the mouth and the recogniser."""

import math
from pathlib import Path

import torch
from torch import Generator, Tensor

from robustasr._waveforms import Samples, mono
from robustasr.data.audio import read_audio
from robustasr.data.noise import shaped_noise
from robustasr.errors import InputError

CABINS = {f"cabin-{cm}": cm for cm in (26, 34, 42, 66, 71, 76)}
"""The name of each simulated car cabin, and its distance in centimetres from mouth to microphone.
The six distances are those of Shozakai et al. (table 2)."""


def impulse_response(source: str | Path, sample_rate: int = 8000) -> Tensor:
    """Read an impulse response from an audio file, or simulate the channel of a car's cabin.

    Args:
        source: An audio file, or a name in `CABINS`, such as "cabin-42".
        sample_rate: The sample rate of the result, in hertz.

    Returns:
        `(samples,)`.

    Raises:
        InputError: If the source is neither a cabin nor an audio file that can be read, or the file
            is digital silence or lasts over 30 seconds.
    """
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
    hertz = torch.fft.rfftfreq(2 * size, 1 / sample_rate)
    high = 1j * hertz / 2500
    microphone = _high_pass(hertz, 250) * (1 + 0.8 * high / (high**2 + 0.5 * high + 1))
    return torch.fft.irfft(torch.fft.rfft(response, 2 * size) * microphone)[:size] * 0.26


def simulated_room(sample_rate: int, generator: Generator) -> Tensor:
    """A random room: direct sound, then a diffuse tail whose high frequencies die sooner.

    The reverberation time is 0.15 to 1.15 s, and the direct sound has from 12 dB less energy
    than the tail to 8 dB more. A microphone or a small loudspeaker takes some of the bass.
    """
    seconds, damping, delay, direct, bass = torch.rand(5, generator=generator).tolist()
    size = 1 << round(math.log2(sample_rate))
    time, hertz = torch.arange(size) / sample_rate, torch.fft.rfftfreq(size, 1 / sample_rate)
    decay = -3 * math.log(10) * time / (0.15 + seconds)
    white = torch.randn(size, generator=generator)
    low = shaped_noise(white, (1 + (hertz / 1200) ** 2) ** -2)
    tail = low * decay.exp() + (white - low) * (decay / (0.5 + 0.5 * damping)).exp()
    tail = tail * (time > 0.002 + 0.015 * delay)
    response = tail / tail.norm()
    response[0] = 10 ** (direct - 0.6)
    return torch.fft.irfft(torch.fft.rfft(response) * _high_pass(hertz, 20 + 480 * bass**2))


def _high_pass(hertz: Tensor, corner: float) -> Tensor:
    """The complex response of a second-order Butterworth filter."""
    s = 1j * hertz / corner
    return s**2 / (s**2 + math.sqrt(2) * s + 1)


def convolve(waveform: Samples, response: Samples, tail: int = 0) -> Tensor:
    """Pass a waveform through a room or a channel.

    The delay up to the response's highest peak is removed, so the speech keeps its timing.

    Args:
        waveform: `(samples,)`, or `(samples, channels)`, which is mixed down to one channel.
        response: The impulse response, at the waveform's sample rate.
        tail: The most samples of reverberation to keep after the waveform's end.

    Returns:
        `(samples,)`, which is longer than the waveform by at most `tail`.

    Raises:
        InputError: If the waveform or the response is not an array with the shape of one recording.
    """
    waveform, response = mono(waveform), mono(response)
    delay, size = int(response.abs().argmax()), len(waveform) + len(response) - 1
    points = 1 << (size - 1).bit_length()
    product = torch.fft.rfft(waveform, points) * torch.fft.rfft(response, points)
    return torch.fft.irfft(product, points)[delay : min(delay + len(waveform) + tail, size)]
