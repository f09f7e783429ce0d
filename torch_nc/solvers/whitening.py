"""Dense factors that remove the correlation among a matrix's rows and among its columns.

Everything here works on a stack of equal matrices, of shape (count, rows, columns). A factor has
the shape (count, blocks, width, width); only the right one has more than one block.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

SMALL_SIDE = 256  # up to here a side is always dense
BLOCK = 64
DAMPING = 0.01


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
    def _moment_batch(self) -> Tensor:
        return self.moments.flatten(0, 1)

    def observe(self, samples: Tensor, weight: Tensor) -> None:
        """Take in the rows of `samples`. Only their direction counts."""
        size = torch.linalg.vector_norm(samples, dim=(1, 2), keepdim=True)
        blocks = samples / size.clamp_min_(1e-15)
        if (count := self.moments.shape[1]) > 1:
            blocks = _blocks(blocks, count).flatten(0, 1)
        # Few samples need a longer window, or the moment would not have full rank.
        aspect = min(1.0, 2.5 * samples.shape[1] / self.moments.shape[2])
        self._moment_batch.lerp_(blocks.mT.bmm(blocks), weight if aspect == 1 else weight * aspect)

    def damped(self) -> Tensor:
        """The moments with a mean diagonal of one, plus the damping."""
        size = self.moments.diagonal(dim1=2, dim2=3).mean((1, 2)).clamp_min_(1e-15)
        # Entries of dead units decay into subnormal numbers, on which many CPUs crawl.
        self.moments.copy_(torch.nn.functional.hardshrink(self.moments, 1e-18))
        matrices = self.moments / size.view(-1, 1, 1, 1)
        matrices.diagonal(dim1=2, dim2=3).add_(DAMPING)
        return matrices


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


def _blocks(matrices: Tensor, count: int) -> Tensor:
    return torch.unflatten(matrices, 2, (count, -1)).transpose(1, 2)


def times_right(matrices: Tensor, root: Tensor, out: Tensor) -> None:
    """`root` is a right factor's `batch`."""
    if root.shape[0] == matrices.shape[0]:
        torch.bmm(matrices, root, out=out)
    else:
        count = len(root) // len(matrices)
        _blocks(out, count).copy_(_blocks(matrices, count) @ root.unflatten(0, (-1, count)))
