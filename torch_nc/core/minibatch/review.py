"""The part of the mini-batch update that is done every few steps. The gradient is in `work`."""

import torch
from torch import Tensor
from torch.nn.functional import hardshrink

from torch_nc.capture.torch_private import foreach_copy_
from torch_nc.core.minibatch import preconditioner
from torch_nc.core.minibatch.pack import Pack
from torch_nc.steps import relative_length

INTERVAL, EARLY_STEPS = 4, 256  # after those steps the interval doubles
ROOT_REVIEWS = 8  # between renewals of the roots
# The weights of the latest review in running means.
NEWEST_SIZE, NEWEST_CORRELATION, NEWEST_WHITENED = 0.5, 0.2, 0.25


def _interval(step: int) -> int:
    return INTERVAL if step <= EARLY_STEPS else 2 * INTERVAL


def is_due(step: int) -> bool:
    return step == 1 or step % _interval(step) == 0


def lengths(pack: Pack, step: int, weights: list[Tensor], rates: Tensor) -> None:
    """Renew each tensor's size, balance, gain and relief."""
    foreach_copy_(pack.spare_parts, weights)
    found = pack.norms(pack.spare_parts)
    earned = relative_length.earned_size(found, pack.size, pack.least_size, pack.gain)
    pack.size.lerp_(earned, NEWEST_SIZE)

    # Single rows, such as a kernel's length scales, are no yardstick for other tensors.
    if any(bucket.rows > 1 for bucket in pack.matrices):
        sizes = pack.size.maximum(pack.least_size)
        sensitivity = sizes.mul_(pack.root_size).mul_(pack.gradient_size)
        pack.balance.copy_(relative_length.balance(sensitivity, pack.is_vector))

    pack.spare.sub_(pack.average).mul_(pack.work)
    for bucket in pack.buckets:
        torch.sum(bucket.spare, (1, 2), keepdim=True, out=bucket.number)
    slopes = pack.shards.total(pack.number)
    gain = relative_length.adapted(pack.gain, pack.least_gain, slopes, rates, pack.is_vector, step)
    pack.gain.copy_(gain)

    relief = relative_length.relief(pack.relief, pack.last_rate, rates, step, _interval(step))
    pack.relief.copy_(relief)
    pack.last_rate.copy_(rates)


def direction(pack: Pack, step: int, beta: float, valid: Tensor) -> None:
    """Renew the factors and the agreement, and leave the preconditioned momentum in `work`."""
    share = 1 / (1 + step // INTERVAL)  # of this review, among all so far
    gradient = pack.work.clone()
    preconditioner.observe_correlations(pack, valid * max(NEWEST_CORRELATION, share))
    if step % (ROOT_REVIEWS * _interval(step)) == 0 or step.bit_count() == 1:
        preconditioner.renew_roots(pack, valid)

    # A tensor without any gradient tells nothing, hence the signs as weights.
    single = _preconditioned_size(pack, gradient)
    pack.whitened_size.lerp_(single, single.sign().mul_(max(NEWEST_WHITENED, share)))
    ahead = gradient.lerp_(pack.momentum, beta)
    agreement = _preconditioned_size(pack, ahead).div_(pack.whitened_size).clamp_max_(1.0)
    pack.agreement.lerp_(agreement, agreement.sign())

    preconditioner.renew_orthogonalisers(pack, ahead, valid)
    # The momentum of dead units decays into subnormal numbers, on which many CPUs crawl.
    pack.momentum.copy_(hardshrink(pack.momentum, 1e-12))


def _preconditioned_size(pack: Pack, flat: Tensor) -> Tensor:
    pack.work.copy_(flat)
    preconditioner.precondition(pack)
    return pack.norms(pack.work_parts)
