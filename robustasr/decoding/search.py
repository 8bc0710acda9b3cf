"""Searching a graph for the word strings that fit some state scores best."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from robustasr._tensor import zero_padding
from robustasr.decoding.beam import beam_search
from robustasr.decoding.best_path import best_nodes
from robustasr.decoding.graph import Graph
from robustasr.decoding.traceback import Lattice, best_paths
from robustasr.decoding.vocabulary import SILENCE
from robustasr.hmm.topology import Topology

_MOST_TOKENS = 2**26


class Settings(NamedTuple):
    """How words are weighed against the audio, and how much is pruned."""

    language_weight: float = 1.0
    insertion_penalty: float = 0.0
    beam: float = math.inf
    """A path is dropped once its score lies this far below the best."""
    max_active: int = 5000
    """How many states a frame keeps. A graph that has no more is searched exactly."""


class Segment(NamedTuple):
    """A word on a path, from frame `start` up to `end`."""

    label: int
    start: int
    end: int


class Path(NamedTuple):
    """A way through a graph."""

    graph: Graph
    score: float
    nodes: np.ndarray
    """`(frames,)`."""
    entered: np.ndarray
    """`(frames,)`: whether a word or a silence begins there."""
    returns: list[int]
    """The frames before which it is back at the automaton's start."""

    @property
    def states(self) -> Tensor:
        """`(frames,)` states of the bank."""
        return torch.from_numpy(self.graph.states[self.nodes])

    def variants(self) -> list[Segment]:
        """Its words, each with the number of its variant for a label."""
        cuts = np.flatnonzero(self.entered).tolist()
        variants, labels = (
            self.graph.variants[self.nodes[cuts]].tolist(),
            self.graph.vocabulary.labels,
        )
        spans = zip(variants, pairwise([*cuts, len(self.nodes)]), strict=True)
        return [Segment(variant, *span) for variant, span in spans if labels[variant] != SILENCE]

    def words(self) -> list[Segment]:
        labels = self.graph.vocabulary.labels
        return [part._replace(label=int(labels[part.label])) for part in self.variants()]

    def phones(self) -> list[tuple[str, int, int]]:
        """The name, first frame and end of each phone, if the words are made of phones."""
        found: list[tuple[str, int, int]] = []
        for number, start, end in self.variants():
            _, states, phones = self.graph.vocabulary.variants[number]
            if phones:
                firsts = range(0, len(states), len(states) // len(phones))
                cuts = start + np.searchsorted(self.graph.places[self.nodes[start:end]], firsts)
                found += zip(phones, cuts.tolist(), [*cuts[1:].tolist(), end], strict=True)
        return found


class Search:
    """A graph with the present transitions of a bank. It runs on the host."""

    def __init__(self, graph: Graph, topology: Topology, settings: Settings) -> None:
        transitions = topology.log_moves().numpy(force=True)
        self.graph, self.settings = graph, settings
        self.weights = graph.weights(transitions, *settings[:2])

    def paths(
        self, scores: Tensor, n_best: int = 1, open_end: bool = False, start: int = 0
    ) -> list[Path]:
        """The best paths for `(frames, states)` scores, each with other words, the best first.

        With `open_end` the speech may go on past the last frame. `start` is the node before the
        first. The list is empty if no path fits.
        """
        return self.each_paths(scores[None], [len(scores)], n_best, open_end, start)[0]

    def each_paths(
        self,
        scores: Tensor,
        lengths: Sequence[int],
        n_best: int = 1,
        open_end: bool = False,
        start: int = 0,
    ) -> list[list[Path]]:
        """The `paths` of each of `(batch, frames, states)` scores."""
        scores = scores.detach().to("cpu", torch.float32).nan_to_num(-1e4, neginf=-math.inf)
        sizes, tops = torch.tensor(lengths, device="cpu"), scores.amax(2).clamp_min(-1e30)
        scores, shifts = (
            scores - tops[..., None],
            zero_padding(tops.double(), sizes).sum(1).tolist(),
        )
        endings = self.graph.endings(self.settings.language_weight, open_end)
        quick = self._only_best(scores, sizes, start, endings) if n_best == 1 else {}
        found = []
        for item, (size, shift) in enumerate(zip(lengths, shifts, strict=True)):
            paths = quick.get(item) or self._several(scores[item, :size], start, endings, n_best)
            found.append([path._replace(score=path.score + shift) for path in paths])
        return found

    def _widths(self, frames: int) -> list[tuple[float, int]]:
        """The beam and the most states of each try.

        All the paths that can end may have been pruned, so a second try prunes far less.
        """
        beam, most = self.settings[2:]
        is_small = len(self.graph.states) - self.graph.nulls <= most
        widths = [(math.inf, most)] if is_small else [(beam, most), (math.inf, 10 * most)]
        return [(beam, min(most, _MOST_TOKENS // max(frames, 1))) for beam, most in widths]

    def _only_best(
        self, scores: Tensor, lengths: Tensor, start: int, endings: np.ndarray
    ) -> dict[int, list[Path]]:
        """The best path of each item for which the first try finds one."""
        graph = self.graph
        as_tensor, (beam, most) = torch.from_numpy, self._widths(scores.shape[1])[0]
        with torch.device("cpu"):
            found = best_nodes(
                scores,
                as_tensor(self.weights),
                as_tensor(endings),
                lengths,
                as_tensor(graph.states),
                as_tensor(graph.first),
                as_tensor(graph.targets),
                as_tensor(graph.first_arriving),
                as_tensor(graph.arriving),
                as_tensor(graph.sources),
                start,
                graph.nulls,
                beam,
                most,
            )
        totals, nodes, entered, returns = (part.numpy() for part in found)
        paths = {}
        for item, size in enumerate(lengths.tolist()):
            if totals[item] > -math.inf:
                frames = nodes[item, :size], entered[item, :size]
                cuts = np.flatnonzero(returns[item]).tolist()
                paths[item] = [Path(graph, float(totals[item]), *frames, cuts)]
        return paths

    def _several(self, scores: Tensor, start: int, endings: np.ndarray, n_best: int) -> list[Path]:
        for width in self._widths(len(scores)):
            lattice = self._forward(scores, start, *width)
            found = best_paths(self.graph, lattice, start, endings, n_best, self.settings.beam)
            if paths := [self._path(score, nodes) for score, nodes in found]:
                return paths
        return []

    def _forward(self, scores: Tensor, start: int, beam: float, most: int) -> Lattice:
        graph = self.graph
        initial = np.full(len(graph.states), -np.inf, np.float32)
        initial[start] = 0
        arrays = graph.states, graph.first, graph.targets, self.weights, initial
        states, first, targets, weights, starts = map(torch.from_numpy, arrays)
        with torch.device("cpu"):
            tokens = beam_search(
                scores, states, first, targets, weights, starts, graph.nulls, beam, most
            )
        alive, forward, ends = (part.numpy() for part in tokens)
        return Lattice(alive, forward, ends, self.weights)

    def _path(self, score: float, nodes: np.ndarray) -> Path:
        is_null = nodes < self.graph.nulls
        emits, departure = ~is_null[1:], len(self.graph.final)
        returns = emits.cumsum()[nodes[1:] == departure].tolist()
        return Path(self.graph, score, nodes[1:][emits], is_null[:-1][emits], returns)
