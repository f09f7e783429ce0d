"""Shorter steps for a network that amplifies changes of its hidden weights.

Among ReLU or tanh layers, a given fraction of any matrix mostly moves the loss about as much as
that fraction of the head does. Units that oscillate or have narrow peaks multiply the effect, so a
usual step leaves the range in which the gradient holds. Only a narrow head can be told by its
shape.
"""

import math

import torch
from torch import Tensor

USUAL = 1.3  # the hidden matrices' sensitivity over the head's, up to which nothing is cut
LEAST_FACTOR = 0.5


def factors(insensitivity: Tensor, growth: Tensor, is_head: Tensor, is_wide: Tensor) -> Tensor:
    """Of each tensor's step. `growth` is a tensor's true size over that in its `insensitivity`.

    The most sensitive head is compared with the least sensitive wide matrix, since raw inputs make
    one layer sensitive too. Without a wide matrix it is compared with the usual one.
    """
    head = torch.where(is_head, insensitivity / growth.clamp_min(1.0), math.inf).min()
    hidden = torch.where(is_wide, insensitivity, -math.inf).max().nan_to_num_(neginf=1.0)
    factor = hidden.mul_(USUAL).div_(head.nan_to_num_(posinf=0.0)).square_()
    return torch.where(is_head, 1.0, factor.nan_to_num_(1.0).clamp_(LEAST_FACTOR, 1.0))
