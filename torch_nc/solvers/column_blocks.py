"""Products of stacks of matrices with block-diagonal factors on the right.

Blocks of columns form a batch where they lie only if they are evenly spaced: those of one matrix,
or the same block of all matrices. So a product takes either several batches or two copies.
"""

from math import ceil

import torch
from torch import Tensor

LARGE = 2**17  # entries of a matrix, from which a CPU loses more by copies than by more operations


class ColumnBlocks:
    """For a few `stacks` of one shape, which the products name by their positions.

    A factor is a batch with one square of `width` for each block. A last block that is narrower
    uses a corner of its square.
    """

    def __init__(self, stacks: list[Tensor], width: int) -> None:
        count, rows, columns = stacks[0].shape
        full, self._rest = divmod(columns, width)
        self._shape, end = (count, ceil(columns / width), width, width), full * width
        self._across = int(count > full)  # the dimension that gives the fewer batches
        several = min(count, full) > 1
        large = stacks[0].is_cpu and rows * columns >= LARGE
        self._copies = several and not self._rest and not large
        self._single = not self._rest and (self._copies or not several)
        self._blocks = [
            torch.unflatten(s[..., :end], 2, (full, width)).transpose(1, 2) for s in stacks
        ]
        if self._copies:
            self._gathered = [stack.view(count, full, rows, width) for stack in stacks]
            self._batches = [[gathered.flatten(0, 1)] for gathered in self._gathered]
        else:
            self._batches = [
                [*blocks.unbind(self._across), *[stack[:, :, end:]] * (self._rest > 0)]
                for blocks, stack in zip(self._blocks, stacks, strict=True)
            ]
        self._transposed = [[batch.mT for batch in batches] for batches in self._batches]
        # One row's Gram matrix is an outer product, on which `bmm` is slow.
        self._times = torch.mul if rows == 1 else torch.bmm

    def multiply(self, source: int, factor: Tensor, target: int, spoilt: int) -> None:
        """The third stack may be overwritten too."""
        if self._copies:
            self._gathered[target].copy_(self._blocks[source])
            torch.bmm(self._batches[target][0], factor, out=self._batches[spoilt][0])
            self._blocks[target].copy_(self._gathered[spoilt])
            return
        triples = self._batches[source], self._parts(factor), self._batches[target]
        for blocks, part, out in zip(*triples, strict=True):
            torch.bmm(blocks, part, out=out)

    def gram(self, first: int, second: int) -> Tensor:
        """The `first` stack's blocks transposed times the `second`'s, in the form of a factor."""
        if self._copies:
            right = self._blocks[second].flatten(0, 1)
            left = right if first == second else self._blocks[first].flatten(0, 1)
            return self._times(left.mT, right)
        if self._single:
            return self._times(self._transposed[first][0], self._batches[second][0])
        gram = self._blocks[first].new_zeros(self._shape).flatten(0, 1)
        triples = self._transposed[first], self._batches[second], self._parts(gram)
        for left, right, out in zip(*triples, strict=True):
            self._times(left, right, out=out)
        return gram

    def _parts(self, factor: Tensor) -> list[Tensor]:
        """One for each batch."""
        if self._single:
            return [factor]
        squares = factor.view(self._shape)
        if not self._rest:
            return [*squares.unbind(self._across)]
        return [*squares[:, :-1].unbind(self._across), squares[:, -1, : self._rest, : self._rest]]
