"""Makes a run young again when its problem changes: a new task, loss term, domain or head.

An old run takes short steps and averages over many. After a change it would adapt slowly, and
its average would long mix in weights that solve the old problem. So both go by the run's *age*,
which is its count of steps less those that restarts have forgotten.

Layers adapt to one another, and their averages must cover the same steps. So all restart together.
"""

import torch
from torch import Tensor

from torch_nc.steps import annealing
from torch_nc.steps.relative_length import CHANCE_GAIN, DECAY_STEPS

AGE = annealing.FIRST_STEP  # after a restart; younger runs need more frequent reviews
JUMP = 1.5  # of the signal over the usual one; few tensors need more, as chance moves their mean
MOST_JUMP = 10.0  # so that a small tensor that had no gradient does not decide alone


def is_due(signals: Tensor, usual: Tensor, gains: Tensor, weights: Tensor) -> Tensor:
    """Whether the `signals` have jumped, while the `gains` show that the steps are too short.

    A signal is the part of a gradient that successive batches share. It also jumps with the loss's
    unit, or when steps are too long. A `usual` one of zero is not known yet.
    """
    jumps = signals.div(usual).clamp_max_(MOST_JUMP).masked_fill_(usual == 0, 1.0)
    jumped = jumps.sub_(JUMP + 1 / len(signals)).dot(weights) > 0
    return jumped & (gains.sub(CHANCE_GAIN).dot(weights) > 0)


def allowance(last_rate: Tensor, rate: Tensor) -> Tensor:
    """A factor of the usual signals. In a precise fit, a warm restart raises them by itself."""
    return (rate / last_rate).nan_to_num_(1.0).clamp_(1.0, MOST_JUMP)


def usual_signals(last: Tensor, signals: Tensor, newest: Tensor) -> Tensor:
    """Their running mean. It is positive, and finite however often the rate rises."""
    return torch.where(last > 0, last.lerp(signals, newest), signals).clamp_(1e-30, 1e30)


def relief(age: Tensor, step: int) -> Tensor:
    """The fraction at this `age`, over that at this `step`."""
    return age.add(DECAY_STEPS).div_(step + DECAY_STEPS).rsqrt_()
