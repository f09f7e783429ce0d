"""The unconstrained CUTEst problems of S2MPJ (Gratton and Toint), as torch closures."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor


class Problem:
    """Gives autograd the problem's own value, gradient and Hessian."""

    def __init__(self, source: Any) -> None:
        self.source, self.name = source, source.name
        self.x = torch.tensor(source.x0, requires_grad=True)

    def reset(self) -> None:
        self.x.data = torch.tensor(self.source.x0)

    def loss(self) -> Tensor:
        return _Value.apply(self.x, self.source)


class _Value(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, source: Any) -> Tensor:
        ctx.save_for_backward(x)
        ctx.source = source
        return x.new_tensor(source.fun(x.detach().numpy()))

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor, None]:
        return seed * _Gradient.apply(*ctx.saved_tensors, ctx.source), None


class _Gradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, source: Any) -> Tensor:
        ctx.at, ctx.source, ctx.hessian = x.detach().numpy().copy(), source, None
        return x.new_tensor(source.grad(ctx.at))

    @staticmethod
    def backward(ctx: Any, vector: Tensor) -> tuple[Tensor, None]:
        if ctx.hessian is None:
            ctx.hessian = vector.new_tensor(ctx.source.hess(ctx.at))
        return ctx.hessian @ vector, None


def problems(max_size: int, max_seconds: float) -> Iterator[Problem]:
    """Those with at most `max_size` variables whose Hessian takes at most `max_seconds`."""
    from optiprofiler.problem_libs.s2mpj import s2mpj_load, s2mpj_select

    for name in s2mpj_select({"ptype": "u", "maxdim": max_size}):
        source = s2mpj_load(name)
        start = time.perf_counter()
        hessian = source.hess(source.x0)
        if time.perf_counter() - start <= max_seconds and np.isfinite(hessian).all():
            yield Problem(source)
