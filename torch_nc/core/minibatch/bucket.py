"""The parameters of a pack that have one shape, as stacks that one product serves."""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from torch_nc.solvers.blocks import row_blocks
from torch_nc.solvers.column_blocks import ColumnBlocks
from torch_nc.solvers.whitening import Factor

WORK, SPARE, EXTRA = range(3)  # a pack's scratch buffers


@dataclass(frozen=True)
class Bucket:
    """Parameters of one matrix shape. Each tensor here has one slice for each of them."""

    rows: int
    height: int  # of one slice of a stack, or else all rows
    own: slice  # the rows that this process holds
    chunk: int  # the most that any process holds
    scratch: list[Tensor]
    momentum: Tensor
    number: Tensor
    stretch: Tensor
    is_table: Tensor | None  # 0 or 1, shaped to weigh a factor; None if the shape rules it out
    is_constrained: Tensor  # likewise, and never None
    # A side has a dense factor or scales. A vector has only the scales of its rows.
    left: Factor | None
    right: Factor | None
    row_scales: Tensor | None
    column_scales: Tensor | None
    short: Factor | None  # the one that is orthogonalised
    orthogonalised_root: Tensor | None  # a batch of blocks, which steps use in place of its root
    inputs: list[Factor]  # those whose units may be the layer's inputs

    @property
    def columns(self) -> int:
        return self.scratch[WORK].shape[2]

    @property
    def factors(self) -> dict[Factor, int]:
        """The dense ones, each with the number of samples that one gradient gives it."""
        sides = (self.left, self.columns), (self.right, self.rows)
        return {factor: samples for factor, samples in sides if factor is not None}

    def unmixed(self, may_be_constrained: bool) -> list[Tensor]:
        """Flags of 0 or 1. Where any is set, the factors count only by their diagonals."""
        flags = self.is_table, self.is_constrained if may_be_constrained else None
        return [flag for flag in flags if flag is not None]

    def root(self, side: Factor | None, orthogonalised: bool = False) -> Tensor | None:
        """That of `left` or of `right`, as a batch of blocks."""
        if side is None:
            return None
        return self.orthogonalised_root if orthogonalised and side is self.short else side.batch

    @cached_property
    def row_views(self) -> list[Tensor]:
        """The left factor's blocks of each buffer, if this process has all rows."""
        assert self.left is not None
        return [row_blocks(stack, self.left.width) for stack in self.scratch]

    @cached_property
    def transposed_row_views(self) -> list[Tensor]:
        return [blocks.mT for blocks in self.row_views]

    @cached_property
    def column_blocks(self) -> ColumnBlocks:
        assert self.right is not None
        return ColumnBlocks(self.scratch, self.right.width)
