"""Moves that are too slow to be worth making at every step. One step makes those of several."""

import torch
from torch import Tensor

from torch_nc.capture.torch_private import foreach_copy_
from torch_nc.core.minibatch import schedule
from torch_nc.core.minibatch.bucket import EXTRA, SPARE, WORK, Bucket
from torch_nc.core.minibatch.pack import Pack
from torch_nc.steps import (
    amplification,
    averaging,
    contraction,
    deflation,
    extrapolation,
    first_weights,
    large_head,
    pursuit,
    row_norms,
    tables,
)


def pursue(pack: Pack, step: int, lengths: Tensor, slopes: Tensor, rates: Tensor) -> Tensor:
    """Add an interval's pursuit to the step in `work`, whose norms are `lengths`.

    `slopes` are the gradient, in the momentum's unit, times the way from the average to the
    weights. Return the step as it was, times the momentum.
    """
    # Not by the age: after a restart the way still holds the old problem, and this would overshoot.
    descents, newest = pack.dots(pack.work, pack.momentum), averaging.newest(step)
    lacks = lengths.addcdiv(descents, pack.root_size, value=-1)
    moves = pursuit.length(slopes.div_(pack.root_size), lacks, pack.stretch, rates, newest)
    pack.add_momentum(moves.masked_fill_(_unpursued(pack), 0.0), schedule.slow_steps(step))
    return descents


def add(
    pack: Pack, step: int, weights: list[Tensor], descents: Tensor, rates: Tensor, fraction: float
) -> None:
    """Add an interval's deflation, row scaling and extrapolation to the step in `work`.

    Its norms are `rates` times `fraction` of the reach, and it takes `descents` off the loss.
    """
    steps, size = schedule.slow_steps(step), pack.size.maximum(pack.least_size)
    foreach_copy_(pack.spare_parts, weights)
    pack.mask(pack.spare)
    slopes = _row_slopes(pack)
    _deflate(pack, _deflation_rates(pack, rates * fraction, size), slopes, descents, steps)
    _scale_rows(pack, rates, fraction * steps, slopes)

    pack.mask(pack.spare.sub_(pack.average))
    leads = pack.sizes(pack.spare_parts).div_(size)
    share = pack.least_gain.lerp(pack.slow_share, pack.annealing)
    momentum = extrapolation.momentum(share, pack.least_gain, rates, leads, pack.votes())
    if (forgotten := pack.all_forgotten(step)) is None:  # one operation fewer
        pack.add_spare(momentum, -averaging.newest(step) * steps)
    else:
        pack.add_spare(averaging.times_newest(momentum, step, forgotten), -steps)


def contract(pack: Pack, weights: list[Tensor], rates: Tensor, fraction: float) -> None:
    """Add to the step in `work` the contraction of steps whose fractions add up to `fraction`."""
    heads = large_head.is_still_large(pack.size, pack.least_size, pack.least_gain)
    allowed = contraction.may_contract(pack.least_gain, heads)
    lost = contraction.share(pack.excess, rates, allowed, pack.balance, fraction)
    norms = pack.gradient_size * pack.root_size
    passed = contraction.share_of_bias(lost, pack.size * norms, pack.partners(norms))
    lost.clamp_min_(pack.partners(passed).clamp_max_(rates))  # a bias may have a lower rate
    contraction.shrink_sizes(pack.size, pack.least_size, lost)
    foreach_copy_(pack.spare_parts, weights)
    pack.mask(pack.spare)
    pack.add_spare(lost)


def _unpursued(pack: Pack) -> Tensor:
    """Vectors, which nothing whitens, points and frequencies, and trained weights."""
    points = first_weights.may_be_frequencies(pack.least_size, pack.is_narrow)
    return points.logical_or_(pack.is_vector).logical_or_(first_weights.is_trained(pack.least_gain))


def _row_slopes(pack: Pack) -> list[tuple[Bucket, Tensor]]:
    """The momentum times the weights in `spare`, for each row of the matrices that have several."""
    torch.mul(pack.spare, pack.momentum, out=pack.extra)
    return [
        (bucket, pack.whole(bucket, bucket.scratch[EXTRA].sum(2, keepdim=True)))
        for bucket in pack.matrices
        if bucket.rows > 1
    ]


def _deflation_rates(pack: Pack, rates: Tensor, size: Tensor) -> Tensor:
    # The slow momentum makes up for the annealing, so as much noise piles up as without it.
    left_out = pack.agreement * pack.stretch * pack.annealing
    fraction = rates * pack.reach / (size * pack.root_size * left_out)
    kept = first_weights.kept_share(pack.least_gain, pack.is_narrow)
    growth = pack.size.div(pack.least_size * kept).clamp_min_(1.0)
    cancellation = pack.slow_share / pack.least_gain
    return deflation.rate(fraction, growth, kept, pack.gain, cancellation)


def _deflate(
    pack: Pack, rates: Tensor, slopes: list[tuple[Bucket, Tensor]], descents: Tensor, steps: int
) -> None:
    for bucket, rows in slopes:
        deflation.steepness(rows, out=bucket.number)
    descents = descents * tables.deflation_leeway(pack.is_table)
    lost = deflation.share(rates, pack.number, descents, steps)
    pack.add_spare(lost.masked_fill_(pack.is_line, 0.0))


def _scale_rows(
    pack: Pack, rates: Tensor, fraction: float, slopes: list[tuple[Bucket, Tensor]]
) -> None:
    # A recurrent network amplifies more as its gates sharpen, which they must go on doing.
    left_out = pack.gain.clamp_min(1.0).mul_(pack.balance.clamp_min(amplification.LEAST_FACTOR))
    torch.div(rates * pack.length_factors.prod(0), left_out, out=pack.number)
    for bucket, rows in slopes:
        weights = bucket.scratch[SPARE]
        norms = pack.whole(bucket, torch.linalg.vector_norm(weights, dim=2, keepdim=True))
        changes = row_norms.shrinkage(rows, norms).mul_(bucket.number)
        own = changes[:, bucket.own] if pack.shards.split else changes
        bucket.scratch[WORK].addcmul_(weights, own, value=row_norms.SPEED * fraction)
