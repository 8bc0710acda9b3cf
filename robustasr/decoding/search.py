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
"""The most tokens (a token is one node kept at one frame) in the search of one recording. A long
recording keeps fewer states per frame to stay within it. Raising it prunes less there, and takes
more memory."""


class Settings(NamedTuple):
    """How the language is weighed against the audio, and how much the search prunes."""

    language_weight: float = 1.0
    """Multiplies the log weights of the grammar or language model."""
    insertion_penalty: float = 0.0
    """Subtracted from a path's score for each word. Raising it gives fewer words."""
    beam: float = math.inf
    """A path is dropped once its score lies this many nats below the best."""
    max_active: int = 5000
    """The most states kept at each frame. A graph with no more states is searched exactly."""


class Segment(NamedTuple):
    """A word on a path. `start` is its first frame, and `end` is the frame after its last."""

    label: int
    start: int
    end: int


class Path(NamedTuple):
    """A path through a graph: one emitting node for each frame."""

    graph: Graph
    score: float
    """The sum of the path's log emission scores and log weights."""
    nodes: np.ndarray
    """`(frames,)`: the graph's node at each frame."""
    entered: np.ndarray
    """`(frames,)`: whether a word or a silence begins at each frame."""
    returns: list[int]
    """The frames before which the path is at the automaton's start node. In a repeated grammar,
    these are the boundaries between sentences."""

    @property
    def states(self) -> Tensor:
        """`(frames,)`: the HMM state at each frame, which is a column of the scores."""
        return torch.from_numpy(self.graph.states[self.nodes])

    def variants(self) -> list[Segment]:
        """The path's words, each labelled with its index in `Vocabulary.variants`."""
        cuts = np.flatnonzero(self.entered).tolist()
        variants, labels = (
            self.graph.variants[self.nodes[cuts]].tolist(),
            self.graph.vocabulary.labels,
        )
        spans = zip(variants, pairwise([*cuts, len(self.nodes)]), strict=True)
        return [Segment(variant, *span) for variant, span in spans if labels[variant] != SILENCE]

    def words(self) -> list[Segment]:
        """The path's words in order, without the silences."""
        labels = self.graph.vocabulary.labels
        return [part._replace(label=int(labels[part.label])) for part in self.variants()]

    def phones(self) -> list[tuple[str, int, int]]:
        """The name, first frame and end frame of each phone; empty for whole-word models."""
        found: list[tuple[str, int, int]] = []
        for number, start, end in self.variants():
            _, states, phones = self.graph.vocabulary.variants[number]
            if phones:
                firsts = range(0, len(states), len(states) // len(phones))
                cuts = start + np.searchsorted(self.graph.places[self.nodes[start:end]], firsts)
                found += zip(phones, cuts.tolist(), [*cuts[1:].tolist(), end], strict=True)
        return found


class Search:
    """A Viterbi beam search through a graph. It always runs on the CPU.

    The transition probabilities are read from `topology` once, when the search is made.
    """

    def __init__(self, graph: Graph, topology: Topology, settings: Settings) -> None:
        transitions = topology.log_moves().numpy(force=True)
        self.graph, self.settings = graph, settings
        self.weights = graph.weights(transitions, *settings[:2])

    def paths(
        self, scores: Tensor, n_best: int = 1, open_end: bool = False, start: int = 0
    ) -> list[Path]:
        """The best paths for one recording, best first. No two have the same words.

        Args:
            scores: `(frames, states)` log emission scores.
            n_best: The most paths to return.
            open_end: Whether the speech may go on past the last frame, so that a path may also end
                inside a word.
            start: The node that every path is in before the first frame.

        Returns:
            The paths, or an empty list if no path fits.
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
        """`paths` for a padded batch: `(batch, frames, states)` scores with `lengths` in frames."""
        scores = scores.detach().to("cpu", torch.float32).nan_to_num(-1e4, neginf=-math.inf)
        # The search runs in float32 on scores relative to each frame's best. `shifts` holds what
        # this takes off each item's total, and is added back at the end.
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
        """The beam and the most active states for each attempt at a recording of `frames` frames.

        The first attempt may prune away every path that can reach the end, so a second one prunes
        far less. A graph that is small enough to be searched exactly needs only one.
        """
        beam, most = self.settings[2:]
        is_small = len(self.graph.states) - self.graph.nulls <= most
        widths = [(math.inf, most)] if is_small else [(beam, most), (math.inf, 10 * most)]
        return [(beam, min(most, _MOST_TOKENS // max(frames, 1))) for beam, most in widths]

    def _only_best(
        self, scores: Tensor, lengths: Tensor, start: int, endings: np.ndarray
    ) -> dict[int, list[Path]]:
        """The fast search for one best path, with the pruning of the first attempt.

        Returns a list of one path under each item's index. Items without a path are left out.
        """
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
        """The `n_best` paths of one recording, from the first attempt that finds any."""
        for width in self._widths(len(scores)):
            lattice = self._forward(scores, start, *width)
            found = best_paths(self.graph, lattice, start, endings, n_best, self.settings.beam)
            if paths := [self._path(score, nodes) for score, nodes in found]:
                return paths
        return []

    def _forward(self, scores: Tensor, start: int, beam: float, most: int) -> Lattice:
        """Run `beam_search` on `(frames, states)` scores, keeping `most` states per frame."""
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
        """Make a `Path` from all the nodes that it visits: the start node and null nodes too."""
        is_null = nodes < self.graph.nulls
        emits, departure = ~is_null[1:], len(self.graph.final)
        returns = emits.cumsum()[nodes[1:] == departure].tolist()
        return Path(self.graph, score, nodes[1:][emits], is_null[:-1][emits], returns)
