"""Tables of embeddings, of which a batch looks up some rows and misses the rest.

A row has few examples to learn from. Plain steps grow the directions that many rows share first,
and so keep noise out. Whitened and orthogonalised ones grow all alike, and the table overfits.
"""

import torch
from torch import Tensor

LEAST_MISSED = 0.25  # of the rows, by the first gradient
LEEWAY = 10.0  # of deflation: the training loss overrates what a table has learnt by heart


def is_table(reached: Tensor) -> Tensor:
    """From each row's count of entries that a gradient has `reached`, for each of a stack.

    Dead units look the same, so layers must be ruled out by their shapes.
    """
    rows = reached.count_nonzero(1).unsqueeze(1)
    return (rows > 0) & (rows < (1 - LEAST_MISSED) * reached.shape[1])


def deflation_leeway(is_table: Tensor) -> Tensor:
    """A factor of what deflation may cost."""
    return torch.pow(LEEWAY, is_table)
