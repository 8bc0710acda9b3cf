"""Labelers: features `(..., dim)` to weights over the codewords `(..., size)`."""

import torch
from torch import Tensor, nn

from robustasr._tensor import exact_matmul
from robustasr.errors import check_choice, check_range
from robustasr.vq.codebook import cell_sums, nearest_codeword, train_codebook
from robustasr.vq.distances import METRICS, distances
from robustasr.vq.gaussians import Gaussians, score_coefficients


def multilabel(
    features: Tensor, codebook: Tensor, top_k: int, metric: str = "euclidean", exponent: float = 1.0
) -> Tensor:
    """Weights proportional to 1 / d^exponent on the `top_k` nearest codewords, summing to one.

    Eq. (8) of Hernando, Nadeu and Mariño (1997), with d as in `distances`. A frame that lies
    on a codeword gives it all the weight.

    >>> multilabel(torch.tensor([[1.0]]), torch.tensor([[0.0], [3.0], [9.0]]), top_k=2)
    tensor([[0.8000, 0.2000, 0.0000]])
    """
    distance = distances(features, codebook, metric)
    nearest, index = distance.topk(min(top_k, len(codebook)), largest=False)
    if metric == "euclidean":  # The expanded square is not accurate close to a codeword.
        nearest = (features[..., None, :] - codebook[index]).square().sum(-1)
    weights = (-exponent * nearest.clamp_min(1e-20).log()).softmax(-1)
    return torch.zeros_like(distance).scatter(-1, index, weights)


class Labeler(nn.Module):
    """`multilabel` on a codebook that `fit` trains. With `top_k` 1 it is plain quantisation."""

    codebook: Tensor

    def __init__(
        self, dim: int, size: int, top_k: int = 1, metric: str = "euclidean", exponent: float = 1.0
    ) -> None:
        super().__init__()
        check_choice("metric", metric, METRICS)
        check_range("top_k", top_k, 1, 2**16)
        self.top_k, self.metric, self.exponent = top_k, metric, exponent
        self.register_buffer("codebook", torch.zeros(size, dim))

    def fit(self, frames: Tensor, seed: int = 0) -> None:
        self.codebook.copy_(
            train_codebook(frames, len(self.codebook), metric=self.metric, seed=seed)
        )

    def forward(self, features: Tensor) -> Tensor:
        return multilabel(features, self.codebook, self.top_k, self.metric, self.exponent)

    def parzen_kernel(self, width: float) -> Tensor:
        """`(size, size)` rows of exp(-d / (width D)), normalised to sum to one.

        d is the distance between two codewords, and D the mean distance from a codeword to
        its nearest neighbour.
        """
        distance = distances(self.codebook, self.codebook, self.metric)
        spacing = distance.topk(min(2, len(distance)), largest=False).values[:, -1].mean()
        return (-distance / (width * spacing).clamp_min(1e-20)).softmax(-1)


class GaussianLabeler(nn.Module):
    """The densities of the `top_k` most likely Gaussians of a codebook.

    Returns them divided by the greatest, and the log of that one, `(...)`.
    """

    def __init__(self, dim: int, size: int, top_k: int = 5, variance_floor: float = 0.01) -> None:
        super().__init__()
        check_range("top_k", top_k, 1, 2**16)
        self.top_k = min(top_k, size)
        self.gaussians = Gaussians((size,), dim, variance_floor)

    @torch.no_grad()
    def fit(self, frames: Tensor, seed: int = 0) -> None:
        """One Gaussian per cell of a codebook, trained with every dimension at unit variance."""
        size = len(self.gaussians.means)
        self.gaussians.initialize(frames)
        standard = (frames - self.gaussians.centre) * self.gaussians.variances[0].rsqrt()
        codebook = train_codebook(standard, size, seed=seed)
        _, cells = nearest_codeword(standard, codebook, "euclidean")
        self.gaussians.update(cell_sums(self.gaussians.expand(frames), cells, size))

    def forward(self, features: Tensor, slack: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """`slack`, `(dim,)`, multiplies the variances, so that some dimensions count for less."""
        gaussians = self.gaussians
        variances = gaussians.variances if slack is None else gaussians.variances * slack
        coefficients = score_coefficients(gaussians.means - gaussians.centre, variances)
        scores = exact_matmul(gaussians.expand(features), coefficients.T)
        return self.densities(scores)

    def densities(self, log_densities: Tensor) -> tuple[Tensor, Tensor]:
        """The same result from the `(..., size)` log densities of all the Gaussians."""
        best, index = log_densities.topk(self.top_k)
        relative = (best - best[..., :1]).exp()
        return torch.zeros_like(log_densities).scatter(-1, index, relative), best[..., 0]
