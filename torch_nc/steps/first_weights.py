"""What the first weights tell about the steps that suit them: new or trained, tiny or large."""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

USUAL_SIZE = 0.05  # of a weight, where nothing better is known
LAYER_SIZE = 0.6  # of a new layer's weights, times the root of its fan-in
SMALL_SIZE = 0.5  # likewise: the least that an initialiser draws for a layer, with a margin
NEGLIGIBLE_SIZE = 5e-4  # a smaller start only breaks symmetry, and counts as zero
MOST_OVER_VECTORS = 4.0  # the sensitivity that such a start may be given, over that of any vector
MUTED_SHARE = 0.5  # of the output bias's sensitivity: what a small start's is raised to
FAINT_SHARE = 0.05  # of the others' sensitivity; a sine network's small matrices have more
NARROW, NARROW_SIZE = 3, 0.03  # so few rows or columns are points or a grid, and start no smaller
FREQUENCY_SIZE = 0.15  # under a sine layer's on three coordinates, and over a usual head's
LARGE_SIZE, LARGE_GAIN = 0.25, 1 / 8  # past that size the first gain falls, at most to this
TRAINED_GAIN, GENTLEST_GAIN = 1 / 16, 1 / 128
SHALLOW = 40  # with a greater `depth`, the trained gain falls as its square
TRAINED_SCORE, SURE_SCORE = 4.0, 8.0  # one new matrix in a thousand passes the first by chance
JUDGED = 8  # with fewer rows or columns, a matrix has no score


def bias_lengths(shapes: Iterable[Sequence[int]]) -> set[int]:
    """A matrix with so many rows is taken for a layer with a bias."""
    return {shape[0] for shape in shapes if len(shape) == 1}


def least_size(shape: Sequence[int], size: Tensor) -> Tensor:
    """What a tensor's size counts as at least, from its root mean square at first."""
    if len(shape) < 2:
        return torch.full_like(size, USUAL_SIZE)
    short, long = sorted((shape[0], math.prod(shape[1:])))
    usual = max(LAYER_SIZE / math.sqrt(long), NARROW_SIZE * (short <= NARROW))
    return torch.where(size > NEGLIGIBLE_SIZE, size, usual)


def small_size(shape: Sequence[int], size: Tensor, first_gain: Tensor) -> Tensor:
    """Up to which a new matrix is small, if its first `size` is too small for a layer. Else zero.

    A zero start already steps like a layer, and an adapter's would overfit if it hurried.
    """
    columns = math.prod(shape[1:])
    bound = SMALL_SIZE / math.sqrt(columns) * (columns > 1)
    is_small = (size > NEGLIGIBLE_SIZE) & (size < bound) & ~is_trained(first_gain)
    return torch.zeros_like(size).masked_fill_(is_small, bound)


def spectral_size(channels: Tensor, first_gain: Tensor) -> Tensor:
    """The least size of new spectral weights: a usual layer's, on so many complex `channels`.

    Each mode is a layer of its own. They are drawn at about 1 / channels², and must grow far.
    """
    return (LAYER_SIZE / (2 * channels).sqrt()).masked_fill_(is_trained(first_gain), 0.0)


def tiny_start_size(least: Tensor, size: Tensor, norms: Tensor, is_vector: Tensor) -> Tensor:
    """`least`, cut back where the first gradients' `norms` show that a tiny start was meant.

    Weights that make up for large inputs are tiny too. At a usual size they would move the loss
    far more than any bias does.
    """
    yardstick = size.maximum(least).mul_(norms).mul_(is_vector).max()
    most = (MOST_OVER_VECTORS * yardstick / norms).maximum(size).clamp_min_(NEGLIGIBLE_SIZE)
    return torch.where((size > 0) & (yardstick > 0), least.minimum(most), least)


def small_start_size(
    least: Tensor, gain: Tensor, norms: Tensor, is_vector: Tensor, longer_sides: Tensor
) -> Tensor:
    """`least`, raised towards a usual layer's where a small matrix hardly moves the loss.

    In a muted network, whose start passes on next to nothing, the output's bias has nearly all the
    sensitivity. In any other, a faint matrix has far less than that of two others and a vector.
    Small weights that a factor makes up for, as in a sine network, are neither, whatever the first
    layer's frequency. `norms` are those of the first gradients, and `gain` is the first one.
    """
    sensitivity = least * norms
    vector = (sensitivity * is_vector).max()
    muted = (vector / _second(sensitivity)).nan_to_num_(1.0).mul_(MUTED_SHARE)
    others = _second(sensitivity * ~is_vector).minimum(vector)
    faint = (FAINT_SHARE * others / sensitivity).nan_to_num_(1.0, 1.0)
    raised = (least * faint.maximum(muted)).minimum(LAYER_SIZE * longer_sides.rsqrt())
    return torch.where(is_vector | is_trained(gain), least, raised.maximum(least))


