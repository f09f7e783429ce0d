"""The parameters of a pack that have one shape, as stacks that one product serves."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from torch_nc.solvers.blocks import column_blocks, padded_blocks, row_blocks
from torch_nc.solvers.whitening import Factor


class ColumnViews(NamedTuple):
    """A stack's memory, in the forms that a product with blocks of columns needs."""

    blocks: Tensor  # as they lie in the matrices
    gathered: Tensor  # of the same shape, but one block after another
    batch: Tensor  # that as one batch

    @classmethod
    def of(cls, stack: Tensor, width: int) -> "ColumnViews":
        blocks = column_blocks(stack, width)
        gathered = stack.view(blocks.shape)
        return cls(blocks, gathered, gathered.flatten(0, 1))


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
    orthogonalised_root: Tensor | None  # a batch of blocks, which steps use in place of its root

    @property
    def factors(self) -> dict[Factor, int]:
        """The dense ones, each with the number of samples that one gradient gives it."""
        sides = (self.left, self.work.shape[2]), (self.right, self.rows)
        return {factor: samples for factor, samples in sides if factor is not None}

    def root(self, side: Factor | None, orthogonalised: bool = False) -> Tensor | None:
        """That of `left` or of `right`, as a batch of blocks."""
        if side is None:
            return None
        return self.orthogonalised_root if orthogonalised and side is self.short else side.batch

    def column_batch(self, spare: bool = False) -> Tensor:
        """The right factor's blocks of `work` or of `spare` as one batch, which may be a copy."""
        assert self.right is not None
        if self.is_padded:
            return padded_blocks(self.spare if spare else self.work, self.right.width)
        views = self.column_views[spare]
        return views.batch if views.blocks.shape[1] == 1 else views.blocks.flatten(0, 1)

    @cached_property
    def is_padded(self) -> bool:
        """Whether the right factor's last block reaches past the columns."""
        return self.right is not None and self.work.shape[2] % self.right.width > 0

    @cached_property
    def row_views(self) -> tuple[Tensor, Tensor]:
        """The left factor's blocks of `work` and of `spare`, if this process has all rows."""
        assert self.left is not None
        return row_blocks(self.work, self.left.width), row_blocks(self.spare, self.left.width)

    @cached_property
    def column_views(self) -> tuple[ColumnViews, ColumnViews]:
        """The right factor's blocks of `work` and of `spare`, unless they are padded."""
        assert self.right is not None
        width = self.right.width
        return ColumnViews.of(self.work, width), ColumnViews.of(self.spare, width)
