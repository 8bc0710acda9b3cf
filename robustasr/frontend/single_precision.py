"""Linear prediction for devices without float64, such as Apple's GPUs.

Normal equations square a signal's dynamic range, which float32 cannot hold. These methods solve
the same problems on the signal itself. Both give the coefficients and the summed squared error.
"""

import torch
from torch import Tensor, nn

_RIDGE = 1e-12
"""The ridge of the least squares, as a fraction of the signal's energy. It matters only where the
equations have no unique solution."""


def lattice(frames: Tensor, order: int) -> tuple[Tensor, Tensor]:
    """The autocorrelation method on `(..., size)`, by filtering the frame one order at a time."""
    forward = backward = nn.functional.pad(frames, (0, order))
    coefficients = frames[..., :0]
    for _ in range(order):
        # The roll delays by one sample, since only zeros of the padding wrap around.
        backward = backward.roll(1, -1)
        power = forward.square().sum(-1, keepdim=True) + backward.square().sum(-1, keepdim=True)
        reflection = -2 * (forward * backward).sum(-1, keepdim=True) / power.clamp_min(1e-18)
        forward, backward = forward + reflection * backward, backward + reflection * forward
        coefficients = torch.cat(
            [coefficients + reflection * coefficients.flip(-1), reflection], -1
        )
    return coefficients, forward.square().sum(-1)


def least_squares(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Predict the first column of `(..., count, 1 + order)` from the others, by Gram-Schmidt."""
    order = rows.shape[-1] - 1
    ridge = _RIDGE * rows.square().sum((-2, -1), keepdim=True) + 1e-18
    identity = torch.eye(order, order + 1, dtype=rows.dtype, device=rows.device)
    columns = torch.cat([rows.roll(-1, -1), ridge.sqrt() * identity], -2)
    shares = []
    for _ in range(order):
        first, columns = columns[..., :1], columns[..., 1:]
        shares.append((first * columns).sum(-2) / first.square().sum(-2))
        columns = columns - first * shares[-1][..., None, :]
    coefficients = torch.ones_like(shares[-1])
    for share in reversed(shares):
        coefficients = torch.cat([-(share * coefficients).sum(-1, keepdim=True), coefficients], -1)
    return coefficients[..., :-1], torch.maximum(columns.square().sum((-2, -1)), ridge[..., 0, 0])
