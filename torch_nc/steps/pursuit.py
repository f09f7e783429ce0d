"""A move along the plain momentum, for a direction that dominates the gradient and is far to go.

Whitening and orthogonalising both take such a direction for a steep wall, and leave it next to
nothing of a step. If a whole matrix must shift, the steps then only scatter it.

The move repeats what the recent way has gained, as a new batch finds it. So it grows while the
slope lasts, and ends once the minimum is passed. Noise leaves little momentum to move along.
"""

from torch import Tensor

from torch_nc.steps.relative_length import rising_pace

SPEED = 6.0  # against that of the average
MOST = 2.0  # times the lack
STRETCH_POWER = 4


def length(slope: Tensor, lack: Tensor, stretch: Tensor, rate: Tensor, newest: float) -> Tensor:
    """Of each step's pursuit, if the momentum is as large as a gradient.

    `slope` is how far up the gradient the weights are from their average, in which they count by
    `newest`. `lack` is the step's length, less how far it goes along the momentum. A `stretch`
    tells of inputs in unequal units, of which the momentum shows only the largest.
    """
    wanted = rising_pace(rate).mul_(slope).mul_(-SPEED / MOST * newest)
    # A skipped step lacks nothing, and its slope may have overflowed.
    return wanted.div_(stretch.pow(STRETCH_POWER)).fmin(lack).clamp_min_(0.0).mul_(MOST)
