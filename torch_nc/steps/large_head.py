"""A new head that starts far too large.

An initialiser that goes by the outputs, as in timm's EfficientNets, makes a head of ten classes ten
times its usual size. On a trained body, gentle steps cannot undo that, and the body bends to suit a
random matrix. So the head's steps are set by the usual size, and it may contract until near that.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_nc.steps.first_weights import LAYER_SIZE, TRAINED_SCORE, bias_lengths, is_trained

LEAST_INPUTS = 256  # a smaller matrix may be trained and not show it
OVERSIZE = 3.0  # times the usual size; Xavier's and He's starts are 2.4 times
TABLE_SIZE = 0.6  # over a head's of one output; a table of about 1 may be in use as it was drawn
NEAR = 1.5  # times the usual size: there the contraction ends


def usual_sizes(shapes: Sequence[Sequence[int]]) -> list[float]:
    """That of a head of each shape, or infinity. Unlike tables and points, a head has a bias."""
    biases = bias_lengths(shapes)

    def usual(rows: int, columns: int) -> float:
        is_head = rows in biases and rows < columns and columns >= LEAST_INPUTS
        return LAYER_SIZE / math.sqrt(columns) if is_head else math.inf

    return [usual(*shape) if len(shape) == 2 else math.inf for shape in shapes]


def is_large(size: Tensor, usual: Tensor) -> Tensor:
    return (size > OVERSIZE * usual) & (size < TABLE_SIZE)


def least_sizes(least: Tensor, usual: Tensor, first_gain: Tensor, scores: Tensor) -> Tensor:
    """`least`, lowered to the `usual` size for large new heads of a trained model.

    A tensor's score is the highest among matrices of its shape, or NaN if they are too narrow.
    """
    is_new = ~(scores > TRAINED_SCORE)
    return torch.where(is_large(least, usual) & is_new & is_trained(first_gain), usual, least)


def is_still_large(size: Tensor, least: Tensor, first_gain: Tensor) -> Tensor:
    """Other matrices of a trained model start at their least size or below it."""
    return is_trained(first_gain).logical_and_(size > NEAR * least)
