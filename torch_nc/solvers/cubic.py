"""The cubic model g's + s'Hs / 2 + weight |s|^3 / 3, minimised exactly in one or few dimensions."""

import math
from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class CubicStep:
    """An approximate minimiser, with its norm in the preconditioner's metric."""

    vector: Tensor
    slope: float
    curvature: float
    norm: float

    @property
    def quadratic_change(self) -> float:
        return self.slope + self.curvature / 2

    def model_change(self, weight: float) -> float:
        return self.quadratic_change + weight * self.norm * self.norm * self.norm / 3


def cubic_length(descent: float, curvature: float, weight: float) -> float:
    """The t >= 0 that minimises -descent t + curvature t^2 / 2 + weight t^3 / 3."""
    root = math.hypot(curvature, 2 * math.sqrt(weight * descent))
    # Two forms of one root, each free of cancellation on its side.
    return 2 * descent / (curvature + root) if curvature > 0 else (root - curvature) / (2 * weight)


def solve_diagonal(values: list[float], gradient: list[float], weight: float) -> list[float]:
    """The global minimiser for a diagonal Hessian with ascending `values`.

    It is -g / (values + m) for the m >= max(0, -values[0]) that equals weight |s| (Cartis, Gould
    and Toint, "Adaptive cubic regularisation methods for unconstrained optimization").
    The search is over m's excess above that floor, which stays accurate near the hard case.
    """
    floor = max(0.0, -values[0])
    gaps = [value + floor for value in values]

    def solution(excess: float) -> list[float]:
        return [-g / (gap + excess) for g, gap in zip(gradient, gaps, strict=True)]

    high = math.sqrt(weight * math.hypot(*gradient))
    low = high * 1e-40
    step = solution(low) if low else [0.0] * len(values)
    if weight * math.hypot(*step) <= floor + low:
        # The hard case: the leftmost direction makes up the length that the gradient cannot.
        if floor > 0:
            rest, full = math.hypot(*step[1:]), floor / weight
            step[0] = math.copysign(math.sqrt(max((full - rest) * (full + rest), 0.0)), step[0])
        return step
    for _ in range(60):
        middle = math.sqrt(low) * math.sqrt(high)
        if weight * math.hypot(*solution(middle)) > floor + middle:
            low = middle
        else:
            high = middle
    return solution(high)
