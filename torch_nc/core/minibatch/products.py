"""Products of a pack's matrices with their sides' factors, which are batches of blocks.

Each bucket comes with its factor. None stands for the scales of a diagonal side. A product goes
from one scratch buffer to another.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

from torch_nc.core.minibatch.bucket import EXTRA, SPARE, WORK, Bucket
from torch_nc.core.minibatch.pack import Pack
from torch_nc.solvers.blocks import row_blocks

Factors = Iterable[tuple[Bucket, Tensor | None]]


def times_right(factors: Factors, source: int, target: int) -> None:
    """This may spoil the third buffer."""
    third = WORK + SPARE + EXTRA - source - target
    for bucket, factor in factors:
        if factor is None:
            assert bucket.column_scales is not None
            torch.mul(bucket.scratch[source], bucket.column_scales, out=bucket.scratch[target])
        else:
            bucket.column_blocks.multiply(source, factor, target, third)


def times_left(pack: Pack, factors: Factors, source: int, target: int) -> None:
    for bucket, factor in factors:
        out = bucket.scratch[target]
        if factor is None:
            assert bucket.row_scales is not None
            torch.mul(bucket.scratch[source], bucket.row_scales, out=out)
        elif pack.shards.split:
            product = factor.bmm(_all_rows(pack, bucket, source))
            out.copy_(product.view(len(out), bucket.rows, -1)[:, bucket.own])
        else:
            torch.bmm(factor, bucket.row_views[source], out=bucket.row_views[target])


def left_gram(pack: Pack, bucket: Bucket, first: int, second: int) -> Tensor:
    """By blocks of rows, the `first` buffer times the `second` transposed."""
    if not pack.shards.split:
        return bucket.row_views[first].bmm(bucket.transposed_row_views[second])
    blocks = _all_rows(pack, bucket, second)
    return (blocks if first == second else _all_rows(pack, bucket, first)).bmm(blocks.mT)


def right_gram(pack: Pack, bucket: Bucket, first: int, second: int) -> Tensor:
    """By blocks of columns, the `first` buffer transposed times the `second`."""
    return pack.shards.total(bucket.column_blocks.gram(first, second))


def _all_rows(pack: Pack, bucket: Bucket, buffer: int) -> Tensor:
    """The blocks of a buffer that is split among processes."""
    assert bucket.left is not None
    return row_blocks(pack.whole(bucket, bucket.scratch[buffer]), bucket.left.width)
