"""The three families of HMM whose states weight the codewords of shared codebooks.

A frame may be divided into streams, such as cepstra and their deltas, which lie side by side in the
feature vector. Each stream has a codebook of its own, and `dim` and `codebook_size` are then lists
with an entry for each stream.
"""

from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from robustasr.errors import InputError, check_choice, check_range
from robustasr.hmm import plain
from robustasr.hmm.arguments import Sizes, one_each, precision_of
from robustasr.hmm.codebooks import CodebookEmissions
from robustasr.hmm.model import HMM
from robustasr.hmm.topology import Topology
from robustasr.vq.labelers import GaussianLabeler, Labeler


def _streams(dim: Sizes, codebook_size: Sizes) -> tuple[list[int], list[int]]:
    """List the width and the checked codebook size of each stream."""
    widths = [dim] if isinstance(dim, int) else list(dim)
    sizes = one_each("codebook_size", codebook_size, len(widths))
    for size in sizes:
        check_range("codebook_size", size, 1, 2**16)
    return widths, sizes


class CodebookHMM(HMM):
    """The base of the discrete, multilabel and semicontinuous HMMs."""

    emissions: CodebookEmissions

    @property
    def probabilities(self) -> Any:
        """`(S, codebook_size)`: the probability of each codeword in each state.

        With several streams, a list with one such table for each stream.
        """
        tables = [table.detach().softmax(-1) for table in self.emissions.log_probabilities]
        return tables if len(tables) > 1 else tables[0]

    @probabilities.setter
    def probabilities(self, given: Any) -> None:
        tables = list(self.emissions.log_probabilities)
        if len(given := given if len(tables) > 1 else [given]) != len(tables):
            raise InputError(
                f"probabilities must be a list with a table for each of {len(tables)} streams"
            )
        pairs = zip(given, tables, strict=True)
        checked = [plain.log_probabilities("probabilities", *pair) for pair in pairs]
        for table, values in zip(tables, checked, strict=True):
            table.data.copy_(values)


