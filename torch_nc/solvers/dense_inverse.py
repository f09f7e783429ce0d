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


def _correction(
    step: Tensor, change: Tensor, image: Tensor, tau: float, phi: float
) -> tuple[Tensor, Tensor]:
    """Two rows each, a and b, such that the update is H / tau + a'b. `image` is Hy."""
    rows = torch.stack([step, image])
    dots = rows @ change
    # A pair that rounding has spoilt is masked, so that plain BFGS needs no host read.
    over_sy, over_yhy = torch.where((dots > 0).all(), 1 / dots, 0.0)
    cross = over_sy * (-phi / tau)
    weights = [over_sy * (1 - cross * dots[1]), cross, cross, over_yhy * ((phi - 1) / tau)]
    return rows, torch.stack(weights).view(2, 2) @ rows


@dataclass(frozen=True)
class DenseInverse:
    """The operator scale * matrix + left' right."""

    matrix: Tensor
    scale: float
    left: Tensor
    right: Tensor

    @classmethod
    def of(cls, matrix: Tensor, scale: float = 1.0) -> "DenseInverse":
        return cls(
            matrix, scale, matrix.new_empty(0, len(matrix)), matrix.new_empty(0, len(matrix))
        )

    def __call__(self, vector: Tensor) -> Tensor:
        return torch.addmv(self.matrix @ vector, self.left.T, self.right @ vector, beta=self.scale)

    def with_pairs(self, steps: Tensor, changes: Tensor) -> "DenseInverse":
        """After a BFGS update for each row. One pass over the matrix serves them all."""
        images = torch.addmm(
            changes @ self.matrix.T, changes @ self.right.T, self.left, beta=self.scale
        )
        left, right = [self.left], [self.right]
        for step, change, image in zip(steps, changes, images, strict=True):
            rows, columns = _correction(step, change, image, 1.0, 1.0)
            left.append(rows)
            right.append(columns)
            images.addmm_(changes @ columns.T, rows)
        return self._with(1.0, torch.cat(left), torch.cat(right))

    def scaled_update(
        self, step: Tensor, before: Tensor, after: Tensor, image: Tensor, model: float
    ) -> tuple["DenseInverse", Tensor]:
        """After a step between two gradients; also returns the new image of the second.

        `image` is that of the first gradient, and `model` is s'Bs.
        """
        change, ahead = after - before, self(after)
        image = ahead - image
        sy, yhy = read(step.dot(change), image.dot(change))
        if min(sy, yhy) <= 0:
            return self, ahead
        tau, phi = _self_scaling(model / sy, yhy / sy, len(step))
        rows, columns = _correction(step, change, image, tau, phi)
        left, right = torch.cat([self.left, rows]), torch.cat([self.right, columns * tau])
        return self._with(tau, left, right.div_(tau)), ahead.addmv_(
            rows.T, columns @ after, beta=1 / tau
        )

    def _with(self, tau: float, left: Tensor, right: Tensor) -> "DenseInverse":
        if len(left) < min(PENDING_ROWS, len(self.matrix)):
            return DenseInverse(self.matrix, self.scale / tau, left, right)
        return self.of(torch.addmm(self.matrix, left.T, right, beta=self.scale / tau))
