"""The length of a mini-batch step: a fraction of each tensor's own size, times learnt factors."""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

PEAK = 0.3
WARM_UP = 8
DECAY_STEPS = 40
USUAL_SIZE = 0.05  # of a weight, where nothing better is known
LAYER_SIZE = 0.6  # of a new layer's weights, times the root of its fan-in
NEGLIGIBLE_SIZE = 5e-4  # a smaller start only breaks symmetry, and counts as zero
MOST_OVER_VECTORS = 4.0  # the sensitivity that such a start may be given, over that of any vector
NARROW, NARROW_SIZE = 3, 0.03  # so few rows or columns are points or a grid, and start no smaller
LARGE_SIZE, LARGE_GAIN = 0.25, 1 / 8  # past that size the first gain falls, at most to this
VECTOR_SHARE = 0.6
GROWTH, VECTOR_GROWTH = 0.8, 1 / 3  # steps grow as this power of a tensor's size
NOISE = 0.25  # the size of the momentum in pure noise, over that of a gradient
CHANCE_GAIN = 1.15  # a gain up to this is put down to noise
MOST_SENSITIVITY = 1.65  # times the usual
LEAST_BALANCE = 1 / 8
TRAINED_GAIN, GENTLEST_GAIN = 1 / 16, 1 / 128
SHALLOW = 40  # matrices: with more, the trained gain falls as the square of their number
RISE, FALL = 0.4, 2.0  # of a gain: the doublings of one rise, and the rises that one fall undoes
PATIENCE = 80  # steps before a matrix's gain rises freely above 1
FULL_RATE = 0.5  # an `lr` below this slows the rise
MAX_GAIN = 1e12
MOST_STEP = 0.1  # of a matrix's size: no gain lifts its steps past this, once it rises freely


def fraction(step: int) -> float:
    """Of a tensor's size, before the other factors: a ramp, then a slow decay."""
    return PEAK * min(1.0, step / WARM_UP) / math.sqrt(1 + step / DECAY_STEPS)


def relief(last: Tensor, last_rate: Tensor, rate: Tensor, step: int, interval: int) -> Tensor:
    """The part of the decay that is taken back, because the user's rate has fallen too.

    Two decays would compound, and starve the end of the run. A rate that rises again ends it.
    """
    decay = math.sqrt((DECAY_STEPS + step) / (DECAY_STEPS + max(step - interval, 0)))
    return (last_rate / rate).nan_to_num_(1.0).clamp_max_(decay).mul_(last).clamp_min_(1.0)


def least_size(shape: Sequence[int], size: Tensor) -> Tensor:
    """What a tensor's size counts as at least, from its root mean square at first."""
    if len(shape) < 2:
        return torch.full_like(size, USUAL_SIZE)
    short, long = sorted((shape[0], math.prod(shape[1:])))
    usual = max(LAYER_SIZE / math.sqrt(long), NARROW_SIZE * (short <= NARROW))
    return torch.where(size > NEGLIGIBLE_SIZE, size, usual)


def tiny_start_size(least: Tensor, size: Tensor, norms: Tensor, is_vector: Tensor) -> Tensor:
    """`least`, cut back where the first gradients' `norms` show that a tiny start was meant.

    Weights that make up for large inputs are tiny too. At a usual size they would move the loss
    far more than any bias does.
    """
    yardstick = size.maximum(least).mul_(norms).mul_(is_vector).max()
    most = (MOST_OVER_VECTORS * yardstick / norms).maximum(size).clamp_min_(NEGLIGIBLE_SIZE)
    return torch.where((size > 0) & (yardstick > 0), least.minimum(most), least)


def large_start_gain(shape: Sequence[int], size: Tensor) -> Tensor:
    """The most that a matrix's first gain may be, from its root mean square at first.

    Embeddings, positions and logarithms start large, and a usual fraction would scatter them.
    A layer that is large only for its few inputs keeps its pace, or a GAN's critic would lag.
    """
    if len(shape) < 2:
        return torch.ones_like(size)
    large = max(LARGE_SIZE, LAYER_SIZE / math.sqrt(math.prod(shape[1:])))
    return (large / size).clamp_(LARGE_GAIN, 1.0)


