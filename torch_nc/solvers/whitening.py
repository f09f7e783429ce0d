"""Dense factors that whiten a matrix's rows and its columns.

Everything here works on a stack of equal matrices, of shape (count, rows, columns). A factor has
the shape (count, blocks, width, width).
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import torch
from torch import Tensor

from torch_nc.capture.torch_private import foreach_copy_, foreach_lerp_, foreach_mul_
from torch_nc.solvers.matrix_functions import damped_inverse_root

DAMPING = 0.02  # of each diagonal entry
FLOOR = 1e-6  # of their mean
STEADY = 0.75  # of the usual steadiness: below it, a unit counts as rare
RARITY_POWER = 8  # of that shortfall, by which its moment is raised
RARE_MOMENT = 0.3  # of the usual one: the most that it is raised to
SPARSE = 0.65  # of the steadiness of Gaussian gradients: below it, a moment rests on too few
POOLED = 3.0  # times that shortfall: what it gains of the pool's moment
SMALL_INPUTS = 1e-4, 0.3  # the shares between which a column's steps grow as it shrinks
INPUT_POWER = 0.15


@dataclass(frozen=True, eq=False)
class Factor:
    """One side's second moments, and their inverse square root as it was last computed.

    A unit's `steadiness` is the mean of its share of a gradient over its share of the moments,
    counted as at most 1.
    """

    moments: Tensor
    root: Tensor
    steadiness: Tensor

    @cached_property
    def batch(self) -> Tensor:
        """The roots, as one batch of matrices."""
        return self.root.flatten(0, 1)

    @cached_property
    def identity(self) -> Tensor:
        return self.root.new_ones(self.width).diag()

    @property
    def width(self) -> int:
        return self.root.shape[-1]


class Estimator:
    """Keeps the running moments of many factors, with a few operations for all of them.

    Each factor comes with the number of samples that one gradient gives it.
    """

    def __init__(self, factors: dict[Factor, int]) -> None:
        self._factors, self._moments = list(factors), [factor.moments for factor in factors]
        like, shapes = self._moments[0], [moments.shape[:3] for moments in self._moments]
        counts = [count for count, _, _ in shapes]

        def diagonals(table: Tensor) -> list[Tensor]:
            parts = zip(table.split(counts), shapes, strict=True)
            return [part[:, : shape[1:].numel()].view(shape) for part, shape in parts]

        # Diagonals of the Gram matrices and of the moments: a row per factor, padded with zeros.
        widest = max(shape[1:].numel() for shape in shapes)
        self._tables = like.new_zeros(2, sum(counts), widest)
        self._new, self._old = self._tables
        self._new_parts, self._old_parts = diagonals(self._new), diagonals(self._old)
        self._diagonals = [moments.diagonal(dim1=2, dim2=3) for moments in self._moments]
        self._steadiness = [factor.steadiness for factor in factors]
        self._traces, self._weights = like.new_zeros(2, sum(counts), 1), like.new_zeros(sum(counts))
        self._scale_parts, self._weight_parts = (
            numbers.view(-1, 1, 1, 1).split(counts) for numbers in (self._traces[0], self._weights)
        )
        # Few samples need a longer window, or the moment would not have full rank.
        aspects = [[min(1.0, 2.5 * n / f.width)] * len(f.root) for f, n in factors.items()]
        self._aspects = like.new_tensor(list(chain(*aspects)))

    def observe(self, batches: dict[Factor, Tensor], weight: Tensor, slow_weight: Tensor) -> None:
        """Take in the Gram matrices of each factor's blocks, and spoil them. Sizes do not count.

        They have `weight` in the moments, and `slow_weight` in the steadiness.
        """
        grams = [batches[factor].view_as(factor.moments) for factor in self._factors]
        diagonals = [gram.diagonal(dim1=2, dim2=3) for gram in grams]
        foreach_copy_(self._new_parts + self._old_parts, diagonals + self._diagonals)
        torch.sum(self._tables, 2, keepdim=True, out=self._traces).clamp_min_(1e-30)
        self._tables.div_(self._traces)
        self._new.div_(self._old).nan_to_num_(0.0).clamp_max_(1.0)
        foreach_lerp_(self._steadiness, self._new_parts, [slow_weight] * len(grams))
        self._traces.reciprocal_()  # the first row is what `_scale_parts` views
        foreach_mul_(grams, self._scale_parts)
        torch.mul(self._aspects, weight, out=self._weights)
        foreach_lerp_(self._moments, grams, self._weight_parts)


def damped(moments: Tensor) -> Tensor:
    """A factor's moments with a mean diagonal of one, plus the damping."""
    size = moments.diagonal(dim1=2, dim2=3).mean((1, 2)).clamp_min_(1e-15)
    matrices = moments / size.view(-1, 1, 1, 1)
    matrices.diagonal(dim1=2, dim2=3).mul_(1 + DAMPING).add_(FLOOR)
    return matrices


def drop_correlations(matrices: Tensor, flags: Tensor) -> None:
    """Leave only the diagonals of the damped moments, where the `flags` are 1 and not 0."""
    matrices.lerp_(torch.diag_embed(matrices.diagonal(dim1=2, dim2=3)), flags)


def pool_sparse_units(matrices: Tensor, steadiness: Tensor, samples: int) -> None:
    """Add a common level to the damped moments of units that most gradients miss.

    A factor learns from few gradients, so such moments differ mostly by luck, as among the cells
    of a grid. One gradient has so many `samples` of each unit.
    """
    gaussian = 1 - 0.48 / samples**0.5  # the mean of min(1, χ² / samples), to within 0.03
    shortfall = torch.rsub(steadiness, 1, alpha=1 / (SPARSE * gaussian)).clamp_min_(1e-12)
    squares = matrices.diagonal(dim1=2, dim2=3)
    # A mean of roots, so that a heavy-tailed input in a large unit does not drown the rest.
    pool = _mean(squares.sqrt(), shortfall).square_()
    squares.addcmul_(shortfall, pool, value=POOLED)


def lift_rare_units(matrices: Tensor, steadiness: Tensor) -> None:
    """Raise the damped moments of units that are less steady than the rest.

    A pixel that is seldom inked has a small moment, like an input in a small unit. If it were
    whitened as one, its next gradient would take the whole step.
    """
    squares, steadiness = matrices.diagonal(dim1=2, dim2=3), steadiness.clamp_min(1e-3)
    rarity = (STEADY * _mean(steadiness, squares) / steadiness).pow_(RARITY_POWER)
    # A geometric mean, so that a few inputs in large units do not drown the rest.
    usual = _mean(squares.log(), steadiness).exp_()
    squares.clamp_min_(usual.mul_(RARE_MOMENT).minimum(squares * rarity))


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum((1, 2), keepdim=True) / weights.sum((1, 2), keepdim=True)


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


def input_stretch(matrices: Tensor, moments: Tensor) -> Tensor:
    """By how much `input_weights` lengthen the columns' steps in the mean, for each of a stack.

    The whole step must grow by as much, or many small inputs would take it from the large ones.
    A column counts by the share of its damped moment, in `matrices`, that is its own.
    """
    squares, own = (part.diagonal(dim1=2, dim2=3) for part in (matrices, moments))
    boosts = squares.clamp(*SMALL_INPUTS).div_(SMALL_INPUTS[1]).pow_(-2 * INPUT_POWER)
    return _mean(boosts, own / squares).nan_to_num_(1.0)
