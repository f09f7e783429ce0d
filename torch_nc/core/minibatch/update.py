"""KroneckerCubic's mini-batch update, on one pack. It reads nothing back from the device."""

import math

import torch
from torch import Tensor

from torch_nc.capture.torch_private import foreach_copy_
from torch_nc.core.minibatch import preconditioner, review, schedule, slow_moves
from torch_nc.core.minibatch.bucket import SPARE, WORK
from torch_nc.core.minibatch.pack import Pack
from torch_nc.core.minibatch.shapes import is_spectral, layer_shape
from torch_nc.steps import (
    averaging,
    extrapolation,
    fading,
    first_weights,
    hidden_biases,
    large_head,
    relative_length,
    restart,
)

FIRST_MOMENTUM, MOMENTUM, MOMENTUM_STEPS = 0.5, 0.9, 24
PEAK_RISE, PEAK_FALL = 2.0, 0.005  # of a gradient's recent peak in a step; it first falls faster
ADAM_RATE = 0.04  # the rate at which AdamW takes steps like these, over `fraction`


def start(pack: Pack, weights: list[Tensor]) -> None:
    """Set the state that depends on the first weights."""
    foreach_copy_(pack.spare_parts, weights)
    pack.average.copy_(pack.spare)
    pack.size.copy_(pack.sizes(pack.spare_parts))
    starts = [(layer_shape(p), size) for p, size in zip(pack.params, pack.size, strict=True)]
    pack.least_size.copy_(torch.stack([first_weights.least_size(*s) for s in starts]))
    pack.least_gain.copy_(torch.stack([first_weights.large_start_gain(*s) for s in starts]))
    shapes = [p.shape for p in pack.params]
    usual = pack.from_host(large_head.usual_sizes(shapes))
    # A narrow head is large, but holds no points. With their low gain it would never contract.
    pack.least_gain.masked_fill_(large_head.is_large(pack.size, usual) & pack.is_narrow, 1.0)
    if pack.matrices:
        # A stack is judged by one slice. Copies of a new matrix would agree like trained rows.
        stacks = (pack.whole(b, b.scratch[SPARE])[:, : b.height] for b in pack.matrices)
        _start_trained(pack, [first_weights.correlation_score(stack) for stack in stacks], usual)
    pack.gain.copy_(pack.least_gain)
    small = [first_weights.small_size(*s, gain) for s, gain in zip(starts, pack.gain, strict=True)]
    pack.small_size.copy_(torch.stack(small))
    channels = pack.from_host([len(p) if is_spectral(p) else math.inf for p in pack.params])
    pack.least_size.clamp_min_(first_weights.spectral_size(channels, pack.least_gain))
    pack.least_size.copy_(hidden_biases.least_sizes(shapes, pack.least_size, pack.least_gain))


def _start_trained(pack: Pack, scores: list[Tensor], usual: Tensor) -> None:
    """Lower the first gains, and a large head's size to the `usual`, by the buckets' `scores`."""
    own = first_weights.own_gain(_by_parameter(pack, scores))
    depth = first_weights.depth([layer_shape(p) for p in pack.params])
    pack.least_gain.clamp_max_(own.minimum(first_weights.model_gain(scores, depth)))
    highest = _by_parameter(pack, [same.max() for same in scores])
    pack.least_size.copy_(large_head.least_sizes(pack.least_size, usual, pack.least_gain, highest))


def _by_parameter(pack: Pack, by_bucket: list[Tensor]) -> Tensor:
    """The matrices' numbers, with zeros for the rest."""
    pack.number.zero_()
    for bucket, numbers in zip(pack.matrices, by_bucket, strict=True):
        bucket.number.copy_(numbers.view(-1, 1, 1))
    return pack.number.clone()