def earned_size(found: Tensor, size: Tensor, least: Tensor, gain: Tensor) -> Tensor:
    """The size `found` now, which may exceed the last `size` only while the tensor goes downhill.

    Noise also inflates weights. If steps grew with that, each would feed the other without end.
    """
    return found.minimum(size.maximum(least) * (gain / CHANCE_GAIN).clamp_min_(1.0))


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


def balance(sensitivity: Tensor, is_line: Tensor) -> Tensor:
    """Factors that shorten the steps which would move the loss far more than a usual matrix's.

    `sensitivity` is the norm of the gradient times the size of a weight. The usual one is a
    geometric mean. Single rows and columns, such as a kernel's length scales, are no yardstick, and
    nor are matrices whose gradient is next to nothing.
    """
    logs = sensitivity.clamp_min(1e-35).log_()
    matrices = logs.masked_fill(is_line, -math.inf)
    negligible = matrices < (matrices.max() - 7).clamp_min_(-80)
    usual = matrices.masked_fill_(negligible, math.nan).nanmean()
    return (usual - logs).exp_().mul_(MOST_SENSITIVITY).clamp_(LEAST_BALANCE, 1.0).nan_to_num_(1.0)


def adapted(
    gain: Tensor, least: Tensor, slope: Tensor, rate: Tensor, free: Tensor, step: int
) -> Tensor:
    """Raise the gain of a tensor that is still going downhill, and let the others fall back.

    `slope` is the gradient times the way from the average to the weights. In pure noise its sign is
    a toss-up, and the gain sinks to `least`. A low `rate` stops the rise, which would undo it.
    At first everything goes downhill, so only the `free` rise at full speed.
    """
    speed = torch.where(free, RISE, RISE * min(1.0, step / PATIENCE) ** 2)
    change = torch.where(slope < 0, (rate / FULL_RATE).clamp_max_(1.0).square_(), -FALL).mul_(speed)
    return change.exp2_().mul_(gain).clamp_max_(MAX_GAIN).maximum(least)


def most_gain(size: Tensor, least: Tensor, is_vector: Tensor, others: Tensor, step: int) -> Tensor:
    """The gain that makes a matrix's step `MOST_STEP` of its size, given its `others` factors.

    A player that chases its opponent goes downhill for ever. Its gain and its size would feed each
    other, until its units saturate.
    """
    length = step_scale(size, least, is_vector).mul_(others).mul_(fraction(step) / MOST_STEP)
    return size.maximum(least).div_(length).clamp_min_(1.0).masked_fill_(is_vector, MAX_GAIN)


def correlation_score(matrices: Tensor) -> Tensor:
    """For each of a stack, by how many deviations its rows agree more than random ones would.

    An initialiser draws entries independently or makes rows orthogonal. Training correlates them.
    """
    matrices = matrices if matrices.shape[1] <= matrices.shape[2] else matrices.mT
    matrices = matrices[:, :256, :4096]
    signs, present = matrices.sign(), matrices != 0
    counts = present.sum((1, 2), keepdim=True).clamp_min(1)
    signs = (signs - signs.sum((1, 2), keepdim=True) / counts) * present
    agreement, overlap = signs @ signs.mT, signs.square() @ signs.square().mT
    excess = (agreement.square() - overlap) / overlap.clamp_min(1)
    return excess.triu(1).sum((1, 2)) / matrices.shape[1]


def first_gain(stacks: Iterable[Tensor]) -> Tensor | float:
    """Low if half of the matrices look trained, so that fine-tuning keeps what they know.

    It is lower in a deep network, whose layers' changes add up. It is lowest if none can be a new
    head, as the model then starts close to its goal. Square ones are no heads, and in attention
    often stay orthogonal. A head may be too narrow to judge.
    """
    trained, no_head, narrow = [], [], False
    for matrices in stacks:
        _, rows, columns = matrices.shape
        if min(rows, columns) < 8:
            narrow = True
        else:
            trained.append(correlation_score(matrices) > 4)
            no_head.append(trained[-1] | (rows == columns))
    if not trained:
        return 1.0
    verdicts = torch.cat(trained).float()
    new_head = max(TRAINED_GAIN * min(1.0, SHALLOW / len(verdicts)) ** 2, GENTLEST_GAIN)
    low = torch.where(torch.cat(no_head).all() & (not narrow), GENTLEST_GAIN, new_head)
    return torch.where(verdicts.mean() >= 0.5, low, 1.0)
