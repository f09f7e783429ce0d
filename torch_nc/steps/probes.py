"""Asks the loss itself about the directions that its Hessian says too little of.

A plateau, a valley too flat for the dtype, and a true minimum can share their derivatives.
They differ further out, where the loss must rise on both sides of a minimum.
"""

import math
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from torch_nc.objective.objective import Objective
from torch_nc.objective.point import Point
from torch_nc.solvers.operators import length
from torch_nc.steps.trial import Trial

CLEAR = 16  # a change of this many rounding errors is real
MAX_ENTRIES = 32  # that are probed one by one
IDLE_PARTS = 8
NEAR = 0.01  # of a parameter's size; curvature that shows within this needs no probe
ON_AXIS = 1e-3  # of an axis's equilibrated length: an entry with less takes no part in it
FAR_BACK = 1e-4  # of the weights


def measured_noise(objective: Objective, point: Point, jitter: Tensor) -> float:
    """How much the loss jumps over a few tiny steps. Terms that cancel can make that large."""
    places = (objective.project(point.x + jitter * t) for t in (2, -3, 5, -7))
    changes = [abs(objective.value(x, point.batch) - point.value) for x in places]
    return max(filter(math.isfinite, changes), default=0.0)


class Probes:
    """Each method keeps a clearly lower point, if it meets one, in `lower`.

    `noise` is the least rounding error of the loss, and `lengths` equilibrate its Hessian.
    """

    def __init__(
        self, objective: Objective, point: Point, noise: float, lengths: Tensor, signs: Tensor
    ) -> None:
        self.lower: Trial | None = None
        self._objective, self._point, self._lengths, self._signs = objective, point, lengths, signs
        self._noise, self._measured = noise, False
        self._sizes = objective.magnitudes(point.x)

    def along(self, axis: Tensor) -> None:
        """Follow a direction with no curvature, out to ten times the weights' own length."""
        reach = min(length(self._sizes * (axis != 0) / self._lengths), 1e30)
        for sign in (reach, -reach):
            self._rises(axis * (sign * 10.0**power) for power in range(-6, 2))

    def ran_off(self, axes: list[Tensor]) -> bool:
        """Whether the entries on those flat `axes` have grown together towards a limit at infinity.

        Out there only their ratios count, as in a symmetry. But far back the loss is higher.
        """
        on_axes = (torch.stack(axes).abs() > ON_AXIS * self._lengths).any(0)
        ray, clear = self._point.x * on_axes, self._clear()
        if abs(self._change(ray * -0.1)[1]) > clear:
            return False
        x, rise = self._change(back := ray * (FAR_BACK - 1))
        return clear < rise < math.inf and torch.equal(x, self._point.x + back)  # within the bounds

    def entries_determined(self, live: Tensor) -> bool:
        """Whether the loss rises on both sides of each entry whose curvature is faint."""
        distances = self._lengths * math.sqrt(8 * CLEAR * self._noise)
        faintness = torch.where(live, distances / self._sizes, 0.0)
        values, indices = faintness.topk(min(MAX_ENTRIES, len(faintness)))
        faint = [
            k for value, k in zip(values.tolist(), indices.tolist(), strict=True) if value > NEAR
        ]
        rises = [self._entry_rises(k, distances[k].item(), sign) for k in faint for sign in (-1, 1)]
        return all(rises)

    def idle_is_harmless(self, idle: Tensor, *, may_be_unused: bool) -> bool:
        """Whether the entries with no derivative at all are unused, masked or at a minimum.

        If the loss ignores them here and not further out, the model has underflowed.
        They are never moved, so this finds no lower point.
        """
        step, clear = self._signs * self._sizes * idle, self._clear()
        back, ahead, further = (self._change(step * t)[1] for t in (-1e-3, 1e-3, 2e-3))
        if min(back, ahead) > clear:
            return True
        if abs(ahead) > clear:
            # A slope with no gradient is a hook's doing. Any other change is a higher-order saddle.
            return may_be_unused and abs(further - 2 * ahead) <= abs(ahead) / 2
        if min(self._change(step * t)[1] for t in (-0.1, 0.1)) > clear:
            return True
        return may_be_unused and not any(
            clear < abs(self._change(move)[1]) < math.inf for move in self._far_moves(idle)
        )

    def _far_moves(self, idle: Tensor) -> Iterator[Tensor]:
        """Shrink or stretch the entries, all at once and in parts: one move can undo another."""
        order, sizes = idle.cumsum(0), self._sizes
        count = min(int(order[-1]), IDLE_PARTS)
        parts = [idle & (order % count == k) for k in range(count)]
        for part in [idle, *parts] if count > 1 else parts:
            yield self._point.x * part * (1e-6 - 1)
            yield from (self._signs * sizes * part * t for t in (0.9, -30, 1e4))

    def beyond(self, step: Tensor) -> None:
        """Look past the point that Newton's steps are nearing, in case it is an inflection."""
        self._rises([step * 16])

    def _entry_rises(self, index: int, distance: float, sign: int) -> bool:
        x, box = self._point.x, self._objective.box
        size, own = self._sizes[index].item(), x[index].item()
        if box is not None:
            room = abs((box.upper if sign > 0 else box.lower)[index].item() - own)
            if room <= NEAR * size:
                return True

        def distances() -> Iterator[float]:
            t = min(distance, size / 16)
            for count in range(60):
                yield t
                if t >= max(16 * distance, size):
                    return
                # The way back from a plateau often lies at a small fraction of the value.
                left = abs(own) - t if sign * own < 0 else 0.0
                near_zero = 1e-4 * abs(own) < left <= t
                t = t + left / 2 if near_zero else t * (2 if count < 8 or left > t else 16)

        unit = torch.zeros_like(x)
        unit[index] = sign
        return self._rises(unit * t for t in distances())

    def _rises(self, steps: Iterable[Tensor]) -> bool:
        """Whether the first clear change along `steps` is a rise."""
        for step in steps:
            if self.lower is not None:
                break
            x, change = self._change(step)
            if change > self._clear():
                return True
            if change < -self._clear():
                self.lower = Trial(x, self._point.value + change, change)
        return False

    def _change(self, step: Tensor) -> tuple[Tensor, float]:
        x = self._objective.project(self._point.x + step)
        return x, self._objective.value(x, self._point.batch) - self._point.value

    def _clear(self) -> float:
        if not self._measured:
            jitter = self._signs * self._sizes * self._objective.layout.eps
            self._noise = max(self._noise, measured_noise(self._objective, self._point, jitter))
            self._measured = True
        return CLEAR * self._noise
