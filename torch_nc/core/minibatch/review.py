"""The part of the mini-batch update that is done every few steps."""

import torch
from torch import Tensor

from torch_nc.capture.torch_private import foreach_copy_
from torch_nc.core.minibatch import ageing, preconditioner, schedule
from torch_nc.core.minibatch.bucket import EXTRA
from torch_nc.core.minibatch.pack import Pack
from torch_nc.steps import (
    amplification,
    balance,
    catch_up,
    contraction,
    extrapolation,
    first_weights,
    large_head,
    relative_length,
    rounding,
    tables,
)

# The weights of the latest review in running means.
NEWEST_SIZE, NEWEST_CORRELATION, NEWEST_WHITENED, NEWEST_AGREEMENT = 0.5, 0.1, 0.25, 0.3
NEWEST_STEADINESS, NEWEST_COHERENCE = 0.025, 0.1
TYPICAL = 0.25  # a gradient of this share of the recent peak counts in full
LEAST_TYPICAL = 1 / 16  # or a run whose first gradients were huge would stall


def _weight(newest: float, step: int, reviews: int) -> float:
    """Of a sample that stands for so many `reviews`. While there are few, the mean is plain."""
    return max(1 - (1 - newest) ** reviews, 1 / (1 + step // schedule.INTERVAL))


def lengths(
    pack: Pack,
    step: int,
    sizes: Tensor,
    weights: list[Tensor],
    rates: Tensor,
    penalties: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """Renew each tensor's numbers, but for its agreement.

    Return how typical its gradient is, and its slope along the way from the average to the weights.
    A gradient whose `sizes` are far below the recent peak may just lack the rare examples. It
    cannot vouch for longer steps, through the gain or through the agreement.
    """
    seen = pack.gradient_size > 1e-30
    torch.where(seen, pack.gradient_size, sizes, out=pack.gradient_size)
    if step <= schedule.EARLY_STEPS:
        torch.where(seen, pack.least_size, _first_sizes(pack), out=pack.least_size)
    typical = pack.zero.addcdiv(sizes, pack.gradient_size, value=1 / TYPICAL)
    typical.nan_to_num_(1.0).clamp_(LEAST_TYPICAL, 1)
    foreach_copy_(pack.spare_parts, weights)
    if step <= schedule.EARLY_STEPS:
        torch.where(seen, pack.is_table, _tables(pack, penalties), out=pack.is_table)
        ageing.renew_first_annealing(pack)
        torch.where(seen, pack.annealing, pack.first_annealing, out=pack.annealing)
    found = pack.sizes(pack.spare_parts)
    drive = relative_length.drive(pack.gain, pack.agreement, pack.slow_share, step)
    earned = relative_length.earned_size(found, pack.size, pack.least_size, drive)
    pack.size.lerp_(earned, NEWEST_SIZE)

    size = pack.size.maximum(pack.least_size)
    insensitivity = _balance(pack, size, found, sizes)
    if schedule.observes_excess(step):
        growth = found / pack.least_size
        norms, radial = found.mul_(pack.root_size), pack.dots(pack.spare, pack.work)
        if penalties is not None:
            radial.addcmul_(penalties, norms.square(), value=-1)
        # Alone, a matrix's slope would mostly show how its mean output stands against its bias.
        radial.addcmul_(pack.partners(radial), pack.has_partner)
        bias_norms = pack.partners(sizes * pack.root_size)
        contraction.observe(pack.excess, radial, norms.mul_(sizes), bias_norms)
        heads = large_head.is_still_large(pack.size, pack.least_size, pack.least_gain)
        contraction.spare(pack.excess, insensitivity, growth, pack.is_vector, heads)
    way = pack.spare.sub_(pack.average)
    slopes = pack.dots(way, pack.work)
    free = _may_hurry(pack, size) if step < relative_length.PATIENCE else None
    gain = relative_length.adapted(pack.gain, pack.least_gain, slopes, rates, free, step)
    # During the warm-up, the way is shorter than the same gain will make it.
    if relative_length.WARM_UP <= step <= schedule.EARLY_STEPS:
        trained = first_weights.is_trained(pack.least_gain)
        past_slopes = pack.dots(way, pack.momentum).mul_(pack.gradient_size)
        gain = catch_up.raised(gain, slopes, past_slopes, trained, rates)
    torch.minimum(gain, pack.gain.lerp(gain, typical), out=pack.gain)

    ageing.renew(pack, step, sizes, slopes, rates)
    scale = relative_length.matrix_scale(size, pack.least_size)
    scale.mul_(pack.factors_but_gain.prod(0))
    most = relative_length.most_gain(size.maximum(pack.small_size), scale, pack.is_vector, step)
    pack.gain.clamp_max_(most)
    return typical, slopes


def _may_hurry(pack: Pack, size: Tensor) -> Tensor:
    """A matrix's steps grow with its size, so it may only while small, or to take back a cut."""
    return torch.logical_or(
        pack.is_vector, (size < pack.small_size) | (pack.gain * pack.balance < 1)
    )


def _balance(pack: Pack, size: Tensor, true_sizes: Tensor, gradient_sizes: Tensor) -> Tensor:
    """Renew each tensor's, and return its insensitivity. Its steps go by `size`."""
    sensitivity = size.mul(pack.root_size).mul_(pack.gradient_size)
    insensitivity = balance.insensitivity(sensitivity, pack.is_line)
    balance.factors(balance.against_main_path(insensitivity, pack.is_narrow), out=pack.balance)
    if pack.has_narrow_matrix:
        # A step that turns their phases by a period erases what the next layers have learnt.
        frequencies = first_weights.may_be_frequencies(pack.least_size, pack.is_narrow)
        unlimited = balance.factors(insensitivity, least=0.0)
        torch.where(frequencies, unlimited, pack.balance, out=pack.balance)
        seen, growth = pack.gradient_size > 1e-30, true_sizes / size
        heads, wide = pack.may_be_head & ~frequencies, seen & ~pack.is_narrow
        heads.masked_fill_(pack.is_table > 0, False)
        pack.balance.mul_(amplification.factors(insensitivity, growth, heads & seen, wide))
    pack.balance.div_(rounding.cut(insensitivity, pack.is_vector, gradient_sizes))
    return insensitivity


def _first_sizes(pack: Pack) -> Tensor:
    """The least sizes, as the first gradients correct them."""
    norms, is_vector = pack.gradient_size * pack.root_size, pack.is_vector
    least = first_weights.small_start_size(
        pack.least_size, pack.least_gain, norms, is_vector, pack.longer_side
    )
    return first_weights.tiny_start_size(least, pack.size, norms, is_vector)


def _tables(pack: Pack, penalties: Tensor | None) -> Tensor:
    """1 for those that the gradient in `work` shows to be tables, and else 0.

    In a row that the batch missed, it is just the `penalties` times the weights in `spare`.
    """
    pack.number.copy_(pack.zero if penalties is None else penalties)
    for bucket in pack.buckets:
        if bucket.is_table is None:
            bucket.number.zero_()
            continue
        work, weights, extra = bucket.scratch
        reached = torch.mul(weights, bucket.number, out=extra).ne_(work).sum(2, keepdim=True)
        bucket.number.copy_(tables.is_table(pack.whole(bucket, reached)))
    return pack.number


def precondition(pack: Pack, step: int, valid: Tensor, typical: Tensor, beta: float) -> None:
    """From the gradient in `work`, renew the factors, the agreement and the orthogonalisers.

    Like a plain step, this leaves in `work` the preconditioned Nesterov momentum of weight `beta`.
    """
    if learning := schedule.learns(step):
        _learn(pack, step, schedule.turns(step), valid, typical)
    pack.work.lerp_(pack.momentum, beta)
    preconditioner.whiten(pack, EXTRA)
    whitened = pack.sizes(pack.extra_parts)
    agreement = relative_length.agreement(whitened, pack.whitened_size)
    newest = NEWEST_AGREEMENT if step > schedule.EARLY_STEPS else 1.0
    pack.agreement.lerp_(agreement, agreement.sign().mul_(newest))
    if step > schedule.EARLY_STEPS:
        coherence = extrapolation.coherence(pack.agreement, typical, beta)
        pack.coherence.lerp_(coherence, NEWEST_COHERENCE)
    # Only now: roots shrink a gradient that has taught them far more than they do the momentum.
    if learning and schedule.renews_roots(step):
        _renew_roots(pack, step, valid, whitened)
    preconditioner.orthogonalise(pack, step, valid)


def _renew_roots(pack: Pack, step: int, valid: Tensor, whitened: Tensor) -> None:
    """Whiten the momentum anew. Its size was `whitened`, and a gradient's changes in proportion.

    Roots that have seen no gradient are huge, so their sizes would weigh in the mean for long.
    """
    preconditioner.renew_roots(pack, step, valid)
    preconditioner.whiten(pack, EXTRA)
    renewed = pack.sizes(pack.extra_parts).clamp_min_(1e-20)
    pack.whitened_size.mul_(renewed.div_(whitened.clamp_min(1e-20)))
    pack.fading_floor.mul_(renewed)


def _learn(pack: Pack, step: int, turns: int, valid: Tensor, typical: Tensor) -> None:
    weights = (valid * _weight(w, step, turns) for w in (NEWEST_CORRELATION, NEWEST_STEADINESS))
    preconditioner.learn(pack, *weights)
    preconditioner.whiten_rows(pack, EXTRA)

    # A tensor without any gradient tells nothing, hence the signs as weights. The agreement takes
    # the root of a low ratio, hence the square.
    single = pack.sizes(pack.extra_parts).div_(typical.square())
    newest = _weight(NEWEST_WHITENED, step, turns) if step > schedule.EARLY_STEPS else 1.0
    pack.whitened_size.lerp_(single, single.sign().mul_(newest))
    # The momentum of dead units decays into subnormal numbers, on which many CPUs crawl.
    torch.hardshrink(pack.momentum, 1e-12, out=pack.momentum)
