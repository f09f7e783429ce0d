"""Shrinks a matrix whose start is too large for its inputs or its targets.

Whitened steps hardly change a matrix's norm. They would tame a large output by switching units off,
and leave saturated ones as they are. Only the gradient's sign counts, so no unit of the loss does.
"""

import torch
from torch import Tensor

from torch_nc.steps.balance import LEAST_BALANCE
from torch_nc.steps.relative_length import FULL_RATE

LAST_STEP = 256  # or a loss that always favours smaller weights would end the steps
NEWEST = 1 / 6  # the weight of the latest review in the excess
CHANCE = 0.35  # an excess up to this is put down to noise
FLAT = 0.002  # of the slope in a random direction
SATURATING = 10.0  # sums of this size are far outside the range where a unit responds
RESPONSIVE = 0.02, 3.0  # the size of sums within it; a normalisation's slope shows less
LEAST_GAIN = 0.8  # a matrix with a lower first gain is trained, or holds points or a table
SPEED = 0.5  # against the step's fraction of the weights
MOST = 0.5  # of the weights at once
OUTGROWN = 3.0  # times its least size: a matrix that has grown so much did not start too large
SLACK = 1.5  # so far the weights shrink before their steps do


def is_saturated(slope: Tensor, chance: Tensor, bias_norms: Tensor) -> Tensor:
    """Whether a layer's sums are large, but only small ones pass a gradient back.

    Over the norm of its bias's gradient, `chance` is the size of all its sums, and `slope` that of
    the ones that respond. They lie on both sides of zero, so the slope's sign says nothing.
    """
    responding = slope.abs().div_(bias_norms)
    return (responding.clamp(*RESPONSIVE) == responding) & (chance > SATURATING * bias_norms)


def observe(excess: Tensor, slope: Tensor, chance: Tensor, bias_norms: Tensor) -> None:
    """Renew `excess`, the running mean of the sign of `slope`: the gradient times the weights.

    Against what `chance` would give, a layer before a normalisation has next to no such slope.
    The normalisation's epsilon would decide its sign. A saturated layer's counts as positive.
    """
    slope = torch.where(is_saturated(slope, chance, bias_norms), chance, slope)
    excess.lerp_(slope.sub(chance, alpha=FLAT).sign_(), NEWEST)


def spare(
    excess: Tensor, insensitivity: Tensor, growth: Tensor, is_vector: Tensor, is_large_head: Tensor
) -> None:
    """Hold at `CHANCE` the `excess` of vectors, and of matrices that weigh little or have grown.

    A branch whose use shows only later, such as a table of positions, is noise at first. The loss
    would have it shrink to nothing, and it could not grow back. A large head has a floor.
    """
    spared = insensitivity.gt(1.0).logical_or_(growth > OUTGROWN)
    spared.masked_fill_(is_large_head, False).logical_or_(is_vector)
    torch.where(spared, excess.clamp_max(CHANCE), excess, out=excess)


def may_contract(first_gain: Tensor, is_large_head: Tensor) -> Tensor:
    return first_gain.gt(LEAST_GAIN).logical_or_(is_large_head)


def share(
    excess: Tensor, rate: Tensor, allowed: Tensor, balance: Tensor, fraction: float
) -> Tensor:
    """What a matrix loses of its weights, during steps whose fractions add up to `fraction`.

    Frequencies, whose `balance` is below the usual least, bear as little of this as of a step.
    """
    pace = rate.clamp_max(FULL_RATE).mul_(allowed)
    pace.mul_(balance.clamp_max(LEAST_BALANCE))
    speed = SPEED * fraction / (1 - CHANCE) / FULL_RATE / LEAST_BALANCE
    return excess.sub(CHANCE).mul_(pace).mul_(speed).clamp_(0.0, MOST)


def share_of_bias(lost: Tensor, chance: Tensor, bias_norms: Tensor) -> Tensor:
    """What a bias loses, where its matrix has `lost` so much: the same, once its sums are below 1.

    Left behind, it would offset a small output. Where the inputs are large, it was right as it is.
    """
    return lost * (chance < bias_norms)


def shrink_sizes(size: Tensor, least: Tensor, lost: Tensor) -> None:
    """Those that set the steps, in place.

    At first most matrices gain a little from shrinking, and then need their steps to grow back.
    """
    size.addcmul_(size, lost, value=-1)
    least.clamp_max_((SLACK * size).maximum(least.addcmul(least, lost, value=-1)))
