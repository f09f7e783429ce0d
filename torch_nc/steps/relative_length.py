"""The length of a mini-batch step: a fraction of each tensor's own size, times learnt factors."""

import math

import torch
from torch import Tensor

PEAK = 0.3
WARM_UP = 8
DECAY_STEPS = 40
VECTOR_SHARE = 0.6
GROWTH, VECTOR_GROWTH = 0.8, 1 / 3  # steps grow as this power of a tensor's size
NOISE = 0.25  # the size of the momentum in pure noise, over that of a gradient
CHANCE_GAIN = 1.15  # a gain up to this is put down to noise
FREE_GROWTH_STEPS = 256  # in which any gain above that earns growth
FIRM_AGREEMENT = 2 * NOISE
RISE, FALL = 0.4, 2.0  # of a gain: the doublings of one rise, and the rises that one fall undoes
PATIENCE = 80  # steps before a matrix's gain rises freely above 1
FULL_RATE = 0.5  # an `lr` below this slows the rise
MAX_GAIN = 1e12
MOST_STEP = 0.1  # of a matrix's size: no gain lifts its steps past this
ALLOWED_GAIN = 1.5  # but this one always may: it is over `CHANCE_GAIN`, so growth can be earned


def fraction(step: int) -> float:
    """Of a tensor's size, before the other factors: a ramp, then a slow decay."""
    return PEAK * min(1.0, step / WARM_UP) / math.sqrt(1 + step / DECAY_STEPS)


def decay(age: Tensor | int, interval: int) -> Tensor | float:
    """By how much the fraction has fallen in the `interval` before this `age`."""
    return ((DECAY_STEPS + age) / (DECAY_STEPS + age - interval)) ** 0.5


def relieve(relief: Tensor, last_rate: Tensor, rate: Tensor, decay: Tensor | float) -> None:
    """Renew `relief`, the part of the `decay` that is taken back as the user's rate has fallen too.

    Two decays would compound, and starve the end of the run. A rate that rises again ends it.
    """
    relief.mul_((last_rate / rate).nan_to_num_(1.0).clamp_max_(decay)).clamp_min_(1.0)


def drive(gain: Tensor, agreement: Tensor, slow_share: Tensor, step: int) -> Tensor:
    """How firmly a tensor goes downhill. At first that is its `gain`.

    In noise, chance lifts the gain at most reviews, and over a long run that would earn any growth.
    So later it counts in full only with a firm `agreement`, or in a valley, whose walls lower that.
    """
    if step <= FREE_GROWTH_STEPS:
        return gain
    credit = agreement.div(FIRM_AGREEMENT).clamp_max_(1.0).square_()
    return credit.masked_fill_(slow_share > 0, 1.0).mul_(gain)


def earned_size(found: Tensor, size: Tensor, least: Tensor, drive: Tensor) -> Tensor:
    """The size `found` now, which may exceed the last `size` only while the tensor goes downhill.

    Noise also inflates weights. If steps grew with that, each would feed the other without end.
    """
    return found.minimum(size.maximum(least) * (drive / CHANCE_GAIN).clamp_min_(1.0))


def matrix_scale(size: Tensor, least: Tensor) -> Tensor:
    """What a matrix's step is a fraction of, for a `size` of at least `least`."""
    return size.div(least).pow_(GROWTH).mul_(least)


def step_scale(size: Tensor, least: Tensor, is_vector: Tensor) -> Tensor:
    """What a step is a fraction of. Vectors bear less than matrices."""
    growth = size.div(least).clamp_min_(1.0)
    vector = growth.pow(VECTOR_GROWTH).mul_(VECTOR_SHARE)
    return torch.where(is_vector, vector, growth.pow_(GROWTH)).mul_(least)


def agreement(momentum: Tensor, gradient: Tensor) -> Tensor:
    """From the sizes of both, whitened: 1 if successive gradients agree, `NOISE` in pure noise.

    Where they alternate it falls only as the ratio's root, or the steps along a valley would stall.
    """
    ratio = momentum.div(gradient).clamp_max_(1.0)
    return ratio.maximum(ratio.mul(NOISE).sqrt_())


def rising_pace(rate: Tensor) -> Tensor:
    """A factor of a gain's rise. A low `rate` stops the rise, which would undo it."""
    return (rate / FULL_RATE).clamp_max_(1.0).square_()


def adapted(
    gain: Tensor, least: Tensor, slope: Tensor, rate: Tensor, free: Tensor | None, step: int
) -> Tensor:
    """Raise the gain of a tensor that is still going downhill, and let the others fall back.

    `slope` is the gradient times the way from the average to the weights. In pure noise its sign is
    a toss-up, and the gain sinks to `least`. At first everything goes downhill, so only the `free`
    rise at full speed. None stands for all.
    """
    slow = RISE * min(1.0, step / PATIENCE) ** 2
    speed = RISE if free is None else torch.where(free, RISE, slow)
    rises = torch.where(slope < 0, rising_pace(rate), -FALL)
    return torch.pow(2**speed, rises).mul_(gain).clamp_max_(MAX_GAIN).maximum(least)


def most_gain(size: Tensor, scale: Tensor, is_vector: Tensor, step: int) -> Tensor:
    """The gain that makes a matrix's step `MOST_STEP` of `size`. `scale` has its other factors.

    A player that chases its opponent goes downhill for ever. Its gain and its size would feed each
    other, until its units saturate.
    """
    most = size.div(scale).mul_(MOST_STEP / fraction(step)).clamp_min_(ALLOWED_GAIN)
    return most.masked_fill_(is_vector, MAX_GAIN)