class DiscreteHMM(CodebookHMM):
    """An HMM for symbols, or for real-valued frames that a codebook turns into symbols.

    Args:
        num_states: The number of states in every model, or a list with a number for each model.
        dim: The number of values in a frame. A list of widths divides the frame into streams, which
            lie side by side and have a codebook each. None means that the features are integer
            symbols, `(B, T)` or `(B, T, streams)`.
        codebook_size: The number of symbols or codewords, or a list with a number for each stream.
        num_models: How many models the bank holds, such as one for each word.
        topology: "left-to-right" for words; "skip", which may also jump over one state; or
            "ergodic", in which any state may follow any other.
        silence_states: The number of states in a shared model of optional silence around every
            word. With 0 there is no silence model.
        transition_floor: The least probability that training gives to an allowed transition.
        floor: The least probability that training gives to a symbol in a state, so that a symbol
            unseen in training still has a finite score.
        metric: The distance from a frame to a codeword: "euclidean" or "projection", as in
            `functional.distances`.
        parzen: The width of a kernel that spreads each count over the nearby codewords, in units of
            the mean distance from a codeword to its nearest neighbour. Raising it smooths more, and
            0 turns smoothing off.
        max_duration: If given, the model is a hidden semi-Markov model: a stay in a state lasts
            from 1 to `max_duration` frames, with learned `durations`, and no state follows itself.

    Raises:
        InputError: If `topology` or `metric` is unknown; if a size is out of range; if a list of
            sizes has the wrong length; if `parzen` is given without `dim`; or if an ergodic model
            has `silence_states`, or has `max_duration` and only one state.

    Examples:
        >>> rolls = [[0, 1, 2, 1, 0, 2] * 5 + [5, 5, 4, 5] * 8] * 4
        >>> model = DiscreteHMM(2, None, codebook_size=6, topology="ergodic")
        >>> history = model.fit(rolls)
        >>> model.decode(rolls[0]).path.diff().nonzero()[:, 1]
        tensor([29])
    """

    def __init__(
        self,
        num_states: Sizes,
        dim: Sizes | None,
        codebook_size: Sizes = 64,
        num_models: int = 1,
        *,
        topology: str = "left-to-right",
        silence_states: int = 0,
        transition_floor: float = 1e-3,
        floor: float = 1e-4,
        metric: str = "euclidean",
        parzen: float = 0.0,
        max_duration: int | None = None,
    ) -> None:
        if dim is None and parzen:
            raise InputError("Parzen smoothing needs the distances of a codebook; give dim")
        counts = one_each("num_states", num_states, num_models)
        graph = Topology(counts, topology, silence_states, transition_floor, max_duration)
        symbols = 1 if isinstance(codebook_size, int) else [1] * len(codebook_size)
        widths, sizes = _streams(symbols if dim is None else dim, codebook_size)
        labelers = [Labeler(*shape, metric=metric) for shape in zip(widths, sizes, strict=True)]
        emissions = CodebookEmissions(
            graph.num_states, widths, sizes, [] if dim is None else labelers, floor, parzen=parzen
        )
        super().__init__(graph, sum(widths), emissions)
        self.takes_symbols = dim is None

    @classmethod
    def from_parameters(
        cls, start: Any, transitions: Any, probabilities: Any, **options: Any
    ) -> Self:
        """Make one model of symbols from given parameters.

        The model is ergodic, and float64 if the `probabilities` are.

        Args:
            start: `(S,)`, the probability of starting in each state.
            transitions: `(S, S)`, the probability of moving from the row's state to the column's
                state. A zero forbids that move, also in later training.
            probabilities: `(S, symbols)`, the probability of each symbol in each state.
            **options: Further arguments of the constructor, such as `floor` or another `topology`.

        Raises:
            InputError: If an array has the wrong shape or is not finite; if probabilities are
                negative or do not sum to one; if `transitions` hold a move that the topology lacks;
                or if the constructor refuses an option.
        """
        shape = tuple(getattr(probabilities, "shape", None) or np.shape(probabilities))
        if len(shape) != 2:
            raise InputError(f"probabilities must be (states, symbols), not {shape}")
        options.setdefault("topology", "ergodic")
        model = cls(shape[0], None, shape[1], **options)
        model.to(*precision_of(probabilities))
        model.start, model.transitions, model.probabilities = start, transitions, probabilities
        return model

    def checked(self, features: Tensor, lengths: Tensor | None) -> Tensor:
        if features.is_floating_point() != (len(self.emissions.labelers) > 0):
            wanted = "floating-point features" if self.emissions.labelers else "integer symbols"
            raise InputError(f"this model takes {wanted}, not {features.dtype}")
        return super().checked(torch.atleast_3d(features), lengths)


class MultilabelHMM(CodebookHMM):
    """An HMM in which a frame counts for several near codewords, and not only the nearest.

    Args:
        num_states: The number of states in every model, or a list with a number for each model.
        dim: The number of values in a frame. A list of widths divides the frame into streams, which
            lie side by side and have a codebook each.
        codebook_size: The number of codewords, or a list with a number for each stream.
        num_models: How many models the bank holds, such as one for each word.
        topology: "left-to-right" for words; "skip", which may also jump over one state; or
            "ergodic", in which any state may follow any other.
        silence_states: The number of states in a shared model of optional silence around every
            word. With 0 there is no silence model.
        transition_floor: The least probability that training gives to an allowed transition.
        floor: The least probability that training gives to a codeword in a state, so that a
            codeword unseen in training still has a finite score.
        metric: The distance d from a frame to a codeword: "euclidean" or "projection", as in
            `functional.distances`.
        top_k: How many of the nearest codewords share a frame, weighted as by
            `functional.multilabel`.
        exponent: A codeword's weight is proportional to 1 / d^exponent. Raising it gives more of
            the weight to the nearest codeword.
        update: How training re-estimates the probabilities: "smooth" for eq. (12) of Hernando,
            Nadeu and Mariño (1997), or "likelihood" for eq. (10), which never lowers the
            likelihood.
        max_duration: If given, the model is a hidden semi-Markov model: a stay in a state lasts
            from 1 to `max_duration` frames, with learned `durations`, and no state follows itself.

    Raises:
        InputError: If `topology`, `metric` or `update` is unknown; if a size or `top_k` is out of
            range; if a list of sizes has the wrong length; or if an ergodic model has
            `silence_states`, or has `max_duration` and only one state.

    Examples:
        >>> model = MultilabelHMM(3, dim=[4, 1], codebook_size=[8, 4])
        >>> history = model.fit(torch.randn(6, 30, 5))
        >>> model(torch.randn(2, 30, 5)).shape
        torch.Size([2, 1])
    """

    def __init__(
        self,
        num_states: Sizes,
        dim: Sizes,
        codebook_size: Sizes = 64,
        num_models: int = 1,
        *,
        topology: str = "left-to-right",
        silence_states: int = 0,
        transition_floor: float = 1e-3,
        floor: float = 1e-4,
        metric: str = "euclidean",
        top_k: int = 5,
        exponent: float = 1.0,
        update: str = "smooth",
        max_duration: int | None = None,
    ) -> None:
        check_choice("update", update, ("smooth", "likelihood"))
        counts = one_each("num_states", num_states, num_models)
        graph = Topology(counts, topology, silence_states, transition_floor, max_duration)
        widths, sizes = _streams(dim, codebook_size)
        shapes = zip(widths, sizes, strict=True)
        labelers = [Labeler(*shape, top_k, metric, exponent) for shape in shapes]
        emissions = CodebookEmissions(
            graph.num_states, widths, sizes, labelers, floor, update == "likelihood"
        )
        super().__init__(graph, sum(widths), emissions)


