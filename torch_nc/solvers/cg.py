"""Conjugate gradients that stop at negative curvature, with or without a trust region.

Steihaug, "The conjugate gradient method and trust regions in large scale optimization".
Memory: at most seven vectors. Host reads: one per iteration.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

import torch
from torch import Tensor

from torch_nc.solvers.operators import Operator, read


class Stop(Enum):
    SOLVED = auto()
    LIMIT = auto()
    NEGATIVE_CURVATURE = auto()
    BOUNDARY = auto()


@dataclass(frozen=True)
class Ray:
    """A vector v with g'v, v'Hv, and its norm in the preconditioner's metric."""

    vector: Tensor
    slope: float
    curvature: float
    norm: float

    def scaled(self, factor: float) -> "Ray":
        return Ray(
            self.vector * factor,
            self.slope * factor,
            self.curvature * factor * factor,
            self.norm * abs(factor),
        )

    def downhill(self) -> "Ray":
        return self.scaled(-1.0) if self.slope > 0 else self

    @property
    def model_change(self) -> float:
        return self.slope + self.curvature / 2


@dataclass(frozen=True)
class CGResult:
    """The last iterate, and the direction that met negative curvature or the boundary."""

    stop: Stop
    iterate: Ray
    direction: Ray | None = None
    overlap: float = 0.0  # of the two, in the preconditioner's metric

    def extended(self, distance: float) -> Ray:
        """The iterate plus a multiple of the direction. Conjugacy cancels the cross term."""
        z, p = self.iterate, self.direction
        assert p is not None
        square = z.norm * z.norm + distance * (2 * self.overlap + distance * p.norm * p.norm)
        return Ray(
            torch.add(z.vector, p.vector, alpha=distance),
            z.slope + distance * p.slope,
            z.curvature + distance * distance * p.curvature,
            math.sqrt(max(square, 0.0)),
        )

    def distance_to(self, radius: float) -> float:
        """The multiple of the direction that takes the iterate to the boundary."""
        assert self.direction is not None
        along = self.overlap / self.direction.norm
        room = max(radius * radius - self.iterate.norm * self.iterate.norm, 0.0)
        return (math.sqrt(along * along + room) - along) / self.direction.norm


def conjugate_gradient(
    hessian: Operator,
    gradient: Tensor,
    *,
    max_iters: int,
    tolerance: float,
    preconditioner: Operator | None = None,
    radius: float = math.inf,
    threshold: float = 0.0,
    inspect_last: bool = False,
    on_product: Callable[[Tensor, Tensor], object] | None = None,
) -> CGResult:
    """Solve (H + 2 threshold M) z = -g, where `preconditioner` applies the inverse of M.

    Stops when the residual falls to `tolerance` |g|, when the next iterate would leave
    `radius`, or when a direction or an iterate v has v'Hv <= -threshold v'Mv.
    `inspect_last` spends one more product to test the direction that follows the last iterate.
    `on_product` sees each direction of positive curvature with its product, and may keep both.
    """
    shift = 2 * threshold
    precondition = preconditioner or (lambda vector: vector)
    z, residual = torch.zeros_like(gradient), gradient.clone()
    p = -precondition(residual)
    metric_p = -residual if preconditioner and shift else p
    fit = -residual.dot(p)
    p_square, start = read(fit, gradient.dot(gradient))
    slope = shifted_curvature = z_square = overlap = 0.0

    def iterate() -> Ray:
        return Ray(z, slope, shifted_curvature - shift * z_square, math.sqrt(z_square))

    if start == 0 or p_square <= 0:
        return CGResult(Stop.SOLVED, iterate())
    for iteration in range(max_iters + (inspect_last and max_iters > 0)):
        product = hessian(p)
        raw = p.dot(product)
        # The next residual is formed ahead of the tests, so that one read serves them all.
        bend = raw + shift * p_square
        step = torch.where(bend > 0, fit / bend, 0.0).nan_to_num(posinf=0.0)
        residual.addcmul_(product, step)
        if shift:
            residual.addcmul_(metric_p, step, value=shift)
        smoothed = precondition(residual)
        next_fit = residual.dot(smoothed)
        curvature, p_slope, alpha, beta, new_fit, remaining = read(
            raw, gradient.dot(p), step, next_fit / fit, next_fit, residual.dot(residual)
        )
        direction = Ray(p, p_slope, curvature, math.sqrt(p_square))
        if curvature <= -threshold * p_square or alpha == 0:
            return CGResult(Stop.NEGATIVE_CURVATURE, iterate(), direction, overlap)
        if iterate().curvature < -threshold * z_square:
            return CGResult(Stop.NEGATIVE_CURVATURE, iterate(), iterate(), z_square)
        if iteration == max_iters:
            break
        if on_product is not None and curvature > 0:
            on_product(p, product)
        next_square = z_square + alpha * (2 * overlap + alpha * p_square)
        if next_square > radius * radius:
            return CGResult(Stop.BOUNDARY, iterate(), direction, overlap)
        z.addcmul_(p, step)
        z_square, slope = next_square, slope + alpha * p_slope
        shifted_curvature += alpha * alpha * (curvature + shift * p_square)
        if remaining <= tolerance * tolerance * start or new_fit <= 0:
            return CGResult(Stop.SOLVED, iterate())
        overlap = beta * (overlap + alpha * p_square)
        p_square = new_fit + beta * beta * p_square
        p = p.mul(beta).sub_(smoothed)
        metric_p = metric_p.mul_(beta).sub_(residual) if preconditioner and shift else p
        fit = next_fit
    return CGResult(Stop.LIMIT, iterate())


def steihaug_step(result: CGResult, radius: float) -> Ray:
    """The trust-region step: CG's iterate, carried to the boundary if CG was cut short."""
    if result.direction is None:
        return result.iterate
    return result.extended(result.distance_to(radius))
