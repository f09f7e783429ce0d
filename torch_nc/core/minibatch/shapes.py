"""How a parameter is read as a matrix: its first dimension by the rest, with two exceptions.

Experts, members of an ensemble and heads of attention are often kept in one tensor of three
dimensions, a stack. With a row for each, nothing within them would be whitened.

A Fourier layer has a complex matrix for each mode. A dense factor would take its many faint modes
for inputs in a small unit, and give them most of the step.
"""

from collections import defaultdict
from typing import Literal, NamedTuple

from torch import Tensor

from torch_nc.solvers.blocks import NARROWEST, THIN, factor_widths
from torch_nc.steps.first_weights import bias_lengths

MOST_SLICES = 4  # for each column: with more, the first dimension is taken for a layer's width
LEAST_MODES = 4  # along the last axis; a usual kernel has 3 taps
HASHED_FEATURES = range(2, 5)  # a hash grid's columns, all of which it needs


class MatrixShape(NamedTuple):
    """The `slices` of a stack lie one below the other, and `rows` counts those of all."""

    rows: int
    columns: int
    slices: int = 1
    is_spectral: bool = False

    @property
    def one_slice(self) -> tuple[int, int]:
        return self.rows // self.slices, self.columns

    def widths(self, limit: int) -> tuple[int, int]:
        """Of the left factor's blocks and of the right one's. 1 stands for no factor."""
        left, right = factor_widths(self.rows, self.columns, limit, self.slices)
        return left, 1 if self.is_spectral else right

    def orthogonalised_side(self, limit: int) -> Literal["left", "right"] | None:
        """The shorter one of a slice, if it has a dense factor."""
        left, right = self.widths(limit)
        if self.rows < self.columns * self.slices:
            return "left" if left > 1 else None
        return "right" if right > 1 else None


def is_spectral(param: Tensor) -> bool:
    """Inputs by outputs by modes. Real pairs must have as many of both, unlike a batch of flows."""
    is_pairs = param.ndim > 3 and param.shape[-1] == 2 and param.shape[0] == param.shape[1]
    if not (is_pairs or (param.is_complex() and param.ndim > 2)):
        return False
    return min(param.shape[:2]) > THIN and param.shape[-1 - is_pairs] >= LEAST_MODES


def is_stack(param: Tensor) -> bool:
    """Most kernels of 1-D convolutions are too short to pass. Those that do train as well."""
    if param.ndim != 3 or is_spectral(param):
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
    return MatrixShape(rows, size // rows, slices, is_spectral(param))


def possible_tables(params: list[Tensor], limit: int) -> set[MatrixShape]:
    """Tall matrices whose rows have no dense factor, and no bias to show that they are units."""
    biases = bias_lengths(p.shape for p in params)
    shapes = {matrix_shape(p) for p in params if p.ndim == 2 and len(p) not in biases}
    tall = (s for s in shapes if s.rows > s.columns and s.columns not in HASHED_FEATURES)
    return {s for s in tall if s.widths(limit)[0] == 1}


def layer_biases(params: list[Tensor]) -> dict[Tensor, Tensor]:
    """Matrices and their biases, paired in order where a width has as many of both.

    With more vectors, some belong to a normalisation, and a bias before it has no real gradient.
    """
    by_width: dict[int, tuple[list[Tensor], list[Tensor]]] = defaultdict(lambda: ([], []))
    for p in params:
        if p.ndim > 0:
            by_width[len(p)][p.ndim == 1].append(p)
    layers = (zip(m, v, strict=True) for m, v in by_width.values() if len(m) == len(v))
    return {matrix: bias for pairs in layers for matrix, bias in pairs}


def with_inputs_in_rows(params: list[Tensor]) -> set[MatrixShape]:
    """Those that may be used as in `x @ weight`: stacks, and a first layer if its bias says so."""
    biases, matrices = bias_lengths(p.shape for p in params), [p for p in params if p.ndim > 1]
    first = [
        p for p in matrices[:1] if p.ndim == 2 and len(p) not in biases and p.shape[1] in biases
    ]
    return {matrix_shape(p) for p in [*first, *filter(is_stack, matrices)]}
