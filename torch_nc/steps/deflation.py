"""Takes back part of the growth that noisy steps give a matrix.

Where the loss is flat, nothing undoes such steps. They pile up as weights that fit nothing, which
spoil the predictions for new examples and, as steps grow with the weights, lengthen the next ones.
"""

from torch import Tensor

from torch_nc.steps.relative_length import CHANCE_GAIN

STRENGTH = 0.5
CANCELLING, PILING = 0.22, 0.35  # the agreements at which no steps pile up, and at which all do


def share(fraction: Tensor, growth: Tensor, gain: Tensor, agreement: Tensor, steps: int) -> Tensor:
    """Of its weights, what a matrix loses in so many `steps` of this `fraction` of its size.

    It is of second order, like the growth in a random walk, so it fades faster than the steps do.
    A matrix loses nothing if it has had no `growth`, is going downhill, or has steps that cancel.
    """
    piling = agreement.sub(CANCELLING).div_(PILING - CANCELLING).clamp_(0.0, 1.0)
    rate = piling.mul_(gain <= CHANCE_GAIN).mul_(fraction.square()).mul_(growth - 1).div_(growth)
    return rate.mul_(-STRENGTH * steps).expm1_().neg_()
