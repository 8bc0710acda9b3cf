"""Arguments for the kernels of HMMs and their compensation."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product

import torch

from robustasr import _tensor
from robustasr._kernels.examples.common import Arguments, Examples, Size, seeded, some_lengths
from robustasr._tensor import NEG_INF, needs_float64

FORMS = ("banded", "looped", "dense", "mixing")


def _network(device: torch.device, form: str, states: int, batch: int) -> Arguments:
    """Weights, initial and final scores with some forbidden, and the offsets of any bands."""
    offsets = [0, 1, 2, -1][:states] if form in ("banded", "looped") else []
    rows = len(offsets) + 2 * (form == "looped") or states
    weights = seeded(device, rows, states, batch)
    for band, offset in enumerate(offsets):
        targets = torch.arange(states, device=device) + offset
        weights[band].masked_fill_(((targets < 0) | (targets >= states))[:, None], NEG_INF)
    if form != "mixing":
        weights[-1, ::2] = NEG_INF
    ends = seeded(device, 2, states, batch)
    return weights, *ends.masked_fill(ends < -1, NEG_INF), offsets


def _passes(size: Size, flags: Sequence[bool], long: bool = False) -> Iterator[Arguments]:
    """Yield arguments for the passes over a trellis, in every form of transitions.

    The example with 130 states takes several warps of a GPU. `long` adds a sequence that needs
    float64.
    """
    device, shapes = size.device, [(6, 5, 11), (4, 130, 4)]
    shapes = [(4, size.rows, 3)] if size.rows else shapes
    if long:
        shapes.append((_tensor.FLOAT32_FRAMES + 1, size.rows or 3, 2))
    shapes = [(200, 50, 64)] if size.large else shapes
    for (frames, states, batch), form, last in product(shapes, FORMS, flags):
        shared = size.large or states > batch
        weights, initial, final, offsets = _network(device, form, states, 1 if shared else batch)
        emissions, lengths = (
            seeded(device, frames, states, batch),
            some_lengths(device, batch, frames),
        )
        yield emissions, weights, initial, final, lengths, form, offsets, last


def _backward_pass(size: Size) -> Iterator[Arguments]:
    for emissions, weights, _, final, lengths, form, offsets, _ in _passes(size, [False], True):
        # Any forward scores will do, so long as the two sides get the same.
        forward = emissions.flip(0)
        if needs_float64(len(forward), form):
            forward = forward.double() - 1e6
        score = torch.zeros_like(emissions[0, 0]).masked_fill(lengths == 0, NEG_INF)
        yield emissions, weights, final.clamp_min(-9), forward, score, lengths, form, offsets


def _scan(size: Size) -> Iterator[Arguments]:
    for emissions, weights, initial, _, _, *form, best in _passes(size, [False, True]):
        yield emissions, weights[..., :1], initial, *form, best


def _mixing_counts(size: Size) -> Iterator[Arguments]:
    before = seeded(size.device, *((200, 50, 64) if size.large else (40, 19, 21)))
    yield before, before.flip(0).softmax(1), _network(size.device, "mixing", before.shape[1], 1)[0]


def _gaussian_statistics(size: Size) -> Iterator[Arguments]:
    batch, frames, dim = (128, 60, 39) if size.large else (5, 20, 3)
    weights, initial, final, offsets = _network(size.device, "banded", 9, batch)
    states = torch.arange(batch * 9, device=size.device).view(batch, 9) % 20
    coefficients = -seeded(size.device, 20, 4, 2 * dim + 1, scale=0.1).abs()
    data = seeded(size.device, batch, frames, dim), some_lengths(size.device, batch, frames), states
    scores = torch.cat([weights, initial[None], final[None]])
    for best in (False, True):
        yield *data, seeded(size.device, dim), coefficients, scores, None, offsets, best


def _mixture_sums(size: Size) -> Iterator[Arguments]:
    components = seeded(
        size.device, *((8, 100, 12, 60) if size.large else (2, 3, 5, 301)), scale=30
    )
    components[0, 0, 0] = components[1, 1, :, 1] = NEG_INF
    yield (components,)


def _vts(size: Size) -> Iterator[Arguments]:
    """Yield sizes that fill no whole panel or chunk, and one Gaussian without weight."""
    batch, frames, states, mixtures, bands, width = (
        (8, 100, 120, 12, 23, 13) if size.large else (3, 53, 18, 2, 7, 3)
    )
    angles = torch.arange(width)[:, None] * (torch.arange(bands) + 0.5) * math.pi / bands
    dct = (angles.cos() / bands**0.5).float().to(size.device)
    features, noise = (
        seeded(size.device, *rows, 3 * width) for rows in ((batch, frames), (2, batch))
    )
    expanded = torch.cat([features, features.square(), torch.ones_like(features[..., :1])], 2)
    clean, log_weights = (
        seeded(size.device, 2, states, mixtures, 3 * width),
        seeded(size.device, states, mixtures),
    )
    log_weights[0, 0] = NEG_INF
    environment = noise[0], noise[1].exp(), seeded(size.device, batch, width)
    space = dct, dct.T / dct.square().sum(1)
    lengths = some_lengths(size.device, batch, frames)
    yield expanded, *environment, clean[0], clean[1].exp(), log_weights, *space, lengths, 0.5


EXAMPLES: Examples = {
    "scan": _scan,
    "forward_pass": partial(_passes, flags=[False, True], long=True),
    "backward_pass": _backward_pass,
    "mixing_counts": _mixing_counts,
    "viterbi_pass": partial(_passes, flags=[False, True]),
    "gaussian_statistics": _gaussian_statistics,
    "mixture_sums": _mixture_sums,
    "vts_scores": _vts,
    "vts_moments": _vts,
}
