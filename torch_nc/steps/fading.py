"""Lets a step fade with its momentum, once the gradient has all but vanished.

A step's length is set at reviews, and an old run has few. After a loss term is switched off, or a
class is learnt by heart, a tensor would run on along its last direction for dozens of full steps.
"""

from torch import Tensor

SHARE = 0.25  # of the whitened momentum's norm at a review: below it, steps are in proportion
FALL = 0.7  # of that floor in a review, or a lasting drop of the gradients would stop the run


def floor(last: Tensor, norms: Tensor) -> Tensor:
    return norms.mul(SHARE).maximum(last * FALL)


def faded(rates: Tensor, norms: Tensor, floors: Tensor) -> Tensor:
    return norms.div(floors).mul_(rates).fmin(rates)  # which passes over the NaN of a zero floor
