"""Damped inverses of second moments, scaled to a mean diagonal of one.

Routines that check for errors make the host wait for an accelerator, so only a CPU uses them.
"""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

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
    return damped_inverse_root(_damped(moment, damping), damping)


def damped_inverse_root(matrices: Tensor, damping: float) -> Tensor:
    """Of one matrix or a batch, whose eigenvalues are at least `damping`."""
    if not matrices.is_cpu:
        return newton_schulz(matrices, damping)
    values, vectors = torch.linalg.eigh(matrices)
    root: Tensor = (vectors * values.clamp_min(damping).rsqrt().unsqueeze(-2)) @ vectors.mT
    return root


def newton_schulz(matrix: Tensor, damping: float) -> Tensor:
    """The inverse root by products alone, of one matrix or a batch.

    The eigenvalues must be at least `damping`, and their mean not far above one.
    """
    size = matrix.shape[-1]
    top = torch.linalg.matrix_norm(matrix, keepdim=True).view(-1, 1, 1)
    identity = matrix.new_ones(size).diag()
    root = matrix.reshape(-1, size, size) / top
    result = identity.expand_as(root)
    with exact_products():
        # Each pass multiplies the small eigenvalues by 2.25, and then convergence is quadratic.
        for _ in range(math.ceil(math.log(size / damping + 1, 2.25)) + 4):
            factor = torch.baddbmm(identity, result, root, beta=1.5, alpha=-0.5)
            root, result = root.bmm(factor), factor.bmm(result)
    return torch.mul(result, top.rsqrt()).view_as(matrix)


def exact_products() -> AbstractContextManager[None]:
    """Suspend TF32 and its like, whose rounding makes a moment of low rank indefinite."""
    try:
        found = torch.get_float32_matmul_precision()
    except RuntimeError:  # set for one backend alone, as torch 2.9 and later allow
        return _exact_backends()
    return nullcontext() if found == "highest" else _highest_precision(found)


@contextmanager
def _exact_backends() -> Iterator[None]:
    backends: list[Any] = [torch.backends.cuda.matmul, vars(torch.backends)["mkldnn"].matmul]
    settings = [backend.fp32_precision for backend in backends]
    try:
        for backend in backends:
            backend.fp32_precision = "ieee"
        yield
    finally:
        for backend, setting in zip(backends, settings, strict=True):
            backend.fp32_precision = setting


@contextmanager
def _highest_precision(found: str) -> Iterator[None]:
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(found)
