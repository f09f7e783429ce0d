"""A step in the norms of a matrix's long rows, which a Kronecker preconditioner cannot size.

It gives all rows the same input moments. But a unit that saturates has a gradient only where its
sum is near zero, so its own weights are the flattest direction, and a gate sharpens very slowly.
For any other unit they are among the steepest, and such a step would only shake the fit.
"""

import torch
from torch import Tensor

SPEED = 0.16  # of a row's excess over the mean norm, against the step's fraction of the weights
MOST = 4.0  # times the usual row's slope


def shrinkage(slopes: Tensor, norms: Tensor) -> Tensor:
    """How much each row shrinks, from the loss's `slopes` in the logarithms of their `norms`.

    All have the shape (matrices, rows, 1). Every row is drawn downhill, by pulls that add up to
    zero: growth of a whole matrix lowers the loss at once, and ends in a worse model. A pull acts
    only on the row's excess over the mean norm, which singles out units that saturate.
    """
    usual = torch.linalg.vector_norm(slopes, dim=1, keepdim=True) / slopes.shape[1] ** 0.5
    pulls = slopes.div(usual).clamp_(-MOST, MOST)
    sizes = pulls.abs()
    imbalance = pulls.sum(1, keepdim=True).div_(sizes.sum(1, keepdim=True))
    pulls.addcmul_(sizes, imbalance, value=-1)
    spared = norms.mean(1, keepdim=True).div(norms).clamp_max_(1.0)
    return pulls.addcmul_(pulls, spared, value=-1).nan_to_num_(0.0)
