"""A slow momentum, along the way from the average to the weights, in valleys and at low rates.

Steps that cancel cross a narrow valley. Its walls limit their length, and so the pace along its
floor, which is what that way shows. Elsewhere it is mostly noise, and may grow only as far as the
user's rate has fallen, which takes noise out.

A valley runs through all tensors, so they are judged together, by means with the given `weights`.
"""

import math

import torch
from torch import Tensor

from torch_nc.steps.relative_length import FULL_RATE

MOMENTUM = 0.85  # the most of the average's own speed that the weights are given
SHORTENING = 0.5  # the most that the steps across a valley lose
NOISY, CANCELLING = 0.94, 0.78  # the coherence at which a valley sets in, and at which it is full
MOST_COHERENCE = 2.0  # so that one review does not weigh for long
MOST_LEAD = 0.25  # of the weights' size: a longer way, as after a change by the user, counts less


def coherence(agreement: Tensor, typical: Tensor, beta: float) -> Tensor:
    """The agreement, over what Nesterov's momentum of weight `beta` has in independent noise.

    Gradients that are not `typical` lower the agreement too, and that is no sign of a valley.
    """
    noise = math.sqrt((1 - beta**2) ** 2 + beta**4 * (1 - beta) / (1 + beta))
    return agreement.div(typical).div_(noise).clamp_max_(MOST_COHERENCE)


def cancellation(coherences: Tensor, weights: Tensor) -> Tensor:
    """From 0 in noise or on a steady slope, to 1."""
    width = NOISY - CANCELLING
    return torch.rsub(_mean(coherences, weights), NOISY / width, alpha=1 / width).clamp_(0.0, 1.0)


def shortening(share: Tensor, rate: Tensor) -> Tensor:
    """A factor of the steps. It fades with the user's `rate`, which shortens them too."""
    return torch.rsub(rate.clamp_max(1.0).mul_(share), 1, alpha=SHORTENING)


def momentum(share: Tensor, most: Tensor, rate: Tensor, leads: Tensor, weights: Tensor) -> Tensor:
    """Its weight, for a `share` that is `most` in a valley, and nears it as the `rate` falls.

    `leads` are each tensor's distance from its average, over its size.
    """
    share = most.lerp(share, rate.clamp_max(1.0))
    excess = _mean(leads, weights).div_(MOST_LEAD).clamp_min_(1.0).square_()
    return rate.clamp_max(FULL_RATE).mul_(share).mul_(MOMENTUM / FULL_RATE).div_(excess)


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    return values.dot(weights).div_(weights.sum()).nan_to_num_(1.0)
