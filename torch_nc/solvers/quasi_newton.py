"""An inverse Hessian that is dense while that fits a budget, and limited-memory beyond."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_nc.solvers.dense_inverse import DenseInverse
from torch_nc.solvers.kronecker import Kronecker
from torch_nc.solvers.limited_memory import LimitedMemory
from torch_nc.solvers.operators import read

DENSE_SIZE = 4096  # 128 MiB in float64, and 17 million multiplications to apply
PAIR_BUDGET = 2**23  # numbers in each half of a limited memory


def affordable_pairs(size: int, most: int) -> int:
    return max(min(most, PAIR_BUDGET // size), 10)


@dataclass(frozen=True)
class SecantFactors:
    """A Kronecker estimate of the inverse Hessian, up to scale, from the changes of the gradient.

    A limited memory corrects only a few directions of the matrix that it starts from.
    Starting from this one, not the identity, also evens out the rest.
    """

    kronecker: Kronecker
    shares: Tensor  # of the recent changes that fell on each tensor
    gains: Tensor

    @classmethod
    def of(cls, kronecker: Kronecker) -> "SecantFactors":
        return cls(kronecker, 0 * kronecker.scales, torch.ones_like(kronecker.scales))

    def __call__(self, vector: Tensor) -> Tensor:
        return self.kronecker(vector, self.gains)

    def observed(self, change: Tensor) -> tuple["SecantFactors", Tensor]:
        """The new estimate K, and y'Ky."""
        kronecker = self.kronecker.observed(change, newest=0.1)
        dots = kronecker.dots(kronecker(change), change)
        shares = 0.9 * self.shares + dots / dots.sum()
        sizes = shares.new_tensor(kronecker.sizes)
        gains = 1 / (shares / sizes * (sizes.sum() / shares.sum()) + 1e-6)
        return SecantFactors(kronecker, shares, gains), dots.dot(gains)


@dataclass(frozen=True)
class QuasiNewton:
    dense: DenseInverse | None = None
    limited: LimitedMemory | None = None
    factors: SecantFactors | None = None  # that the limited memory starts from

    @classmethod
    def identity(cls, like: Tensor, scale: float, dense_size: int) -> "QuasiNewton":
        if like.numel() <= dense_size:
            return cls(dense=DenseInverse.identity(like, scale))
        return cls(limited=LimitedMemory.identity(like, scale))

    def __call__(self, vector: Tensor) -> Tensor:
        if self.dense is not None:
            return self.dense(vector)
        assert self.limited is not None
        return self.limited(vector, self.factors)

    def densified(self) -> "QuasiNewton":
        """The same operator as a dense matrix, from a limited memory with factors."""
        assert self.limited is not None and self.factors is not None
        steps, changes = self.limited.pairs
        start = self.factors.kronecker.dense(self.factors.gains)
        dense = DenseInverse(start, self.limited.scale, steps[:0].clone(), steps[:0].clone())
        return QuasiNewton(dense).updated(steps, changes, len(steps))

    def updated(
        self, steps: Tensor, changes: Tensor, history: int, model: float | None = None
    ) -> "QuasiNewton":
        """After the pairs in these rows, each with s'y > 0. `model` is s'Bs for a single pair."""
        if (dense := self.dense) is not None:
            for step, change in zip(steps, changes, strict=True):
                dense = dense.updated(step, change, model)
            return replace(self, dense=dense)
        assert self.limited is not None
        change, factors = changes[-1], self.factors
        factors, square = factors.observed(change) if factors else (None, change.dot(change))
        sy, yy = read(steps[-1].dot(change), square)
        limited = self.limited.added(steps, changes, sy / yy if yy else self.limited.scale, history)
        return QuasiNewton(limited=limited, factors=factors)
