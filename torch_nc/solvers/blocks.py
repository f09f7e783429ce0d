"""How the sides of a matrix are cut into blocks, each with a dense factor of its own.

A block's products, roots and memory cost its width for each weight. Past about a hundred, wider
ones cost more time than they save steps.
"""

from math import ceil

from torch import Tensor

WHOLE = 128  # up to here a side is one block
BLOCK = 64  # a longer one takes its divisor that is nearest to this
SMALL_SIDE = 256  # any matrix can afford a factor of this width
NARROWEST = 16  # a side that can afford less does better with scales that follow every gradient
EXPANSION = 4  # the most that a hidden layer usually widens its input
THIN = 3  # rows, which are the samples that one gradient gives the right factor


def factor_widths(rows: int, columns: int, limit: int, slices: int = 1) -> tuple[int, int]:
    """The widths of the left factor's blocks and of the right one's. 1 stands for no factor.

    Many rows that are no small multiple of the columns are likely to be tokens or pixels. Mixing
    those does harm, and their scales change too fast for a root that is seldom renewed.
    If the `rows` are those of several `slices`, no block reaches from one into the next.
    """
    if columns == 1:
        return 1, 1
    height = rows // slices
    expands = height % columns == 0 and height <= EXPANSION * columns
    mixed = expands or height <= max(SMALL_SIDE, columns)
    left = _width(height, _widest(rows, columns, limit), pads=False) if mixed else 1
    return left, _width(columns, _widest(columns, rows, limit), pads=True)


def _widest(side: int, other: int, limit: int) -> int:
    affordable = max(other, SMALL_SIDE**2 // side)
    return min(limit, affordable) if affordable >= NARROWEST else 1


def _width(side: int, widest: int, *, pads: bool) -> int:
    """Inputs come in any number. Where no divisor is wide enough, their last block is padded."""
    widest = min(widest, side)
    if side <= min(widest, WHOLE):
        return side
    divisors = (width for width in range(1, widest + 1) if side % width == 0)
    divisor = min(divisors, key=lambda width: max(width / BLOCK, BLOCK / width), default=1)
    wanted = min(widest, BLOCK)
    return ceil(side / ceil(side / wanted)) if pads and 2 * divisor < wanted else divisor


def is_thin(rows: int, columns: int) -> bool:
    """Whether the reviews' gradients are too few to learn a right factor from."""
    return rows <= THIN and columns > WHOLE


def row_blocks(matrices: Tensor, width: int) -> Tensor:
    """A stack of matrices as one of their blocks of `width` rows."""
    return matrices.reshape(-1, width, matrices.shape[2])
