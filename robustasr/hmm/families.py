"""The three families of HMM whose states weight the codewords of shared codebooks.

`num_states`, `num_models`, `topology`, `silence_states`, `transition_floor` and `max_duration` are
as for `GaussianHMM`. `dim` and `codebook_size` may be lists with an entry for each stream; the
streams lie side by side in the feature vector.
"""

from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from robustasr.errors import InputError, check_choice, check_range
from robustasr.hmm import plain
from robustasr.hmm.codebooks import CodebookEmissions
from robustasr.hmm.model import HMM, Sizes, one_each, precision_of
from robustasr.hmm.topology import Topology
from robustasr.vq.labelers import GaussianLabeler, Labeler


def _streams(dim: Sizes, codebook_size: Sizes) -> tuple[list[int], list[int]]:
    widths = [dim] if isinstance(dim, int) else list(dim)
    sizes = one_each("codebook_size", codebook_size, len(widths))
    for size in sizes:
        check_range("codebook_size", size, 1, 2**16)
    return widths, sizes


class CodebookHMM(HMM):
    """What the three families share."""

    emissions: CodebookEmissions

    @property
    def probabilities(self) -> Any:
        """`(S, codebook_size)`: of each codeword in each state. With streams, a list of those."""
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
        num_states: Of every model, or a list with a number for each.
        dim: The width of a frame, or of each stream. None means that the features are integer
            symbols, `(B, T)` or `(B, T, streams)`.
        codebook_size: The number of symbols, or a list with one for each stream.
        floor: The least probability of a symbol, so that an unseen one scores finitely.
        metric: The codebook's, as in `functional.distances`.
        parzen: The width of a kernel that spreads each count over the codewords near it.

    The other arguments are those of `GaussianHMM`.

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
        """Make one ergodic model of symbols, in float64 if the `probabilities` are.

        Args:
            start: `(S,)`.
            transitions: `(S, S)`. A zero forbids that move, also in later training.
            probabilities: `(S, symbols)`, of each symbol in each state.
            **options: Of the constructor.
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
        top_k: How many codewords share a frame, weighted as by `functional.multilabel`.
        exponent: Of the distance in those weights.
        update: "smooth" for eq. (12) of Hernando, Nadeu and Mariño (1997), or "likelihood" for
            eq. (10), which never lowers the likelihood.

    The other arguments are those of `DiscreteHMM`.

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
    """An HMM with tied mixtures: all states share one set of Gaussians, and weight them their way.

    The Gaussians start from a codebook in which every dimension has unit variance, so scaling a
    dimension, as a lifter does, changes nothing.

    Args:
        top_k: How many of the most likely Gaussians count for a frame.
        joint: Whether the Gaussians are re-estimated with the models. The likelihood can then
            fall slightly, when a frame's best Gaussians change.
        variance_floor: The least variance, as a share of that of the training data.

    The other arguments are those of `DiscreteHMM`.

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
