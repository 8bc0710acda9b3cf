"""Parameters in which a log probability of -inf forbids something, under any optimiser.

Weight decay adds a multiple of a parameter to its gradient, which turns an entry of -inf into NaN.
So as soon as a parameter gets a gradient, its forbidden entries are replaced by a huge negative
number, the stand-in. Code that reads the parameter treats the stand-in as -inf.
"""

from typing import Any, Self

import torch
from torch import Tensor, nn

from robustasr._tensor import NEG_INF, NEVER, at_least_float32

_STAND_IN = -1e15
"""The log score that replaces -inf. Its square, which Adam keeps, must still fit in float32."""
_FORBIDS = -1e12
"""A log score at or below this threshold counts as -inf.

The threshold is far enough above `_STAND_IN` that one step of an optimiser does not carry a
forbidden entry across it, and each new gradient resets such entries to `_STAND_IN`.
"""


def is_allowed(scores: Tensor) -> Tensor:
    """False where a log score is -inf, or stands in for it."""
    return ~(at_least_float32(scores) <= _FORBIDS)


def strictly(scores: Tensor) -> Tensor:
    """The log scores, with a true -inf in place of every stand-in."""
    return scores.masked_fill(~is_allowed(scores), NEG_INF)


def log_distributions(scores: Tensor) -> Tensor:
    """`log_softmax` on the last axis. Forbidden entries give -inf, even if they fill a row."""
    shares = at_least_float32(scores).clamp_min(NEVER).log_softmax(-1).to(scores.dtype)
    return shares.masked_fill(~is_allowed(scores), NEG_INF)


def _renew_stand_ins(parameter: Tensor) -> None:
    """Set the parameter's forbidden entries to `_STAND_IN`; a hook that follows each gradient."""
    # The stand-in is outside the range of float16.
    if parameter.dtype != torch.float16:
        parameter.data.masked_fill_(parameter.data <= _FORBIDS, _STAND_IN)


class Forbidding(nn.Module):
    """A module whose own parameters may hold -inf, because each has the hook `_renew_stand_ins`.

    A hook belongs to one tensor, so it is attached again wherever PyTorch makes a new tensor: when
    a parameter is assigned, when the module is moved, and when the module is copied.
    """

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        super().register_parameter(name, param)
        self._attach_hooks()

    def _apply(self, *args: Any, **kwargs: Any) -> Self:
        super()._apply(*args, **kwargs)
        self._attach_hooks()
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._attach_hooks()

    def _attach_hooks(self) -> None:
        for parameter in self.parameters(recurse=False):
            if _renew_stand_ins not in (parameter._post_accumulate_grad_hooks or {}).values():
                # A frozen parameter gets the hook too, since it may be trained later.
                is_trained = parameter.requires_grad
                parameter.requires_grad_().register_post_accumulate_grad_hook(_renew_stand_ins)
                parameter.requires_grad_(is_trained)


class ForbiddingList(Forbidding, nn.ParameterList):
    """A `ParameterList` whose parameters may hold -inf."""