def _second(values: Tensor) -> Tensor:
    """The second largest, or the only one."""
    return values.sort(descending=True).values[:2].min()


def large_start_gain(shape: Sequence[int], size: Tensor) -> Tensor:
    """The most that a matrix's first gain may be, from its root mean square at first.

    Embeddings, positions and logarithms start large, and a usual fraction would scatter them.
    A layer that is large only for its few inputs keeps its pace, or a GAN's critic would lag.
    """
    if len(shape) < 2:
        return torch.ones_like(size)
    large = max(LARGE_SIZE, LAYER_SIZE / math.sqrt(math.prod(shape[1:])))
    return (large / size).clamp_(LARGE_GAIN, 1.0)


def may_be_frequencies(least: Tensor, is_narrow: Tensor) -> Tensor:
    """Those of a few coordinates are narrow, like a head or a table of biases, but larger."""
    return least.gt(FREQUENCY_SIZE).logical_and_(is_narrow)


def correlation_score(matrices: Tensor) -> Tensor:
    """For each of a stack, by how many deviations its rows agree more than random ones would.

    An initialiser draws entries independently or makes rows orthogonal. Training correlates them.
    """
    if min(matrices.shape[1:]) < JUDGED:
        return matrices.new_full(matrices.shape[:1], math.nan)
    matrices = matrices if matrices.shape[1] <= matrices.shape[2] else matrices.mT
    matrices = matrices[:, :256, :4096]
    signs, present = matrices.sign(), matrices != 0
    counts = present.sum((1, 2), keepdim=True).clamp_min(1)
    signs = (signs - signs.sum((1, 2), keepdim=True) / counts) * present
    agreement, overlap = signs @ signs.mT, signs.square() @ signs.square().mT
    excess = (agreement.square() - overlap) / overlap.clamp_min(1)
    return excess.triu(1).sum((1, 2)) / matrices.shape[1]


def depth(shapes: Sequence[Sequence[int]]) -> int:
    """The matrices that can be judged, but for convolutions of images, which bear longer steps."""
    return sum(len(s) in (2, 3) and min(s[0], math.prod(s[1:])) >= JUDGED for s in shapes)


def model_gain(scores_by_shape: list[Tensor], depth: int) -> Tensor:
    """Low if half of the matrices look trained, so that fine-tuning keeps what they know.

    It is lower in a deep network, whose layers' changes add up. It is lowest if none can be a new
    head, as the model then starts close to its goal. One with the shape of a trained matrix is no
    head, but a layer that stayed orthogonal, as those of attention often do. A head may be too
    narrow to judge, and then its score is NaN.
    """
    scores = torch.cat(scores_by_shape)
    trained, judged = scores > TRAINED_SCORE, scores.isfinite()
    count = judged.sum().to(scores).clamp_min_(1)
    new_head = max(TRAINED_GAIN * (SHALLOW / max(depth, SHALLOW)) ** 2, GENTLEST_GAIN)
    no_head = torch.stack([same.max() for same in scores_by_shape]).min() > TRAINED_SCORE
    low = torch.full_like(count, new_head).masked_fill_(no_head, GENTLEST_GAIN)
    return torch.where(2 * trained.sum() >= count, low, 1.0)


def own_gain(scores: Tensor) -> Tensor:
    """The most that each matrix's first gain may be. A new model may have a trained table."""
    return torch.ones_like(scores).masked_fill_(scores > SURE_SCORE, TRAINED_GAIN)


def is_trained(first_gain: Tensor) -> Tensor:
    return first_gain < LARGE_GAIN


def kept_share(first_gain: Tensor, is_narrow: Tensor) -> Tensor:
    """The part of a start that is not noise to be forgotten: below 1 for a large, new matrix.

    A narrow one holds points or their widths, whose size means something.
    """
    return first_gain.masked_fill(is_trained(first_gain) | is_narrow, 1.0)
