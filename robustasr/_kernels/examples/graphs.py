"""Arguments for the kernels of sparse graphs and the beam search."""

import math
from collections.abc import Iterator

import torch

from robustasr._kernels.examples.common import Arguments, Examples, Size, seeded, some_lengths
from robustasr._tensor import NEG_INF


def _beam_search(size: Size) -> Iterator[Arguments]:
    """Yield a graph with three arcs from every node, so that null nodes form chains and cycles."""
    frames, nodes, nulls = (30, 5000, 200) if size.large else (12, 150, 40)
    index = torch.arange(nodes, device=size.device)
    targets = torch.stack([index, index + 1, 7 * index + 3], 1).remainder(nodes).sort(1).values
    graph = index % 11, 3 * torch.arange(nodes + 1, device=size.device), targets.flatten()
    weights = -seeded(size.device, 3 * nodes).abs().round()  # Whole numbers make ties.
    start = torch.zeros_like(weights[:nodes]).masked_fill(index % 50 > 0, NEG_INF)
    for beam, most in ((4.0, nodes // 10), (math.inf, nodes)):
        yield seeded(size.device, frames, 11).round(), *graph, weights, start, nulls, beam, most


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
        # Every arc costs something, so that the traceback cannot be caught in a free cycle.
        yield (
            batch,
            weights - 1,
            endings,
            some_lengths(size.device, 3, len(scores)),
            *graph,
            0,
            *options,
        )


def _graphs(size: Size) -> Iterator[Arguments]:
    """Yield banded graphs with further arcs, which may be repeated, forbidden or out of range."""
    for frames, states, batch, rows in (
        [(200, 200, 32, 32)] if size.large else [(5, 7, 4, 4), (3, 260, 2, 1)]
    ):
        state = torch.arange(states, device=size.device)
        sources = torch.cat([state, state, state[::3], state[:2]]).repeat(rows, 1)
        targets = torch.cat([state, state + 1, 5 * state[::3] % states, state[:2]]).repeat(rows, 1)
        weights, ends = seeded(size.device, *sources.shape), seeded(size.device, 2, rows, states)
        floats = (x.masked_fill(x < -1, NEG_INF) for x in (weights, *ends))
        graph = *floats, (state % 6)[None], sources, targets
        yield (
            seeded(size.device, batch, frames, 6),
            *graph,
            some_lengths(size.device, batch, frames),
        )


def _graph_pass(size: Size) -> Iterator[Arguments]:
    wishes = (False, False), (True, False), (True, True)
    return ((*each, *wish) for each in _graphs(size) for wish in wishes)


EXAMPLES: Examples = {
    "beam_search": _beam_search,
    "best_nodes": _best_nodes,
    "graph_pass": _graph_pass,
    "graph_viterbi": _graphs,
}