class SemicontinuousHMM(CodebookHMM):
    """An HMM with tied mixtures: the states share one set of Gaussians, each with its own weights.

    The Gaussians start from a codebook that is trained with every dimension scaled to unit
    variance. So scaling a dimension of the features, as a lifter does, changes nothing.

    Args:
        num_states: The number of states in every model, or a list with a number for each model.
        dim: The number of values in a frame. A list of widths divides the frame into streams, which
            lie side by side and have a codebook each.
        codebook_size: The number of shared Gaussians, or a list with a number for each stream.
        num_models: How many models the bank holds, such as one for each word.
        topology: "left-to-right" for words; "skip", which may also jump over one state; or
            "ergodic", in which any state may follow any other.
        silence_states: The number of states in a shared model of optional silence around every
            word. With 0 there is no silence model.
        transition_floor: The least probability that training gives to an allowed transition.
        floor: The least weight that training gives to a Gaussian in a state.
        variance_floor: The least variance, as a fraction of the training data's variance.
        top_k: How many of the most likely Gaussians count for a frame.
        joint: Whether the Gaussians are re-estimated together with the models. The likelihood can
            then fall slightly, when a frame's most likely Gaussians change.
        max_duration: If given, the model is a hidden semi-Markov model: a stay in a state lasts
            from 1 to `max_duration` frames, with learned `durations`, and no state follows itself.

    Raises:
        InputError: If `topology` is unknown; if a size or `top_k` is out of range; if a list of
            sizes has the wrong length; or if an ergodic model has `silence_states`, or has
            `max_duration` and only one state.

    Examples:
        >>> model = SemicontinuousHMM(3, dim=4, codebook_size=8)
        >>> history = model.fit(torch.randn(6, 30, 4))
        >>> model.posteriors(torch.randn(30, 4)).posteriors.shape
        torch.Size([1, 30, 3])
    """

    def __init__(
        self,
        num_states: Sizes,
        dim: Sizes,
        codebook_size: Sizes = 64,
        num_models: int = 1,
        *,
        topology: str = "left-to-right",
        silence_states: int = 0,
        transition_floor: float = 1e-3,
        floor: float = 1e-4,
        variance_floor: float = 0.01,
        top_k: int = 5,
        joint: bool = False,
        max_duration: int | None = None,
    ) -> None:
        counts = one_each("num_states", num_states, num_models)
        graph = Topology(counts, topology, silence_states, transition_floor, max_duration)
        widths, sizes = _streams(dim, codebook_size)
        shapes = zip(widths, sizes, strict=True)
        labelers = [GaussianLabeler(*shape, top_k, variance_floor) for shape in shapes]
        emissions = CodebookEmissions(graph.num_states, widths, sizes, labelers, floor, joint=joint)
        super().__init__(graph, sum(widths), emissions)
