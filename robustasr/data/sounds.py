"""Generated stand-ins for household sounds: knocks, beeps, cries, hums and rushing noise."""

import math

import torch
from torch import Generator, Tensor

from robustasr.data.channels import convolve, simulated_room
from robustasr.data.noise import shaped_noise

RATE = 8000
"""The default sample rate, in hertz."""


def _curve(size: int, points: int, generator: Generator) -> Tensor:
    """Make a curve of `size` values from straight lines between `points` random normal values."""
    knots = torch.randn(1, 1, points, generator=generator)
    return torch.nn.functional.interpolate(knots, size, mode="linear", align_corners=True)[0, 0]


def _event(size: int, generator: Generator, rate: int) -> Tensor:
    pitch, glide, harmonics, breath, decay, colour = torch.rand(6, generator=generator).tolist()
    time = torch.arange(size) / rate
    hertz = 70 * 30**pitch * (0.4 * max(2 * glide - 0.6, 0) * _curve(size, 4, generator)).exp()
    order = torch.arange(1, 2 + int(30 * harmonics**2))[:, None]
    partials = (2 * math.pi / rate * order * hertz.cumsum(0)).sin() * (order * hertz < rate / 2)
    tone = (partials / order.sqrt()).sum(0)
    share = min(max(3 * breath - 1.2, 0), 1)
    sound = (1 - share) * tone + share * torch.randn(size, generator=generator)
    sound = shaped_noise(sound, (4 * colour * _curve(size // 2 + 1, 12, generator)).exp())
    struck = (-time * 300**decay).exp()
    swelling = (math.pi * time / time[-1]).sin().clamp_min(0).sqrt()
    sound = sound * (struck if decay > 0.45 else swelling)
    return sound / sound.abs().max().clamp_min(1e-9)


def scene(generator: Generator, seconds: float = 4.0, rate: int = RATE) -> Tensor:
    """A few events, some of them repeated, over a little coloured noise and often in a room."""
    size = round(seconds * rate)
    sound = torch.zeros(2 * size)
    for _ in range(int(torch.randint(1, 4, (), generator=generator))):
        length, start, repeats, pause = torch.rand(4, generator=generator).tolist()
        event = _event(round(rate / 20 * 60**length), generator, rate)
        position = round(0.7 * start * size)
        for _ in range(1 + int(8 * repeats**3)):
            if position < size:
                sound[position : position + len(event)] += event[: 2 * size - position]
            position += len(event) + round(0.5 * pause * rate)
    in_room, quiet = torch.rand(2, generator=generator).tolist()
    if in_room < 0.5:
        sound = convolve(sound, simulated_room(rate, generator))
    noise = torch.randn(size, generator=generator)
    noise = shaped_noise(noise, (2 * _curve(size // 2 + 1, 6, generator)).exp())
    sound = sound[:size] / sound[:size].std() + noise / noise.std() * 10 ** (-3 * quiet)
    return 0.05 * sound


def knock(generator: Generator, rate: int = RATE) -> Tensor:
    """Coloured noise that dies away with a time constant of 5 to 150 ms, sometimes in a room."""
    decay, slope, colour, in_room = torch.rand(4, generator=generator).tolist()
    size = 3 * rate // 4
    hertz = torch.fft.rfftfreq(size, 1 / rate).clamp_min(50)
    power = hertz ** (1 - 3.5 * slope) * (5 * colour**2 * _curve(len(hertz), 12, generator)).exp()
    sound = shaped_noise(torch.randn(size, generator=generator), power)
    sound = sound * (-torch.arange(size) / rate / (0.005 * 30**decay)).exp()
    sound = convolve(sound, simulated_room(rate, generator)) if in_room < 0.25 else sound
    return 0.3 * sound / sound.abs().max()


def clatter(generator: Generator, seconds: float = 6.0, rate: int = RATE) -> Tensor:
    """Knocks of all strengths and other sounds, over steady noise, as where someone is at work."""
    sound = scene(generator, seconds, rate)
    hertz = torch.fft.rfftfreq(len(sound), 1 / rate).clamp_min(100)
    sound += 0.7 * shaped_noise(torch.randn(len(sound), generator=generator), 1 / hertz)
    for start, strength in torch.rand(round(3 * seconds), 2, generator=generator).tolist():
        rest = sound[round(start * len(sound)) :]
        part = knock(generator, rate)[: len(rest)]
        rest[: len(part)] += part * 10 ** (0.6 - 1.4 * strength)
    return sound
