"""An inverse Hessian that is dense while that fits a budget, and limited-memory beyond."""

from dataclasses import dataclass, replace

from torch import Tensor

from torch_nc.solvers.dense_inverse import DenseInverse
from torch_nc.solvers.limited_memory import LimitedMemory
from torch_nc.solvers.operators import read

DENSE_SIZE = 4096  # 128 MiB in float64, and 17 million multiplications to apply
PAIR_BUDGET = 2**23  # numbers in each half of a limited memory


def affordable_pairs(size: int, most: int) -> int:
    return max(min(most, PAIR_BUDGET // size), 10)


@dataclass(frozen=True)
class QuasiNewton:
    dense: DenseInverse | None = None
    limited: LimitedMemory | None = None

    @classmethod
    def identity(cls, like: Tensor, scale: float, dense_size: int) -> "QuasiNewton":
        if like.numel() <= dense_size:
            return cls(dense=DenseInverse.identity(like, scale))
        return cls(limited=LimitedMemory.identity(like, scale))

    def __call__(self, vector: Tensor) -> Tensor:
        operator = self.limited if self.dense is None else self.dense
        assert operator is not None
        return operator(vector)

    def updated(
        self, steps: Tensor, changes: Tensor, history: int, model: float | None = None
    ) -> "QuasiNewton":
        """After the pairs in these rows, each with s'y > 0. `model` is s'Bs for a single pair."""
        if (dense := self.dense) is not None:
            for step, change in zip(steps, changes, strict=True):
                dense = dense.updated(step, change, model)
            return replace(self, dense=dense)
        assert self.limited is not None
        sy, yy = read(steps[-1].dot(changes[-1]), changes[-1].dot(changes[-1]))
        scale = sy / yy if yy else self.limited.scale
        return replace(self, limited=self.limited.added(steps, changes, scale, history))
