"""A quick rise of the low first gain of trained weights, where the new task is far from the old.

No one first gain suits all published networks. But while steps are far too short, a new batch finds
the loss falling along their way as steeply as the old batches did.
"""

import torch
from torch import Tensor

from torch_nc.steps.relative_length import rising_pace

MOST = 2.0  # doublings in one review
FULL_PERSISTENCE = 0.5  # which this earns


def persistence(slopes: Tensor, past_slopes: Tensor, trained: Tensor) -> Tensor:
    """The share of the past slope that is left: 1 on a plane, 0 in noise or beyond the minimum.

    Both are along the way from the average to the weights. One tensor's is mostly noise, so all
    that are `trained` are judged together.
    """
    slope, past = (each.mul(trained).sum() for each in (slopes, past_slopes))
    return slope.clamp_max_(0.0).div_(past).nan_to_num_(0.0, 0.0, 0.0).clamp_(0.0, 1.0)


def raised(
    gain: Tensor, slopes: Tensor, past_slopes: Tensor, trained: Tensor, rate: Tensor
) -> Tensor:
    """The gains, with those of `trained` tensors that go downhill raised, at most to a new one's.

    The square leaves little of the persistence that chance gives.
    """
    share = persistence(slopes, past_slopes, trained).div_(FULL_PERSISTENCE).clamp_max_(1.0)
    doublings = rising_pace(rate).mul_(MOST * share.square_()).mul_(trained & (slopes < 0))
    return torch.maximum(gain, doublings.exp2_().mul_(gain).clamp_max_(1.0))
