"""Turning counts into probabilities."""

import torch
from torch import Tensor

from robustasr._tensor import NEG_INF
from robustasr.hmm.forbidden import is_allowed


def floored_log_probabilities(counts: Tensor, previous: Tensor, floor: float) -> Tensor:
    """The most likely distributions along the last axis that put at least `floor` on each entry.

    Clamping and renormalising would only approximate them, and could lower the likelihood.
    Entries that are forbidden in `previous` stay so, and a row without counts keeps its values.
    """
    allowed = is_allowed(previous)
    counts = counts * allowed
    size = allowed.sum(-1, keepdim=True).to(counts.dtype)
    least = (0.5 / size).clamp_max(floor)
    # If the n greatest counts share what the floors of the others leave, each is multiplied by
    # one factor; the n that is consistent with the floor is the one with the smallest factor.
    rank = torch.arange(1, counts.shape[-1] + 1, device=counts.device)
    leading = counts.sort(-1, descending=True).values.cumsum(-1).clamp_min(1e-30)
    factor = ((1 - (size - rank).clamp_min(0) * least) / leading).amin(-1, keepdim=True)
    result = torch.maximum(counts * factor, least).log().masked_fill(~allowed, NEG_INF)
    return torch.where(counts.sum(-1, keepdim=True) > 1e-10, result.to(previous.dtype), previous)
