"""A step length from a cubic model whose curvature is measured only now and then."""

import math

import torch
from torch import Tensor

FIRST_BOUND = 0.16
DECAY_STEPS = 20
DECAY_POWER = 0.6
WARM_UP = 6
# Momentum is stable well past the model's minimum, and stopping there is short-sighted.
OVERSHOOT = 10.0
SMOOTHING = 0.7
EASING = 0.1
PERSISTENT = 0.1  # above this the bound widens
GAIN = 4  # doublings per unit of persistence


def bound(steps: int) -> float:
    """The step, in tensor scales, where there is no curvature: a ramp, then a slow decay."""
    return (
        FIRST_BOUND
        * min(1.0, (steps + 1) / WARM_UP)
        / math.pow(1 + steps / DECAY_STEPS, DECAY_POWER)
    )


def smoothed(curvature: float | None, measured: float) -> float:
    return measured if curvature is None else SMOOTHING * curvature + (1 - SMOOTHING) * measured


def step_length(slope: Tensor, curvature: float, flat: float) -> Tensor:
    """Minimise -a t + curvature t^2 / 2 + sigma t^3 / 3 on the device, for a = OVERSHOOT slope.

    sigma makes the result `flat` at zero curvature. Negative curvature lengthens it, up to twice.
    """
    ratio = (curvature * flat / (2 * OVERSHOOT) / slope).nan_to_num(0.0).clamp_min(-0.75)
    return flat / (ratio + torch.hypot(ratio, torch.ones_like(ratio)))


def eased(last: Tensor | None, wanted: Tensor, valid: Tensor) -> Tensor:
    """Move part of the way to `wanted`, in the logarithm, if the on-device flag `valid` allows.

    The model's length follows the slope, which rises when a step overshoots. Followed at once,
    that makes the next step overshoot further.
    """
    wanted = wanted.clamp_min(torch.finfo(wanted.dtype).eps)
    return wanted if last is None else last * (wanted / last).pow(EASING * valid)


def boosted(boosts: Tensor, persistence: Tensor, used: float, steps: int) -> Tensor:
    """Widen the bound of each tensor whose steps keep falling short, and else let it fall back.

    `persistence` is the slope that the next gradients found along each direction, over the slope
    that the momentum promised: 1 if nothing changed, and 0 or less at a minimum or in pure noise.
    `used` is the part of the bound that the step took: one that curvature cut needs no more room.
    """
    if steps < DECAY_STEPS:  # every direction persists at first
        return boosts
    change = (GAIN * (persistence.nan_to_num(0.0) - PERSISTENT)).clamp(-1.0, float(used > 0.8))
    return (boosts * change.exp2()).clamp(1.0, 1e12)
