"""The L-BFGS inverse Hessian in compact form: four matrix-vector products and two small solves.

Byrd, Nocedal and Schnabel, "Representations of quasi-Newton matrices and their use in limited
memory methods". Memory: 2.5 vectors per pair.
"""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torch_nc.solvers.operators import Operator


@dataclass
class LimitedMemory:
    """An immutable operator. Adding pairs returns a new one and leaves this one valid."""

    pairs: Tensor  # (2, m, n): the steps s, then the gradient changes y, oldest first
    overlaps: Tensor  # the upper triangle of s_i'y_j
    scale: float  # of the identity that the pairs update
    # `pairs` is a window that slides along this buffer, so adding a pair copies only that pair.
    room: Tensor | None = field(default=None, metadata={"saved": False})
    offset: int = field(default=0, metadata={"saved": False})

    def __post_init__(self) -> None:
        if self.room is None:
            self._rehouse(0)

    @classmethod
    def identity(cls, like: Tensor, scale: float = 1.0) -> "LimitedMemory":
        return cls(like.new_empty(2, 0, like.numel()), like.new_empty(0, 0), scale)

    def __len__(self) -> int:
        return self.pairs.shape[1]

    def __call__(self, vector: Tensor, initial: Operator | None = None) -> Tensor:
        """`initial` takes the place of the identity."""
        initial = initial or (lambda vector: vector)
        if not len(self):
            return initial(vector) * self.scale
        steps, changes = self.pairs
        solve = torch.linalg.solve_triangular
        first = solve(self.overlaps, (steps @ vector)[:, None], upper=True)[:, 0]
        result = initial(torch.addmv(vector, changes.T, first, beta=self.scale, alpha=-self.scale))
        gap = self.overlaps.diagonal() * first - changes @ result
        return result.addmv_(steps.T, solve(self.overlaps.T, gap[:, None], upper=False)[:, 0])

    def added(self, steps: Tensor, changes: Tensor, scale: float, history: int) -> "LimitedMemory":
        """With these rows as the newest pairs, each with s'y > 0, and at most `history` in all."""
        steps, changes = steps[-history:], changes[-history:]
        fresh = len(steps)
        dropped = max(len(self) + fresh - history, 0)
        kept = len(self) - dropped
        new = replace(
            self, pairs=self.pairs[:, dropped:], scale=scale, offset=self.offset + dropped
        )
        assert new.room is not None
        if new.offset + kept + fresh > new.room.shape[1]:
            new._rehouse(fresh + history // 4)
        new.pairs = new.room[:, new.offset : new.offset + kept + fresh, : steps.shape[1]]
        new.pairs[0, kept:], new.pairs[1, kept:] = steps, changes
        new.overlaps = steps.new_zeros(kept + fresh, kept + fresh)
        new.overlaps[:kept, :kept] = self.overlaps[dropped:, dropped:]
        columns = (new.pairs[0] @ changes[0])[:, None] if fresh == 1 else new.pairs[0] @ changes.T
        new.overlaps[:, kept:] = columns
        new.overlaps.triu_()
        return new

    def _rehouse(self, spare: int) -> None:
        _, count, size = self.pairs.shape
        # BLAS rounds by alignment. Aligned rows make a resumed run match bit for bit.
        self.room = self.pairs.new_empty(2, count + spare, size + -size % 16)
        self.pairs = self.room[:, :count, :size].copy_(self.pairs)
        self.offset = 0
