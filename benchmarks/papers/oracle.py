"""Noise on a function's value, gradient and Hessian, drawn anew for each evaluation."""

import torch
from torch import Tensor


def noise(
    x: Tensor, generator: torch.Generator, value: float, gradient: float, hessian: float
) -> Tensor:
    """A term to add to a loss. The arguments are standard deviations; the Hessian's is diagonal.

    The optimizers replay the global generators within a step, so this needs its own.
    """
    draws = torch.randn(2 * len(x) + 1, generator=generator, dtype=x.dtype)
    zero = x - x.detach()
    slope, bend = draws[1:].chunk(2)
    return value * draws[0] + zero @ (gradient * slope + hessian / 2 * bend * zero)
