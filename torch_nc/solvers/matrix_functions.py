"""Damped inverses of second moments, scaled to a mean diagonal of one.

Routines that check for errors make the host wait for an accelerator, so only a CPU uses them.
"""

import math

import torch
from torch import Tensor


def divided(tensor: Tensor, size: Tensor) -> Tensor:
    """Where `size` is zero so is `tensor`, and so is the result."""
    return tensor / size.clamp_min(torch.finfo(tensor.dtype).tiny)


def flushed(tensor: Tensor) -> Tensor:
    """Averages of dead units decay into subnormal numbers, on which many CPUs crawl."""
    return torch.nn.functional.hardshrink(tensor, 1e4 * torch.finfo(tensor.dtype).tiny)


def _damped(moment: Tensor, damping: float) -> Tensor:
    matrix = divided(flushed(moment), moment.diagonal(dim1=-2, dim2=-1).mean())
    matrix.diagonal(dim1=-2, dim2=-1).add_(damping)
    return matrix


def inverse(moments: Tensor, damping: float) -> Tensor:
    """Of a batch of diagonal blocks, which share one scale."""
    matrices = _damped(moments, damping)
    if not moments.is_cpu:
        result: Tensor = torch.linalg.inv_ex(matrices).inverse
        return result.contiguous()
    return torch.cholesky_inverse(torch.linalg.cholesky_ex(matrices).L).contiguous()


def inverse_root(moment: Tensor, damping: float) -> Tensor:
    matrix = _damped(moment, damping)
    if not moment.is_cpu:
        return newton_schulz(matrix, damping)
    values, vectors = torch.linalg.eigh(matrix)
    return torch.mm(vectors * values.clamp_min(damping).rsqrt(), vectors.T)


def newton_schulz(matrix: Tensor, damping: float) -> Tensor:
    """The inverse root by products alone, for eigenvalues from `damping` to size + `damping`."""
    top = len(matrix) + damping
    root, result = matrix / top, torch.ones_like(matrix[0]).diag()
    # Each pass multiplies the small eigenvalues by 2.25, and then convergence is quadratic.
    for _ in range(math.ceil(math.log(top / damping, 2.25)) + 4):
        factor = result @ root * -0.5
        factor.diagonal().add_(1.5)
        root, result = root @ factor, factor @ result
    return result / math.sqrt(top)
