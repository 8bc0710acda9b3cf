"""Parameters that forbid something by a log probability of -inf, under any optimiser.

Weight decay adds a multiple of a parameter to its gradient, and of -inf that makes NaN. So once a
parameter has a gradient, its forbidden entries hold a huge negative number, and whatever reads
the parameter takes that number for -inf.
"""

from typing import Any, Self

import torch
from torch import Tensor, nn

from robustasr._tensor import NEG_INF, NEVER, at_least_float32

_STAND_IN = -1e15
"""Its square, which Adam keeps, still fits in float32."""
_FORBIDS = -1e12
"""No one step of an optimiser takes the stand-in above this, and each gradient renews it."""


def is_allowed(scores: Tensor) -> Tensor:
    """False where a log score is -inf, or stands in for it."""
    return ~(at_least_float32(scores) <= _FORBIDS)


def strictly(scores: Tensor) -> Tensor:
    """The log scores, with -inf wherever they forbid."""
    return scores.masked_fill(~is_allowed(scores), NEG_INF)


def log_distributions(scores: Tensor) -> Tensor:
    """`log_softmax` on the last axis. What is forbidden is -inf, even if a whole row is."""
    shares = at_least_float32(scores).clamp_min(NEVER).log_softmax(-1).to(scores.dtype)
    return shares.masked_fill(~is_allowed(scores), NEG_INF)


def _renew_stand_ins(parameter: Tensor) -> None:
    if parameter.dtype != torch.float16:  # It has no number that large.
        parameter.data.masked_fill_(parameter.data <= _FORBIDS, _STAND_IN)


class Forbidding(nn.Module):
    """A module whose own parameters may hold -inf.

    A hook belongs to one tensor, so it is attached again wherever PyTorch makes a new one: when
    a parameter is assigned, when the module is moved, and when it is copied.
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
                is_trained = parameter.requires_grad  # A frozen one may be thawed later.
                parameter.requires_grad_().register_post_accumulate_grad_hook(_renew_stand_ins)
                parameter.requires_grad_(is_trained)


class ForbiddingList(Forbidding, nn.ParameterList):
    """A list of such parameters."""
