"""Notices weights that the user's loop constrains: clamps, prunes or normalises after each step.

A constraint leaves a gradient that never vanishes. Whitening would mix it into the free directions,
and those would settle far from their best. So a constrained matrix keeps only its scales.

The momentum times the weights is a linear model of the loss. A step lowers it, and the loop's
projection raises it again before the next one.
"""

import torch
from torch import Tensor

from torch_nc.capture.torch_private import foreach_copy_
from torch_nc.core.minibatch.pack import Pack

MOST_UNDONE = 0.4  # of a step's descent; a constraint that seldom binds does no harm
RELEASE = 0.5  # of that, once constrained: unmixed steps lose less, and the verdict would flicker


def expect(pack: Pack, step: int, weights: list[Tensor], lengths: Tensor) -> None:
    """Note how high the model may be at the next `step`, after the `weights` have moved.

    They went by these `lengths` against `work`.
    """
    descents = pack.dots(pack.work, pack.momentum).abs_().div_(pack.norms(pack.work_parts))
    descents.addcmul_(descents, pack.is_constrained, value=RELEASE - 1)
    most = _model(pack, weights).addcmul_(descents, lengths, value=MOST_UNDONE)
    moved = lengths > 0
    torch.where(moved, most, pack.edit_limit, out=pack.edit_limit)
    pack.edit_step.masked_fill_(moved, step)


def judge(pack: Pack, step: int, weights: list[Tensor], valid: Tensor) -> None:
    """Renew `is_constrained`, for the parameters that moved in the step before."""
    undone, due = _model(pack, weights).gt_(pack.edit_limit), pack.edit_step.eq(step)
    torch.where(due.logical_and_(valid), undone, pack.is_constrained, out=pack.is_constrained)


def _model(pack: Pack, weights: list[Tensor]) -> Tensor:
    """This spoils `spare`."""
    foreach_copy_(pack.spare_parts, weights)
    return pack.dots(pack.spare, pack.momentum)
