"""Dense factors that whiten a matrix's rows and its columns.

Everything here works on a stack of equal matrices, of shape (count, rows, columns). A factor has
the shape (count, blocks, width, width); only the right one has more than one block.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import torch
from torch import Tensor

from torch_nc.solvers.matrix_functions import damped_inverse_root

SMALL_SIDE = 256  # up to here a side is always dense
BLOCK = 64
DAMPING = 0.01  # of each diagonal entry
FLOOR = 1e-6  # of their mean
# A unit with no gradient at all is rare, not small. It counts as this share of a usual one, or its
# next gradient would take the whole step.
ABSENT = 0.3
SMALL_INPUTS = 1e-4, 0.03  # the shares between which a column's steps grow as it shrinks
INPUT_POWER = 0.15


@dataclass(frozen=True)
class Factor:
    """One side's second moments, and their inverse square root as it was last computed."""

    moments: Tensor
    root: Tensor

    @cached_property
    def batch(self) -> Tensor:
        """The roots, as one batch of matrices."""
        return self.root.flatten(0, 1)

    @cached_property
    def identity(self) -> Tensor:
        return self.root.new_ones(self.root.shape[-1]).diag()

    @cached_property
    def _moment_batch(self) -> Tensor:
        return self.moments.flatten(0, 1)

    def observe(self, samples: Tensor, weight: Tensor) -> None:
        """Take in the rows of `samples`. Only their direction counts."""
        size = torch.linalg.vector_norm(samples, dim=(1, 2), keepdim=True)
        blocks = samples / size.clamp_min_(1e-15)
        if (count := self.moments.shape[1]) > 1:
            blocks = column_blocks(blocks, count).flatten(0, 1)
        # Few samples need a longer window, or the moment would not have full rank.
        aspect = min(1.0, 2.5 * samples.shape[1] / self.moments.shape[2])
        moments = blocks.mT.bmm(blocks)
        squares = moments.diagonal(dim1=1, dim2=2)
        _fill_absent(squares if count == 1 else torch.unflatten(squares, 0, (-1, count)))
        self._moment_batch.lerp_(moments, weight if aspect == 1 else weight * aspect)


def _fill_absent(squares: Tensor) -> None:
    """The usual unit is a geometric mean, so that a few in large units do not drown the rest."""
    present, units = squares.sign(), tuple(range(1, squares.ndim))
    usual = present.xlogy(squares).sum(units, keepdim=True).div_(present.sum(units, keepdim=True))
    squares.addcmul_(squares == 0, usual.exp_().nan_to_num_(0.0), value=ABSENT)


def damped(moments: Tensor) -> Tensor:
    """A factor's moments with a mean diagonal of one, plus the damping."""
    size = moments.diagonal(dim1=2, dim2=3).mean((1, 2)).clamp_min_(1e-15)
    matrices = moments / size.view(-1, 1, 1, 1)
    matrices.diagonal(dim1=2, dim2=3).mul_(1 + DAMPING).add_(FLOOR)
    return matrices


def inverse_root(matrices: Tensor) -> Tensor:
    """Of a batch of damped moments: that of their correlations, between two diagonal scalings.

    Unlike the true root, this is accurate in float32 whatever the units of the rows.
    """
    scales = matrices.diagonal(dim1=1, dim2=2).rsqrt()
    scales = scales[:, None] * scales[:, :, None]
    return damped_inverse_root(matrices * scales, DAMPING / 2).mul_(scales.sqrt_())


def input_weights(matrices: Tensor) -> Tensor:
    """For the roots of a batch of damped moments of columns.

    A column with small gradients has small inputs, and needs large weights to matter.
    """
    weights = matrices.diagonal(dim1=1, dim2=2).clamp(*SMALL_INPUTS).pow_(-INPUT_POWER)
    return weights[:, None] * weights[:, :, None]


def factor_widths(rows: int, columns: int, limit: int) -> tuple[int, int]:
    """The widths of the left factor and of the right one's blocks. 1 stands for no factor.

    The shorter side is dense. A long side of rows, such as a vocabulary, has no factor, and a long
    side of columns has blocks. So the factors cost a bounded multiple of the matrix itself.
    """
    if columns == 1:
        return 1, 1
    left = rows if rows <= limit and (rows <= SMALL_SIDE or rows < columns) else 1
    widest = min(limit, columns if columns <= max(SMALL_SIDE, rows) else min(BLOCK, rows))
    return left, next((width for width in range(widest, 1, -1) if columns % width == 0), 1)


def shorter_side(rows: int, columns: int, limit: int) -> Literal["left", "right"] | None:
    """The one that is orthogonalised, if it has a dense factor."""
    if not 1 < min(rows, columns) <= limit:
        return None
    return "left" if rows < columns else "right"


def column_blocks(matrices: Tensor, count: int) -> Tensor:
    """A view of shape (matrices, `count`, rows, width)."""
    return torch.unflatten(matrices, 2, (count, -1)).transpose(1, 2)
