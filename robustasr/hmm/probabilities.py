"""Turning counts into probabilities."""

import torch
from torch import Tensor

from robustasr._tensor import NEG_INF
from robustasr.hmm.forbidden import is_allowed


def floored_log_probabilities(counts: Tensor, previous: Tensor, floor: float) -> Tensor:
    """Find the maximum-likelihood distributions that put at least `floor` on each allowed entry.

    Clamping and renormalising would only approximate them, and could lower the likelihood.

    Args:
        counts: Expected counts, with one distribution along the last axis.
        previous: The present log probabilities, in the same shape. An entry that is forbidden here
            stays forbidden, and a row without counts keeps these values.
        floor: The least probability. It is lowered if the floors of a row would otherwise add up to
            more than one half.

    Returns:
        The new log probabilities.
    """
    allowed = is_allowed(previous)
    counts = counts * allowed
    size = allowed.sum(-1, keepdim=True).to(counts.dtype)
    least = (0.5 / size).clamp_max(floor)
    # In the solution, the n largest counts are multiplied by one factor and the other entries sit
    # at the floor, so factor = (1 - (size - n) x floor) / (sum of the n largest counts). The n that
    # is consistent with the floor is the one that gives the smallest factor.
    rank = torch.arange(1, counts.shape[-1] + 1, device=counts.device)
    leading = counts.sort(-1, descending=True).values.cumsum(-1).clamp_min(1e-30)
    factor = ((1 - (size - rank).clamp_min(0) * least) / leading).amin(-1, keepdim=True)
    result = torch.maximum(counts * factor, least).log().masked_fill(~allowed, NEG_INF)
    return torch.where(counts.sum(-1, keepdim=True) > 1e-10, result.to(previous.dtype), previous)