def move(
    pack: Pack,
    step: int,
    norms: Tensor,
    valid: Tensor,
    weights: list[Tensor],
    rates: Tensor,
    penalties: Tensor | None,
    decays: Tensor | None,
) -> Tensor:
    """From the gradient in `work`, put the new `weights` in `spare`, and return the steps' norms.

    `norms` are the gradient's own, and `penalties` weigh the L2 term that it includes. They,
    `rates` and the decoupled `decays` have one number for each parameter. If `valid` is 0 and not
    1, the state and the weights stay as they are.
    """
    work, momentum = pack.work, pack.momentum
    reviewing = schedule.reviews(step)

    # Measure each gradient in its recent peak, so that no unit matters and no spike lingers.
    # Clipping at the mean would lose rare events, whose large gradients balance all the others.
    sizes = norms.div(pack.root_size)
    work.nan_to_num_(0.0, 0.0, 0.0)
    if reviewing:
        before = pack.numbers.clone()
        sizes.nan_to_num_(0.0, 0.0, 0.0)
        typical, slopes = review.lengths(pack, step, sizes, weights, rates, penalties)
    unit = pack.gradient_size.fmax(sizes)  # which passes over NaN
    peak = unit.minimum(PEAK_RISE * pack.gradient_size).mul_(1 - max(PEAK_FALL, 3 / (step + 8)))
    pack.gradient_size.lerp_(peak, valid)
    pack.scale(valid, unit.clamp_min_(1e-30))
    preconditioner.observe_scales(pack, step, valid)
    if schedule.learns_thin(step):
        preconditioner.observe_thin(pack, step, valid)

    # Nesterov's momentum starts low, or the long early steps would overshoot.
    beta = MOMENTUM + (FIRST_MOMENTUM - MOMENTUM) / (1 + step / MOMENTUM_STEPS)
    momentum.lerp_(work, valid * (1 - beta))

    rates, fraction = rates * valid, relative_length.fraction(step)
    if reviewing:
        review.precondition(pack, step, valid, typical, beta)
        torch.where(valid > 0, pack.numbers, before, out=pack.numbers)
        renew_reach(pack)
    else:
        work.lerp_(momentum, beta)
        preconditioner.whiten(pack, WORK, orthogonalised=True)
    # Whitening mixes entries. One that never had a gradient must stay where it is.
    pack.mask(work)

    found, decay_rates = pack.norms(pack.work_parts), rates
    if step > restart.AGE:
        if reviewing:
            pack.fading_floor.lerp_(fading.floor(pack.fading_floor, found), valid)
        rates = fading.faded(rates, found, pack.fading_floor)
    lengths = pack.zero.addcmul(rates, pack.reach, value=fraction)  # a product in one operation
    slow, contracted = schedule.slow_steps(step), schedule.contracted_steps(step)
    if slow or contracted:
        pack.scale(lengths, found.clamp_min_(1e-20))
        if slow:
            descents = slow_moves.pursue(pack, step, lengths, slopes.div_(unit), rates)
            if not schedule.only_pursues(step):
                slow_moves.add(pack, step, weights, descents, rates, fraction)
        if contracted:
            slow_moves.contract(pack, weights, rates, fraction * contracted)
        lengths = found = pack.norms(pack.work_parts)

    foreach_copy_(pack.spare_parts, weights)
    if decays is not None:
        factors = pack.relief * pack.annealing * pack.gain.clamp_max(1.0)
        pack.subtract(SPARE, decays * (ADAM_RATE * fraction * decay_rates * factors))
    pack.subtract(WORK, lengths, found.clamp_min(1e-20))
    return lengths


def average(pack: Pack, step: int, valid: Tensor) -> None:
    """Take the new weights, in `spare`, into their average."""
    pack.average.lerp_(pack.spare, averaging.times_newest(valid, step, pack.all_forgotten(step)))


def renew_reach(pack: Pack) -> None:
    # Slow momentum would carry a trained or large tensor, whose least gain is low, too far.
    cancellation = extrapolation.cancellation(pack.coherence, pack.votes())
    torch.mul(pack.least_gain, cancellation, out=pack.slow_share)
    scales = relative_length.step_scale(pack.size, pack.least_size, pack.is_vector)
    scales.mul_(extrapolation.shortening(pack.slow_share * pack.annealing, pack.last_rate))
    torch.mul(scales.mul_(pack.root_size), pack.factors_and_stretch.prod(0), out=pack.reach)
