"""The parameters of a pack that have one shape, as stacks that one product serves."""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from torch_nc.solvers.whitening import Factor, column_blocks


@dataclass(frozen=True)
class Bucket:
    """Parameters of one matrix shape. Each tensor here has one slice for each of them."""

    rows: int
    own: slice  # the rows that this process holds
    chunk: int  # the most that any process holds
    work: Tensor
    spare: Tensor
    momentum: Tensor
    number: Tensor
    # A side has a dense factor or scales. A vector has only the scales of its rows.
    left: Factor | None
    right: Factor | None
    row_scales: Tensor | None
    column_scales: Tensor | None
    short: Factor | None  # that of the shorter side
    orthogonalised_root: Tensor | None  # which steps use in place of its root

    @cached_property
    def roots(self) -> tuple[Tensor | None, Tensor | None]:
        """The left and right ones, as they multiply this process's rows."""
        left = None if self.left is None else self.left.batch[:, self.own]
        return left, None if self.right is None else self.right.batch

    @cached_property
    def blocks(self) -> tuple[Tensor, Tensor, Tensor] | None:
        """If the right factor has several blocks: those of `work`, of its root and of `spare`."""
        if self.right is None or (count := self.right.root.shape[1]) == 1:
            return None
        return column_blocks(self.work, count), self.right.root, column_blocks(self.spare, count)

    @cached_property
    def step_roots(self) -> tuple[Tensor | None, Tensor | None]:
        (left, right), root = self.roots, self.orthogonalised_root
        if root is None:
            return left, right
        return (root[:, self.own], right) if self.short is self.left else (left, root)
