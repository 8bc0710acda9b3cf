"""The four families of HMM. Each is a bank of `num_models` word models.

They share these arguments:

- `num_states`: of every word, or a list with a number for each.
- `topology`: "left-to-right", "skip" (which may also jump one state) or "ergodic".
- `silence_states`: the size of a shared model of optional silence around every word.
- `transition_floor`: the least probability of a move that is allowed.

In the three families with codebooks, `dim` and `codebook_size` may be lists with an entry for
each stream; the streams lie side by side in the feature vector.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from robustasr.errors import InputError, check_choice, check_range
from robustasr.hmm.codebooks import CodebookEmissions
from robustasr.hmm.mixtures import GaussianMixtures
from robustasr.hmm.model import HMM
from robustasr.hmm.topology import Topology
from robustasr.vq.labelers import GaussianLabeler, Labeler

Sizes = int | Sequence[int]


def one_each(name: str, sizes: Sizes, count: int) -> list[int]:
    """`count` sizes, from one for all or from a list."""
    if isinstance(sizes, int):
        return [sizes] * count
    if len(sizes) != count:
        raise InputError(f"{name} must be one number or {count} of them, not {len(sizes)}")
    return list(sizes)


def _streams(dim: Sizes, codebook_size: Sizes) -> tuple[list[int], list[int]]:
    widths = [dim] if isinstance(dim, int) else list(dim)
    sizes = one_each("codebook_size", codebook_size, len(widths))
    for size in sizes:
        check_range("codebook_size", size, 1, 2**16)
    return widths, sizes


class GaussianHMM(HMM):
    """States that emit mixtures of diagonal Gaussians.

    No variance falls below `variance_floor` times that of the training data. `variance_prior`
    imagined frames of average variance steady Gaussians with little data; with it, training
    maximises a posterior and the likelihood itself may dip.

    >>> features, labels = torch.randn(8, 30, 2), torch.arange(8) % 2
    >>> bank = GaussianHMM(num_states=3, dim=2, num_mixtures=2, num_models=2)
    >>> history = bank.fit(features + 5 * labels[:, None, None], None, labels)
    >>> bank(features[:1] + 5).argmax(-1)
    tensor([1])
    """

    emissions: GaussianMixtures

    def __init__(
        self,
        num_states: Sizes,
        dim: int,
        num_mixtures: int = 1,
        num_models: int = 1,
        *,
        topology: str = "left-to-right",
        silence_states: int = 0,
        transition_floor: float = 1e-3,
        variance_floor: float = 0.01,
        variance_prior: float = 0.0,
    ) -> None:
        sizes = one_each("num_states", num_states, num_models)
        graph = Topology(sizes, topology, silence_states, transition_floor)
        states = graph.num_states
        super().__init__(
            graph, dim, GaussianMixtures(states, dim, num_mixtures, variance_floor, variance_prior)
        )


class DiscreteHMM(HMM):
    """States that emit the nearest codeword of each stream.

    With `dim` None there are no codebooks, and the features are integer symbols, `(batch,
    frames)` or `(batch, frames, streams)`. No codeword's probability falls below `floor`.
    `parzen` is the width of the kernel that smooths them: see `Labeler.parzen_kernel`.
    """

    emissions: CodebookEmissions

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
    ) -> None:
        if dim is None and parzen:
            raise InputError("Parzen smoothing needs the distances of a codebook; give dim")
        counts = one_each("num_states", num_states, num_models)
        graph = Topology(counts, topology, silence_states, transition_floor)
        symbols = 1 if isinstance(codebook_size, int) else [1] * len(codebook_size)
        widths, sizes = _streams(symbols if dim is None else dim, codebook_size)
        labelers = [Labeler(*shape, metric=metric) for shape in zip(widths, sizes, strict=True)]
        emissions = CodebookEmissions(
            graph.num_states, widths, sizes, [] if dim is None else labelers, floor, parzen=parzen
        )
        super().__init__(graph, sum(widths), emissions)

    def checked(self, features: Tensor, lengths: Tensor | None) -> Tensor:
        if features.is_floating_point() != bool(self.emissions.labelers):
            wanted = "floating-point features" if self.emissions.labelers else "integer symbols"
            raise InputError(f"this model takes {wanted}, not {features.dtype}")
        return super().checked(torch.atleast_3d(features), lengths)


class MultilabelHMM(HMM):
    """States that emit the `top_k` nearest codewords, weighted by `functional.multilabel`.

    `update` is "smooth" for eq. (12) of Hernando, Nadeu and Mariño (1997), or "likelihood" for
    eq. (10), which never lowers the likelihood.
    """

    emissions: CodebookEmissions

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
    ) -> None:
        check_choice("update", update, ("smooth", "likelihood"))
        counts = one_each("num_states", num_states, num_models)
        graph = Topology(counts, topology, silence_states, transition_floor)
        widths, sizes = _streams(dim, codebook_size)
        shapes = zip(widths, sizes, strict=True)
        labelers = [Labeler(*shape, top_k, metric, exponent) for shape in shapes]
        emissions = CodebookEmissions(
            graph.num_states, widths, sizes, labelers, floor, update == "likelihood"
        )
        super().__init__(graph, sum(widths), emissions)


class SemicontinuousHMM(HMM):
    """Tied mixtures: states that weight the `top_k` most likely Gaussians of shared codebooks.

    With `joint`, the Gaussians are re-estimated with the models. The likelihood never falls if
    they are fixed or all are kept; otherwise it can, slightly, when a frame's best ones change.
    """

    emissions: CodebookEmissions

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
    ) -> None:
        counts = one_each("num_states", num_states, num_models)
        graph = Topology(counts, topology, silence_states, transition_floor)
        widths, sizes = _streams(dim, codebook_size)
        shapes = zip(widths, sizes, strict=True)
        labelers = [GaussianLabeler(*shape, top_k, variance_floor) for shape in shapes]
        emissions = CodebookEmissions(graph.num_states, widths, sizes, labelers, floor, joint=joint)
        super().__init__(graph, sum(widths), emissions)
