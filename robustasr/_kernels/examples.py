"""Seeded arguments on which each kernel is checked against its definition, or timed."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import torch
from torch import Tensor

from robustasr import _tensor
from robustasr._tensor import NEG_INF, length_mask, needs_float64

Arguments = tuple[Any, ...]
FORMS = ("banded", "looped", "dense", "mixing")


class Size(NamedTuple):
    """Which examples are wanted."""

    device: torch.device
    large: bool = False
    """To be timed."""
    rows: int = 0
    """If given, the number of states, coefficients or rows of a table."""


def _random(device: torch.device, *shape: int, scale: float = 1.0) -> Tensor:
    generator = torch.Generator().manual_seed(sum(shape) + len(shape))
    values = torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")
    return (scale * values).to(device)


def _lengths(device: torch.device, count: int, most: int) -> Tensor:
    return (most - 3 * torch.arange(count, device=device)) % (most + 1)


def _frames(size: Size) -> Tensor:
    frames = _random(size.device, *((16, 256) if size.large else (3, 7)), 201)
    frames[0, 0] = 0
    return frames


def _normalize_level(size: Size) -> Iterator[Arguments]:
    yield (_frames(size),)


def _framed_lags(size: Size) -> Iterator[Arguments]:
    waveforms = _frames(size).flatten(1)
    for one_sided, width in (("", 201), ("biased", 101), ("coherence", 101)):
        yield waveforms, _random(size.device, width).abs(), 201, 80, 12, one_sided, 0.5


def _framed_one_sided(size: Size) -> Iterator[Arguments]:
    return ((_frames(size).flatten(1), 201, 80, each, 0.5) for each in ("biased", "coherence"))


def _least_squares_predictor(size: Size) -> Iterator[Arguments]:
    yield _frames(size)[..., :100].double(), 12


def _inverse_power(size: Size) -> Iterator[Arguments]:
    return ((a, 256) for a, _ in _lpc_to_cepstrum(size))


def _fit_noise(size: Size) -> Iterator[Arguments]:
    """A model plus a known noise, so that rounding decides no halving."""
    speech = _frames(size)[..., :129].flatten(0, 1).exp()
    yield speech + 0.3, speech, torch.full_like(speech[:, 0], 1e-3)


def _framed_bands(size: Size) -> Iterator[Arguments]:
    """The FFT has an odd number of stages, and then an even one."""
    for bins in (129, 257):
        filters = _random(size.device, bins, 20).abs()
        distance = torch.arange(bins)[:, None] - torch.linspace(0, bins, 20)
        filters *= distance.abs().to(size.device) < 6
        yield _frames(size).flatten(1), _random(size.device, 201), filters, 80


def _levinson(size: Size) -> Iterator[Arguments]:
    lags = size.rows or 13
    frames = _random(size.device, *_frames(size).shape[:2], 15 * lags).double()
    frames[0, 0] = 0
    r = torch.fft.irfft(torch.fft.rfft(frames).abs().square())[..., :lags].contiguous()
    return ((x,) for x in (r.float(), r))


def _lpc_to_cepstrum(size: Size) -> Iterator[Arguments]:
    a = 0.05 * _frames(size)[..., :12]
    return ((x, (size.rows or 19) - 1) for x in (a, a.double()))


def _slopes(size: Size) -> Iterator[Arguments]:
    features = _frames(size)[..., :39]
    yield features, _lengths(size.device, *features.shape[:2]), 3


def _moving_average(size: Size) -> Iterator[Arguments]:
    return ((features[..., 0], *others) for features, *others in _slopes(size))


def _first_order(size: Size) -> Iterator[Arguments]:
    """One branch and two, with decays that change from frame to frame and that do not."""
    values = _frames(size)[..., :41]
    for inputs in (values[None], torch.stack([values, values.flip(1)])):
        decays = inputs.flip(3).sigmoid()
        yield from ((inputs, each, values[:, 1]) for each in (decays, decays[:, :1, :1]))


def _decision_directed(size: Size) -> Iterator[Arguments]:
    noisy_power = (3 * _frames(size)[..., :41]).exp()
    for is_log_mmse in (0, 1):
        constants = 0.9, 0.01, 30, is_log_mmse, 1.2, 0.2, 0.04, 2e-3, 2e-4, 1e-5
        yield noisy_power, noisy_power.new_tensor(constants)


def network(device: torch.device, form: str, states: int, batch: int) -> Arguments:
    """Weights, initial and final scores with some forbidden, and the offsets of any bands."""
    offsets = [0, 1, 2, -1][:states] if form in ("banded", "looped") else []
    rows = len(offsets) + 2 * (form == "looped") or states
    weights = _random(device, rows, states, batch)
    for band, offset in enumerate(offsets):
        targets = torch.arange(states, device=device) + offset
        weights[band].masked_fill_(((targets < 0) | (targets >= states))[:, None], NEG_INF)
    if form != "mixing":
        weights[-1, ::2] = NEG_INF
    ends = _random(device, 2, states, batch)
    return weights, *ends.masked_fill(ends < -1, NEG_INF), offsets


def _passes(size: Size, flags: Sequence[bool], long: bool = False) -> Iterator[Arguments]:
    """130 states take several warps of a GPU, and `long` sequences more precision."""
    device, shapes = size.device, [(6, 5, 11), (4, 130, 4)]
    shapes = [(4, size.rows, 3)] if size.rows else shapes
    shapes += [(_tensor.FLOAT32_FRAMES + 1, size.rows or 3, 2)] * long
    shapes = [(200, 50, 64)] if size.large else shapes
    for (frames, states, batch), form, last in product(shapes, FORMS, flags):
        shared = size.large or states > batch
        weights, initial, final, offsets = network(device, form, states, 1 if shared else batch)
        emissions, lengths = _random(device, frames, states, batch), _lengths(device, batch, frames)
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
    before = _random(size.device, *((200, 50, 64) if size.large else (40, 19, 21)))
    yield before, before.flip(0).softmax(1), network(size.device, "mixing", before.shape[1], 1)[0]


def _gaussian_statistics(size: Size) -> Iterator[Arguments]:
    batch, frames, dim = (128, 60, 39) if size.large else (5, 20, 3)
    weights, initial, final, offsets = network(size.device, "banded", 9, batch)
    states = torch.arange(batch * 9, device=size.device).view(batch, 9) % 20
    coefficients = -_random(size.device, 20, 4, 2 * dim + 1, scale=0.1).abs()
    data = _random(size.device, batch, frames, dim), _lengths(size.device, batch, frames), states
    scores = torch.cat([weights, initial[None], final[None]])
    for best in (False, True):
        yield *data, _random(size.device, dim), coefficients, scores, None, offsets, best


def _mixture_sums(size: Size) -> Iterator[Arguments]:
    components = _random(
        size.device, *((8, 100, 12, 60) if size.large else (2, 3, 5, 301)), scale=30
    )
    components[0, 0, 0] = components[1, 1, :, 1] = NEG_INF
    yield (components,)


def _vts(size: Size) -> Iterator[Arguments]:
    """The states and the frames fill no whole panel or chunk, and one Gaussian has no weight."""
    batch, frames, states, mixtures, bands, width = (
        (8, 100, 120, 12, 23, 13) if size.large else (3, 53, 18, 2, 7, 3)
    )
    angles = torch.arange(width)[:, None] * (torch.arange(bands) + 0.5) * math.pi / bands
    dct = (angles.cos() / bands**0.5).float().to(size.device)
    features, noise = (
        _random(size.device, *rows, 3 * width) for rows in ((batch, frames), (2, batch))
    )
    expanded = torch.cat([features, features.square(), torch.ones_like(features[..., :1])], 2)
    clean, log_weights = (
        _random(size.device, 2, states, mixtures, 3 * width),
        _random(size.device, states, mixtures),
    )
    log_weights[0, 0] = NEG_INF
    environment = noise[0], noise[1].exp(), _random(size.device, batch, width)
    space = dct, dct.T / dct.square().sum(1)
    lengths = _lengths(size.device, batch, frames)
    yield expanded, *environment, clean[0], clean[1].exp(), log_weights, *space, lengths, 0.5


def _beam_search(size: Size) -> Iterator[Arguments]:
    """Every node has three arcs, so that the null nodes form chains and circles."""
    frames, nodes, nulls = (100, 20_000, 500) if size.large else (12, 150, 40)
    index = torch.arange(nodes, device=size.device)
    targets = torch.stack([index, index + 1, 7 * index + 3], 1).remainder(nodes).sort(1).values
    graph = index % 11, 3 * torch.arange(nodes + 1, device=size.device), targets.flatten()
    weights = -_random(size.device, 3 * nodes).abs().round()  # Whole numbers make ties.
    start = torch.zeros_like(weights[:nodes]).masked_fill(index % 50 > 0, NEG_INF)
    for beam, most in ((4.0, nodes // 10), (math.inf, nodes)):
        yield _random(size.device, frames, 11).round(), *graph, weights, start, nulls, beam, most


def _best_nodes(size: Size) -> Iterator[Arguments]:
    for scores, states, first, targets, weights, _, *options in _beam_search(size):
        arriving = targets.argsort(stable=True)
        nodes = torch.arange(len(states) + 1, device=size.device)
        first_arriving, sources = (
            torch.searchsorted(targets[arriving], nodes),
            nodes[:-1].repeat_interleave(3),
        )
        batch, endings = torch.stack([scores, scores.flip(0), -scores]), -(states % 3).float()
        graph = states, first, targets, first_arriving, arriving, sources
        # The arcs cost something, so that no walk meets a dead end in a circle.
        yield (
            batch,
            weights - 1,
            endings,
            _lengths(size.device, 3, len(scores)),
            *graph,
            0,
            *options,
        )


def _graphs(size: Size) -> Iterator[Arguments]:
    """Bands, and arcs beside them that may be repeated, forbidden or outside the graph."""
    for frames, states, batch, rows in (
        [(200, 200, 32, 32)] if size.large else [(5, 7, 4, 4), (3, 260, 2, 1)]
    ):
        state = torch.arange(states, device=size.device)
        sources = torch.cat([state, state, state[::3], state[:2]]).repeat(rows, 1)
        targets = torch.cat([state, state + 1, 5 * state[::3] % states, state[:2]]).repeat(rows, 1)
        weights, ends = _random(size.device, *sources.shape), _random(size.device, 2, rows, states)
        floats = (x.masked_fill(x < -1, NEG_INF) for x in (weights, *ends))
        graph = *floats, (state % 6)[None], sources, targets
        yield _random(size.device, batch, frames, 6), *graph, _lengths(size.device, batch, frames)


def _graph_pass(size: Size) -> Iterator[Arguments]:
    wishes = (False, False), (True, False), (True, True)
    return ((*each, *wish) for each in _graphs(size) for wish in wishes)


def _costs(size: Size) -> Iterator[Arguments]:
    shapes = [(size.rows, 3, 2)] if size.rows else [(7, 9, 11), (130, 3, 2)]
    for rows, columns, batch in [(60, 50, 512)] if size.large else shapes:
        costs = _random(size.device, rows, columns, batch).abs()
        costs[rows // 2, 1] = math.inf
        yield costs, *(_lengths(size.device, batch, most - 1) + 1 for most in (rows, columns))


def _warp(size: Size) -> Iterator[Arguments]:
    return ((costs,) for costs, _, _ in _costs(size))


def _warp_pairs(size: Size) -> Iterator[Arguments]:
    shapes = [(60, 50, 14), (64, 40, 14)] if size.large else [(5, 14, 3), (19, 9, 3)]
    sets = [_random(size.device, *shape).abs() for shape in shapes]
    lengths = (_lengths(size.device, count, frames - 1) + 1 for count, frames, _ in shapes)
    yield *sets, *lengths, "symmetric", None, False


def _trace_symmetric(size: Size) -> Iterator[Arguments]:
    return ((costs, n - 1, m - 1) for costs, n, m in _costs(size))


def _soft_warp(size: Size) -> Iterator[Arguments]:
    return ((*each, 0.7) for each in _costs(size))


def _soft_alignment(size: Size) -> Iterator[Arguments]:
    return ((costs, costs[0, 0], n, m, 0.7) for costs, n, m in _costs(size))


EXAMPLES: dict[str, Callable[[Size], Iterator[Arguments]]] = {
    "normalize_level": _normalize_level,
    "framed_lags": _framed_lags,
    "framed_bands": _framed_bands,
    "framed_one_sided": _framed_one_sided,
    "least_squares_predictor": _least_squares_predictor,
    "fit_noise": _fit_noise,
    "inverse_power": _inverse_power,
    "levinson_durbin": _levinson,
    "cepstrum": _lpc_to_cepstrum,
    "slopes": _slopes,
    "moving_average": _moving_average,
    "first_order": _first_order,
    "decision_directed": _decision_directed,
    "scan": _scan,
    "forward_pass": partial(_passes, flags=[False, True], long=True),
    "backward_pass": _backward_pass,
    "mixing_counts": _mixing_counts,
    "viterbi_pass": partial(_passes, flags=[False, True]),
    "gaussian_statistics": _gaussian_statistics,
    "mixture_sums": _mixture_sums,
    "vts_scores": _vts,
    "vts_moments": _vts,
    "beam_search": _beam_search,
    "best_nodes": _best_nodes,
    "graph_pass": _graph_pass,
    "graph_viterbi": _graphs,
    "warp_": _warp,
    "warp_pairs": _warp_pairs,
    "trace_symmetric": _trace_symmetric,
    "soft_warp": _soft_warp,
    "soft_alignment": _soft_alignment,
}


_ROWS: dict[str, Callable[..., int]] = {
    **dict.fromkeys(["forward_pass", "backward_pass", "viterbi_pass"], lambda x, *_: x.shape[1]),
    **dict.fromkeys(["warp_", "soft_warp", "soft_alignment"], lambda table, *_: len(table)),
    "levinson_durbin": lambda r: r.shape[-1],
    "cepstrum": lambda a, n: n + 1,
}
"""What a Triton kernel is compiled for, once it is rounded up to a power of two."""


def alike(name: str, args: Sequence[Any]) -> Iterator[Arguments]:
    """Small examples for which an operation runs the same Triton binaries as for `args`."""

    def options(each: Sequence[Any]) -> list[object]:
        long = name == "forward_pass" and needs_float64(len(each[0]), each[5])
        kept = (x for x in each if isinstance(x, Tensor | str | bool))
        return [long, *(x.dtype if isinstance(x, Tensor) else x for x in kept)]

    rows = max(1 << (_ROWS[name](*args) - 1).bit_length(), 16) - 3 if name in _ROWS else 0
    examples = EXAMPLES[name](Size(args[0].device, rows=rows))
    return (each for each in examples if options(each) == options(args))


def difference(name: str, result: Any, expected: Any, args: Sequence[Any]) -> float:
    """The greatest error in an operation's results, relative to one or to the value if larger."""
    errors = [0.0]
    for a, b in zip(*(_comparable(name, each, args) for each in (result, expected)), strict=True):
        if (a.shape, a.dtype) != (b.shape, b.dtype):
            return math.inf
        a, b = a.cpu().double(), b.cpu().double()
        error = ((a - b).abs() / b.abs().clamp_min(1)).nan_to_num(math.inf, math.inf)
        errors += error.masked_fill(a == b, 0).flatten().topk(min(a.numel(), 1)).values.tolist()
    return max(errors)


def _comparable(name: str, results: Any, args: Sequence[Any]) -> Sequence[Tensor]:
    """Without what is free to differ: the constant taken off each frame, and the padding."""
    if name == "scan":
        return [results[0] + results[1].cumsum(0)[:, None]]
    if name == "forward_pass":
        score, forward, posteriors = results
        present = length_mask(args[4], len(forward)).T[:, None]
        return score, forward.log_softmax(1).where(present, 0).nan_to_num(0.0), posteriors
    return results if isinstance(results, tuple) else [results]
