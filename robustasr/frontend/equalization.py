"""Normalisations that go further than the mean and the variance: MVA and histogram equalisation."""

import torch
from torch import Tensor, nn

from robustasr._registry import register_built_in
from robustasr._tensor import (
    at_least_float32,
    exact_matmul,
    length_mask,
    no_autocast,
    resolve_lengths,
    zero_padding,
)
from robustasr.errors import check_range
from robustasr.frontend.normalization import standardize


@register_built_in("normalization", "mva")
class MVA(nn.Module):
    """Normalises the mean and variance of `(batch, frames, dim)` features, then smooths them.

    From Chen and Bilmes, "MVA processing of speech features". Each output is the mean of the
    `order` outputs before it, its own input, and the `order` inputs after it. The first and the
    last `order` frames are not smoothed.

    Args:
        order: The number of frames on each side that are averaged. A greater order smooths more.

    Raises:
        InputError: If `order` is outside 1 to 10.
    """

    def __init__(self, order: int = 2) -> None:
        super().__init__()
        check_range("order", order, 1, 10)
        self.order = order
        # The feedback dies away quickly, so it is applied as a convolution with its impulse
        # response. The response is cut off once it is too small for float64 to notice.
        self.response = [1.0]
        while max(self.response[-order:]) > 1e-16:
            self.response.append(sum(self.response[-order:]) / (2 * order + 1))

    def forward(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Normalise and smooth `(batch, frames, dim)` features. The result has the same shape.

        Raises:
            InputError: If `lengths` is not one integer for each item, from 0 to the padded size.
        """
        lengths = resolve_lengths(features, lengths)
        values, order, frames = standardize(features, lengths), self.order, features.shape[1]
        if not values.numel():
            return values
        padded = nn.functional.pad(values, (0, 0, order, order))

        def share(shifts: range) -> Tensor:
            first, *others = (padded.narrow(1, order + shift, frames) for shift in shifts)
            return sum(others, first) / (2 * order + 1)

        # The first `order` frames must come out unchanged, so the feedback that they will get is
        # subtracted beforehand.
        time = torch.arange(frames, device=features.device)[:, None]
        inputs = torch.where(
            time < order, values - share(range(-order, 0)), share(range(order + 1))
        )
        smoothed = self._with_feedback(inputs)
        return smoothed.where(time < lengths[:, None, None] - order, values)

    def _with_feedback(self, inputs: Tensor) -> Tensor:
        dim, taps = inputs.shape[2], inputs.new_tensor(self.response[::-1])
        padded = nn.functional.pad(inputs, (0, 0, len(taps) - 1, 0))
        with no_autocast(inputs):
            image, weights = padded.mT[..., None], taps[:, None].repeat(dim, 1, 1, 1)
            return nn.functional.conv2d(image, weights, groups=dim)[..., 0].mT


@register_built_in("normalization", "heq")
class HEQ(nn.Module):
    """Histogram equalisation: makes each dimension of each recording standard normal.

    From de la Torre et al., "Histogram equalization of speech representation for robust speech
    recognition". It takes and returns `(batch, frames, dim)`.

    Args:
        softness: With 0, the value of rank r among n becomes the normal quantile (r - 0.5) / n.
            Equal values share their mean rank. Ranks have no gradient, so to train through this
            module give about 0.2: the histogram is then blurred by that many standard deviations.

    Raises:
        InputError: If `softness` is neither 0 nor between 0.05 and 10.

    Examples:
        >>> HEQ()(torch.tensor([[[5.0], [900.0], [1.0]]])).flatten()
        tensor([ 0.0000,  0.9674, -0.9674])
    """

    _REACH, _POINTS = 6.0, 97
    """With `softness`, the histogram spans this many standard deviations on each side, with this
    many points. More points make the mapping finer and slower."""

    def __init__(self, softness: float = 0.0) -> None:
        super().__init__()
        if softness:
            check_range("softness (or 0)", softness, 0.05, 10)
        self.softness = softness

    def forward(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Equalise `(batch, frames, dim)` features. The result has the same shape.

        Raises:
            InputError: If `lengths` is not one integer for each item, from 0 to the padded size.
        """
        lengths = resolve_lengths(features, lengths)
        features = zero_padding(at_least_float32(features), lengths)
        if not features.numel():
            return features
        present = length_mask(lengths, features.shape[1])[:, None]
        counts = lengths.clamp_min(1).to(features)[:, None, None]
        if self.softness:
            equalized = self._blurred(standardize(features, lengths).mT, present, counts)
        else:
            equalized = self._ranked(features.detach().mT, present, counts)
        # Adding zero times the features keeps any NaN, which would otherwise get a rank.
        return zero_padding(0 * features + equalized.mT, lengths)

    def _ranked(self, values: Tensor, present: Tensor, counts: Tensor) -> Tensor:
        """Replace `(batch, dim, frames)` values by the standard normal quantiles of their ranks."""
        ordered, order = values.masked_fill(~present, torch.inf).contiguous().sort()
        frames = values.shape[2]
        # Equal values now lie in a run. Each gets the first and the last place of its run.
        place = torch.arange(frames, device=values.device)
        starts_run = nn.functional.pad(ordered[..., 1:] != ordered[..., :-1], (1, 0), value=True)
        first = (place * starts_run).cummax(2).values
        last = frames - 1 - (place * starts_run.roll(-1, 2).flip(2)).cummax(2).values.flip(2)
        shares = (torch.arange(2 * frames, device=values.device) + 1) / (2 * counts)
        quantiles = torch.special.ndtri(shares).expand(-1, values.shape[1], -1)
        return torch.empty_like(ordered).scatter(2, order, quantiles.gather(2, first + last))

    def _blurred(self, values: Tensor, present: Tensor, counts: Tensor) -> Tensor:
        """Map standardised values to standard normal quantiles, through a blurred histogram.

        The histogram keeps the cost linear in the number of frames.
        """
        step = 2 * self._REACH / (self._POINTS - 1)
        position = ((values + self._REACH) / step).clamp(0, self._POINTS - 1)
        below = position.detach().nan_to_num().long().clamp_max(self._POINTS - 2)
        upper_share = position - below
        histogram = values.new_zeros(*values.shape[:2], self._POINTS)
        histogram = histogram.scatter_add(2, below, (1 - upper_share) * present)
        histogram = histogram.scatter_add(2, below + 1, upper_share * present)
        points = step * torch.arange(self._POINTS, device=values.device).to(values)
        blur = torch.special.ndtr((points - points[:, None]) / self.softness)
        # A quarter of a frame at each end keeps the quantiles of the outer points finite.
        quantiles = torch.special.ndtri((exact_matmul(histogram, blur) + 0.25) / (counts + 0.5))
        return quantiles.gather(2, below).lerp(quantiles.gather(2, below + 1), upper_share)
