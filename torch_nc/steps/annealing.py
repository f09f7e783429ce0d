"""Trades the length of steps for a slow momentum, where their noise holds the loss up.

Averaging takes the steps' noise out of the weights. But the weights have also adapted to that
noise, and the less noise the data have, the more that costs. A decay alone would slow the descent
as much as it gains, so the extrapolation keeps up the pace.

The noise of all weights adds up, and a large model can collapse under it within a few steps. So it
starts annealed, and earns longer steps while its first ones lead downhill.
"""

import torch
from torch import Tensor

FIRST_STEP = 256
LEAST = 0.25
MOST_RISE = 1.1  # in one review, so that a sudden drop of the user's rate still counts
EARLY_CHANGE = 1.5  # in one review
FEW_WEIGHTS = 2**15  # so many may need their noise, to leave a plateau
MOST_ASPECT = 16  # a layer's longer side over its shorter one


def unscheduled(age: Tensor) -> Tensor:
    """The factor of the steps at a constant rate."""
    return age.div(FIRST_STEP).rsqrt_().clamp_(LEAST, 1.0)


def renewed(last: Tensor, last_rate: Tensor, rate: Tensor, age: Tensor, interval: int) -> Tensor:
    """The factor after a review. A fall of the user's `rate` does its job, and takes it back."""
    least = unscheduled(age)
    decay = least / unscheduled(age - interval)
    rise = (last_rate / rate).nan_to_num_(1.0).clamp_max_(MOST_RISE)
    return rise.mul_(last).mul_(decay).clamp_max_(1.0).maximum(last.clamp_max(least))


def is_layer(aspect: Tensor, is_table: Tensor) -> Tensor:
    """An example meets little of a table or a grid, and an adapter moves few directions."""
    return (aspect <= MOST_ASPECT) & (is_table == 0)


def first(entries: Tensor, new: Tensor, layers: Tensor) -> Tensor:
    """That of the `new` matrices: the lower, the more `entries` their `layers` have in all."""
    factor = (FEW_WEIGHTS / entries.mul(new & layers).sum()).clamp_(LEAST, 1.0)
    return torch.where(new, factor, 1.0)


def adapt(factor: Tensor, least: Tensor, slopes: Tensor, due: Tensor | bool) -> None:
    """Lower the `factor` where that is `due` if the steps overshoot, and else raise it.

    `slopes` are the gradient times the way from the average to the weights. During a warm-up, that
    way leads uphill only if the steps' noise outweighs their progress.
    """
    factor.div_(torch.pow(EARLY_CHANGE, slopes.sum().sign_() * due))
    torch.maximum(factor.clamp_max_(1.0), least, out=factor)
