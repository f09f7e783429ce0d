"""A step in the norms of a matrix's rows, which a Kronecker preconditioner cannot size.

It gives all rows the same input moments. But a unit that saturates has a gradient only where its
sum is near zero, so its own weights are the flattest direction, and a gate sharpens very slowly.
"""

import torch
from torch import Tensor

SPEED = 0.08  # of a usual row's norm, against the step's fraction of the weights
MOST = 4.0  # times the usual row's change


def shrinkage(slopes: Tensor) -> Tensor:
    """How much each row shrinks, from the loss's `slopes` in the logarithms of their norms.

    Both have the shape (matrices, rows, 1). Every row goes downhill, but the changes add up to
    zero: growth of a whole matrix lowers the loss at once, and ends in a worse model.
    """
    usual = torch.linalg.vector_norm(slopes, dim=1, keepdim=True) / slopes.shape[1] ** 0.5
    changes = slopes.div(usual).nan_to_num_(0.0, 0.0, 0.0).clamp_(-MOST, MOST)
    sizes = changes.abs()
    excess = changes.sum(1, keepdim=True).div_(sizes.sum(1, keepdim=True)).nan_to_num_(0.0)
    return changes.addcmul_(sizes, excess, value=-1)
