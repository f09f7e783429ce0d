"""The groups' `bounds` in a mini-batch step: a two-metric projection.

Whitening mixes entries. A gradient that presses one against its bound would push the others too,
and they would settle far from the best point in the box. So such entries take no part in the step.
"""

from typing import Any

import torch
from torch import Tensor

from torch_nc.core.minibatch.pack import Pack, state_dtype
from torch_nc.core.minibatch.packing import Item
from torch_nc.objective.bounds import limits
from torch_nc.objective.shards import Shards

Group = dict[str, Any]
Sides = tuple[Tensor, Tensor]


class Bounds:
    """Keeps each parameter's sides on its device, as far as this process holds it."""

    def __init__(self) -> None:
        self._known: dict[Tensor, tuple[object, object, Sides | None]] = {}

    def sides(self, pack: Pack, groups: list[Group], items: list[Item]) -> dict[int, Sides]:
        """By position, for those `items` that have any."""
        if all(group.get("bounds") is None for group in groups):
            return {}
        found = (self._of(item.param, groups[item.group], pack.shards) for item in items)
        return {k: sides for k, sides in enumerate(found) if sides}

    def _of(self, p: Tensor, group: Group, shards: Shards) -> Sides | None:
        if (bounds := group.get("bounds")) is None:
            return None
        given, place, sides = self._known.get(p, (None, None, None))
        if given is not bounds or place != (p.device, p.dtype):
            sides = limits(group, p)
            if sides is not None:
                lower, upper = (side.to(state_dtype(p)) for side in sides)
                if shards.split:
                    own = shards.rows(len(p), 1)[0]
                    lower, upper = lower.expand(p.shape)[own], upper.expand(p.shape)[own]
                sides = lower, upper
            self._known[p] = bounds, (p.device, p.dtype), sides
        return sides


def hold_pressed(pack: Pack, sides: dict[int, Sides], weights: list[Tensor], valid: Tensor) -> None:
    """Clear the gradient in `work` and the momentum, where descent would cross a bound."""
    momenta, usable = pack.split(pack.momentum), valid > 0
    for k, (lower, upper) in sides.items():
        gradient = pack.work_parts[k]
        pressed = torch.where(gradient > 0, weights[k] <= lower, weights[k] >= upper)
        pressed.logical_and_(gradient).logical_and_(usable)
        gradient.masked_fill_(pressed, 0.0)
        momenta[k].masked_fill_(pressed, 0.0)


def project(pack: Pack, sides: dict[int, Sides]) -> None:
    """The new weights, in `spare`."""
    for k, (lower, upper) in sides.items():
        pack.spare_parts[k].clamp_(lower, upper)
