"""Labelers: features `(..., dim)` to weights over the codewords `(..., size)`."""

import torch
from torch import Tensor, nn

from robustasr._tensor import at_least_float32, exact_matmul, without_subnormals
from robustasr.errors import check_choice, check_range
from robustasr.vq.codebook import cell_sums, nearest_codeword, train_codebook
from robustasr.vq.distances import METRICS, distances
from robustasr.vq.gaussians import Gaussians, score_coefficients


def multilabel(
    features: Tensor, codebook: Tensor, top_k: int, metric: str = "euclidean", exponent: float = 1.0
) -> Tensor:
    """Share each frame among its nearest codewords, in place of giving it to one.

    This is eq. (8) of Hernando, Nadeu and Mariño (1997). A frame that lies on a codeword gives it
    all the weight.

    Args:
        features: `(..., dim)`.
        codebook: `(size, dim)`.
        top_k: The number of codewords that share a frame.
        metric: The distance d, "euclidean" or "projection", as in `distances`.
        exponent: A codeword's weight is proportional to 1 / d^exponent.

    Returns:
        `(..., size)` weights that sum to one.

    Raises:
        InputError: If the metric is unknown.

    Examples:
        >>> multilabel(torch.tensor([[1.0]]), torch.tensor([[0.0], [3.0], [9.0]]), top_k=2)
        tensor([[0.8000, 0.2000, 0.0000]])
    """
    distance = distances(features, codebook, metric)
    nearest, index = distance.topk(min(top_k, len(codebook)), largest=False)
    if metric == "euclidean":  # The expanded square is not accurate close to a codeword.
        nearest = (features[..., None, :] - codebook[index]).square().sum(-1)
    weights = (-exponent * at_least_float32(nearest).clamp_min(1e-20).log()).softmax(-1)
    return torch.zeros_like(distance).scatter(-1, index, weights.to(distance))


class Labeler(nn.Module):
    """Turns `(..., dim)` frames into `(..., size)` weights on the codewords of a codebook.

    `fit` trains the codebook, and `multilabel` computes the weights, which sum to one.

    Args:
        dim: The number of features in a frame.
        size: The number of codewords.
        top_k: The number of nearest codewords that share a frame. With 1 this is plain vector
            quantisation.
        metric: The distance d, "euclidean" or "projection", as in `distances`.
        exponent: A codeword's weight is proportional to 1 / d^exponent.

    Raises:
        InputError: If the metric is unknown, or `top_k` is outside 1 to 65536.
    """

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
        """Train the codebook on `(frames, dim)`, by `train_codebook`.

        Raises:
            InputError: If there are fewer frames than codewords, or the frames hold NaN or
                infinity.
        """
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
    """Scores frames under a codebook of Gaussians, and keeps the `top_k` most likely.

    Args:
        dim: The number of features in a frame.
        size: The number of Gaussians, each with a diagonal covariance.
        top_k: How many of the Gaussians keep a density for each frame.
        variance_floor: The smallest variance that `fit` gives, as a fraction of the variance of all
            the training frames.

    Raises:
        InputError: If `top_k` is outside 1 to 65536.
    """

    def __init__(self, dim: int, size: int, top_k: int = 5, variance_floor: float = 0.01) -> None:
        super().__init__()
        check_range("top_k", top_k, 1, 2**16)
        self.top_k = min(top_k, size)
        self.gaussians = Gaussians((size,), dim, variance_floor)

    @torch.no_grad()
    def fit(self, frames: Tensor, seed: int = 0) -> None:
        """Fit a Gaussian to each cell of a codebook for `(frames, dim)`.

        The codebook is trained with every dimension scaled to unit variance.

        Raises:
            InputError: If there are fewer frames than Gaussians, or the frames hold NaN or
                infinity.
        """
        size = len(self.gaussians.means)
        self.gaussians.initialize(frames)
        standard = (frames - self.gaussians.centre) * self.gaussians.variances[0].rsqrt()
        codebook = train_codebook(standard, size, seed=seed)
        _, cells = nearest_codeword(standard, codebook, "euclidean")
        self.gaussians.update(cell_sums(self.gaussians.expand(frames), cells, size))

    def forward(self, features: Tensor, slack: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Compute the density of each frame under each Gaussian.

        Args:
            features: `(..., dim)`.
            slack: `(dim,)` factors on the variances. A dimension with a greater factor counts for
                less.

        Returns:
            The `(..., size)` densities divided by each frame's greatest density, with zeros for all
                but the `top_k`; and the log of that greatest density, `(...)`.
        """
        gaussians = self.gaussians
        variances = gaussians.variances if slack is None else gaussians.variances * slack
        coefficients = score_coefficients(gaussians.means - gaussians.centre, variances)
        scores = exact_matmul(gaussians.expand(features), coefficients.T)
        return self.densities(scores)

    def densities(self, log_densities: Tensor) -> tuple[Tensor, Tensor]:
        """Compute the result of `forward` from the Gaussians' `(..., size)` log densities."""
        best, index = log_densities.topk(self.top_k)
        relative = without_subnormals((best - best[..., :1]).exp())
        return torch.zeros_like(log_densities).scatter(-1, index, relative), best[..., 0]
