"""How a parameter is read as a matrix: its first dimension by the rest, unless it is a stack.

Experts, members of an ensemble and heads of attention are often kept in one tensor of three
dimensions. With a row for each, nothing within them would be whitened.
"""

from typing import NamedTuple

from torch import Tensor

from torch_nc.solvers.blocks import NARROWEST, THIN

MOST_SLICES = 4  # for each column: with more, the first dimension is taken for a layer's width


class MatrixShape(NamedTuple):
    """The `slices` of a stack lie one below the other, and `rows` counts those of all."""

    rows: int
    columns: int
    slices: int = 1

    @property
    def one_slice(self) -> tuple[int, int]:
        return self.rows // self.slices, self.columns


def is_stack(param: Tensor) -> bool:
    """Most kernels of 1-D convolutions are too short to pass. Those that do train as well."""
    if param.ndim != 3:
        return False
    slices, rows, columns = param.shape
    return 1 < slices <= MOST_SLICES * columns and rows > THIN and columns >= NARROWEST


def layer_shape(param: Tensor) -> tuple[int, ...]:
    """That of one slice of a stack, or else the parameter's own."""
    return tuple(param.shape[is_stack(param) :])


def matrix_shape(param: Tensor) -> MatrixShape:
    """A vector is one column, and a complex number is two entries."""
    size = param.numel() * (2 if param.is_complex() else 1)
    slices = len(param) if is_stack(param) else 1
    rows = slices * layer_shape(param)[0] if param.ndim > 1 else size
    return MatrixShape(rows, size // rows, slices)
