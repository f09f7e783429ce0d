"""Takes back part of the growth that noisy steps give a matrix, and of a large random start.

Where the loss is flat, nothing undoes such steps. They pile up as weights that fit nothing, which
spoil the predictions for new examples and, as steps grow with the weights, lengthen the next ones.
A large start, such as `nn.Embedding`'s, is a pile of such weights from the outset.
"""

import torch
from torch import Tensor

from torch_nc.steps.relative_length import CHANCE_GAIN

MOST_COST = 0.01  # of what the steps take off the loss


def rate(
    fraction: Tensor, growth: Tensor, kept: Tensor, gain: Tensor, cancellation: Tensor
) -> Tensor:
    """Of its weights, what a matrix loses in a step of this `fraction` of its size.

    It is of second order, like the growth in a random walk, so it fades faster than the steps do.
    A matrix loses nothing if it is going downhill, is in a valley, or has had no `growth` beyond
    the share of its start that is `kept`. The less is kept, the faster the rest goes.
    """
    piling = cancellation.sub(1).mul_(fraction).square_().mul_(gain <= CHANCE_GAIN)
    return piling.addcdiv_(piling, growth, value=-1).div_(kept)


def steepness(slopes: Tensor, out: Tensor | None = None) -> Tensor:
    """Of the loss along each matrix's own weights, from the `slopes` along those of its rows.

    They have the shape (matrices, rows, 1). On the floor of a narrow valley their sum has either
    sign, and is now and then near zero by chance. A move would still climb the wall.
    """
    chance = torch.linalg.vector_norm(slopes, dim=1, keepdim=True)
    return torch.maximum(slopes.sum(1, keepdim=True).abs_(), chance, out=out)


def share(rate: Tensor, steepness: Tensor, descent: Tensor, steps: int) -> Tensor:
    """What it loses in so many `steps`: next to nothing, where the loss needs the weights.

    A step takes about `descent` off the loss.
    """
    most = descent.mul(MOST_COST * steps).div_(steepness.clamp_min(1e-30)).clamp_min_(0.0)
    return rate.mul(-steps).expm1_().neg_().clamp_max_(most)
