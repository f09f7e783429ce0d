"""The groups' `bounds` in a mini-batch step: a two-metric projection.

Whitening mixes entries. A gradient that presses one against its bound would push the others too,
and they would settle far from the best point in the box. So such entries take no part in the step.
"""

from torch import Tensor

from torch_nc.core.minibatch.pack import Pack, state_dtype
from torch_nc.core.minibatch.packing import Group, Item
from torch_nc.objective.bounds import Box, limits
from torch_nc.objective.shards import Shards


class Bounds:
    """Keeps each parameter's box on its device, as far as this process holds it."""

    def __init__(self) -> None:
        self._known: dict[Tensor, tuple[object, object, Box | None]] = {}

    def boxes(self, pack: Pack, groups: list[Group], items: list[Item]) -> dict[int, Box]:
        """By position, for those `items` that have any."""
        if all(group.get("bounds") is None for group in groups):
            return {}
        found = (self._of(item.param, groups[item.group], pack.shards) for item in items)
        return {k: box for k, box in enumerate(found) if box is not None}

    def _of(self, p: Tensor, group: Group, shards: Shards) -> Box | None:
        if (bounds := group.get("bounds")) is None:
            return None
        given, place, box = self._known.get(p, (None, None, None))
        if given is not bounds or place != (p.device, p.dtype):
            box = None
            if (sides := limits(group, p)) is not None:
                lower, upper = (side.to(state_dtype(p)) for side in sides)
                if shards.split:
                    own = shards.rows(len(p), 1)[0]
                    lower, upper = lower.expand(p.shape)[own], upper.expand(p.shape)[own]
                box = Box(lower, upper)
            self._known[p] = bounds, (p.device, p.dtype), box
        return box


def hold_pressed(pack: Pack, boxes: dict[int, Box], weights: list[Tensor], valid: Tensor) -> None:
    """Clear the gradient in `work` and the momentum, where descent would cross a bound."""
    momenta, usable = pack.split(pack.momentum), valid > 0
    for k, box in boxes.items():
        pressed = box.active(weights[k], pack.work_parts[k]).logical_and_(usable)
        pack.work_parts[k].masked_fill_(pressed, 0.0)
        momenta[k].masked_fill_(pressed, 0.0)


def project(pack: Pack, boxes: dict[int, Box]) -> None:
    """The new weights, in `spare`."""
    for k, box in boxes.items():
        pack.spare_parts[k].clamp_(box.lower, box.upper)
