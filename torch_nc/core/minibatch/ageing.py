"""The part of a review that follows the run's age and the user's rate: decay and restarts."""

import torch
from torch import Tensor

from torch_nc.core.minibatch import schedule
from torch_nc.core.minibatch.pack import Pack
from torch_nc.steps import annealing, averaging, first_weights, relative_length, restart


def renew(pack: Pack, step: int, sizes: Tensor, slopes: Tensor, rates: Tensor) -> None:
    """The relief and the annealing, given the gradient's `sizes` and its `slopes` along the way."""
    if (forgotten := pack.all_forgotten(step)) is None:
        _earn_length(pack, step, slopes, rates)
    else:
        _grow_old(pack, step, torch.rsub(forgotten, step), sizes, rates)
    pack.last_rate.copy_(rates)


def renew_first_annealing(pack: Pack) -> None:
    new = ~(first_weights.is_trained(pack.least_gain) | pack.is_vector)
    layers = annealing.is_layer(pack.aspect, pack.is_table)
    pack.first_annealing.copy_(annealing.first(pack.root_size.square(), new, layers))


def _earn_length(pack: Pack, step: int, slopes: Tensor, rates: Tensor) -> None:
    """The warm-up lasts for the early steps, and then for as long as the user's rate rises."""
    decay = relative_length.decay(step, min(step, schedule.interval(step)))
    relative_length.relieve(pack.relief, pack.last_rate, rates, decay)
    if step <= schedule.EARLY_STEPS:
        annealing.adapt(pack.annealing, pack.first_annealing, slopes, due=True)
    elif schedule.learns(step):
        annealing.adapt(pack.annealing, pack.first_annealing, slopes, due=rates > pack.last_rate)


def _grow_old(pack: Pack, step: int, age: Tensor, sizes: Tensor, rates: Tensor) -> None:
    """Let the steps' length follow the `age`, and cut that if a restart is due."""
    steps = schedule.interval(step)
    decay = relative_length.decay(age, steps)
    relative_length.relieve(pack.relief, pack.last_rate, rates, decay)
    pack.relief.div_(decay).mul_(relative_length.decay(step, steps))  # the fraction goes by `step`
    annealed = annealing.renewed(pack.annealing, pack.last_rate, rates, age, steps)

    pack.usual_signal.mul_(restart.allowance(pack.last_rate, rates))
    # A jump must show in the peak and in this gradient's `sizes`, so that no spike passes for one.
    signals = sizes.minimum(pack.gradient_size).mul_(pack.agreement)
    due = restart.is_due(signals, pack.usual_signal, pack.gain / pack.least_gain, pack.votes())
    age.masked_fill_(due, restart.AGE)
    pack.relief.clamp_min_(restart.relief(age, step))
    torch.maximum(annealed, pack.first_annealing * due, out=pack.annealing)
    pack.forgotten.fill_(step).sub_(age)
    signals = pack.gradient_size * pack.agreement
    newest = averaging.times_newest(pack.zero + steps, step, pack.forgotten)
    pack.usual_signal.copy_(restart.usual_signals(pack.usual_signal, signals, newest))
