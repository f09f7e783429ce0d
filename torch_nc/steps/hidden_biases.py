"""Longer steps for the biases of a network with a single hidden layer.

They alone say where its units bend, and with few inputs they must travel further than the weights.
A deeper network can shift its features in other ways, and such steps often unsettle it.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

OVER_WEIGHTS = 3.0  # their least size, over that of the layer's weights
MOST_SIZE = 0.5  # about that of a unit's first sums


def least_sizes(shapes: Sequence[Sequence[int]], least: Tensor, gain: Tensor) -> Tensor:
    """The tensors' `least` sizes, with those biases' raised. `gain` is the first one."""
    matrices = [k for k, shape in enumerate(shapes) if len(shape) > 1]
    if len(matrices) != 2:
        return least
    hidden, head = matrices
    units, (outputs, inputs, *_) = shapes[hidden][0], shapes[head]
    # With as many outputs as units, the two layers' biases cannot be told apart.
    if inputs != units or outputs == units:
        return least
    size = (OVER_WEIGHTS * least[hidden] * gain[hidden]).clamp_max_(MOST_SIZE)
    pairs = zip(shapes, least, strict=True)
    return torch.stack([own.maximum(size) if tuple(s) == (units,) else own for s, own in pairs])
