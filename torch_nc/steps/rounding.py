"""Shorter steps for a vector whose gradient is mere rounding error.

The loss does not depend on a bias that a normalisation takes out again. Steps of the usual length
would send it on a random walk, behind which BatchNorm's running means lag. A faint gradient that
is real keeps its direction, so the gain takes the cut back.
"""

from torch import Tensor

FAINT = 3e4  # times less sensitive than the usual matrix. Rounding in float32 is mostly over 1e6.
MOST_CUT = 256.0  # so that a gain can take it back within 100 steps


def cut(insensitivity: Tensor, is_vector: Tensor, sizes: Tensor) -> Tensor:
    """The divisor of each tensor's step, given the `sizes` of the latest gradient.

    Where that is zero, the tensor may just be seldom used.
    """
    return insensitivity.mul(is_vector.logical_and(sizes)).div_(FAINT).clamp_(1.0, MOST_CUT)
