"""Trades the length of steps for a slow momentum, where their noise holds the loss up.

Averaging takes the steps' noise out of the weights. But the weights have also adapted to that
noise, and the less noise the data have, the more that costs. A decay alone would slow the descent
as much as it gains, so the extrapolation keeps up the pace.

The noise of all weights adds up. A large model can drown in it at once, and is then annealed early.
"""

import math

import torch
from torch import Tensor

FIRST_STEP = 256
LEAST = 0.25
MOST_RISE = 1.1  # in one review, so that a sudden drop of the user's rate still counts
EARLY_CHANGE = 1.5  # in one review
FEW_WEIGHTS = 2**14  # so many may need their noise, to leave a plateau


def unscheduled(step: int) -> float:
    """The factor of the steps at a constant rate."""
    return max(LEAST, math.sqrt(FIRST_STEP / max(step, FIRST_STEP)))


def renewed(last: Tensor, last_rate: Tensor, rate: Tensor, step: int, interval: int) -> Tensor:
    """The factor after a review. A fall of the user's `rate` does its job, and takes it back."""
    least = unscheduled(step)
    decay = least / unscheduled(step - interval)
    rise = (last_rate / rate).nan_to_num_(1.0).clamp_max_(MOST_RISE)
    decayed = last * decay
    return rise.mul_(decayed).clamp_max_(1.0).maximum(decayed.clamp_(LEAST, least))


def early(last: Tensor, slopes: Tensor, entries: Tensor, new: Tensor) -> Tensor:
    """The factor after an early review: lower if the `new` tensors have overshot, and else higher.

    `slopes` are the gradient times the way from the average to the weights. So soon after the
    start, that way leads uphill only if the steps add more to the loss than they take off.
    """
    change = torch.where(slopes.mul(new).sum() > 0, last / EARLY_CHANGE, last * EARLY_CHANGE)
    least = (FEW_WEIGHTS / entries.mul(new).sum()).sqrt_().clamp_min_(LEAST)
    return torch.where(new, change.maximum(least).clamp_max_(1.0), last)
