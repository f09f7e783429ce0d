"""A dense inverse Hessian with self-scaled Broyden updates.

Al-Baali and Khalfan, "Wide interval for efficient self-scaling quasi-Newton algorithms".
Updates wait as a low-rank term and are folded in together, so most steps only read the matrix.
Memory: n^2 numbers, and as many again during a fold.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_nc.solvers.operators import read

PENDING_ROWS = 64


def _self_scaling(b: float, h: float, size: int) -> tuple[float, float]:
    """The divisor tau of the old matrix and the Broyden parameter phi; BFGS has (1, 1).

    With B the matrix and H its inverse, b = s'Bs / s'y and h = y'Hy / s'y.
    """
    shrink, a = min(1.0, 1 / b), b * h - 1
    if size < 2 or not 1e-10 < a < 1e10:
        return shrink, 1.0
    low = min(1.0, h * (1 - math.sqrt(a / (1 + a))))
    theta = max((low - 1) / a, min(1 / low, (1 - b) / b))
    sigma = 1 + theta * a
    root = sigma ** (1 / (1 - size))
    tau = min(shrink * root, sigma) if theta <= 0 else shrink * min(root, 1 / theta)
    return tau, (1 - theta) / sigma


@dataclass(frozen=True)
class DenseInverse:
    """The operator scale * matrix + left' right. No matrix stands for the identity."""

    matrix: Tensor | None
    scale: float
    left: Tensor
    right: Tensor

    @classmethod
    def identity(cls, like: Tensor, scale: float = 1.0) -> "DenseInverse":
        return cls(None, scale, like.new_empty(0, like.numel()), like.new_empty(0, like.numel()))

    def __call__(self, vector: Tensor) -> Tensor:
        base = vector if self.matrix is None else self.matrix @ vector
        return torch.addmv(base, self.left.T, self.right @ vector, beta=self.scale)

    def updated(self, step: Tensor, change: Tensor, model: float | None = None) -> "DenseInverse":
        """After the pair (s, y). `model` is s'Bs; without it, the update is plain BFGS."""
        image = self(change)
        sy, yhy = step.dot(change), image.dot(change)
        tau = phi = 1.0
        if model and min(numbers := read(sy, yhy)) > 0:
            tau, phi = _self_scaling(model / numbers[0], numbers[1] / numbers[0], len(step))
        # A pair that rounding has spoilt is masked, so that plain BFGS needs no host read.
        over_sy, over_yhy = torch.where((sy > 0) & (yhy > 0), 1 / torch.stack([sy, yhy]), 0.0)
        cross = over_sy * (-phi / tau)
        rows = [
            step * (over_sy * (1 - cross * yhy)) + image * cross,
            step * cross + image * (over_yhy * ((phi - 1) / tau)),
        ]
        left = torch.cat([self.left, step[None], image[None]])
        right = torch.cat([self.right / tau, torch.stack(rows)])
        if len(left) < min(PENDING_ROWS, len(step)):
            return DenseInverse(self.matrix, self.scale / tau, left, right)
        if self.matrix is None:
            matrix = left.T @ right
            matrix.diagonal().add_(self.scale / tau)
        else:
            matrix = torch.addmm(self.matrix, left.T, right, beta=self.scale / tau)
        return DenseInverse(matrix, 1.0, left[:0], right[:0])
