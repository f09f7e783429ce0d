"""Products of a pack's matrices with their sides' factors, which are batches of blocks.

Each bucket comes with its factor. None stands for the scales of a diagonal side.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

from torch_nc.capture.torch_private import foreach_copy_
from torch_nc.core.minibatch.bucket import Bucket
from torch_nc.core.minibatch.pack import Pack
from torch_nc.solvers.blocks import row_blocks, unpadded


def times_right(factors: Iterable[tuple[Bucket, Tensor | None]]) -> None:
    """From `work`, which is spoilt, to `spare`."""
    split = []
    for bucket, factor in factors:
        if factor is None:
            assert bucket.column_scales is not None
            torch.mul(bucket.work, bucket.column_scales, out=bucket.spare)
        elif factor.shape[2] == bucket.work.shape[2]:
            torch.bmm(bucket.work, factor, out=bucket.spare)
        elif bucket.is_padded:
            bucket.spare.copy_(unpadded(bucket.column_batch().bmm(factor), bucket.work))
        else:
            split.append((*bucket.column_views, factor))
    if split:
        # Blocks of columns form no batch where they lie.
        works, spares, _ = zip(*split, strict=True)
        foreach_copy_([spare.gathered for spare in spares], [work.blocks for work in works])
        for work, spare, factor in split:
            torch.bmm(spare.batch, factor, out=work.batch)
        foreach_copy_([spare.blocks for spare in spares], [work.gathered for work in works])


def times_left(pack: Pack, factors: Iterable[tuple[Bucket, Tensor | None]]) -> None:
    """From `spare` to `work`."""
    for bucket, factor in factors:
        if factor is None:
            assert bucket.row_scales is not None
            torch.mul(bucket.spare, bucket.row_scales, out=bucket.work)
        elif pack.shards.split:
            product = factor.bmm(_all_rows(pack, bucket, bucket.spare))
            bucket.work.copy_(product.view(len(bucket.work), bucket.rows, -1)[:, bucket.own])
        else:
            work, spare = bucket.row_views
            torch.bmm(factor, spare, out=work)


def left_gram(pack: Pack, bucket: Bucket, mixed: bool = False) -> Tensor:
    """By blocks of rows, `spare` times `spare` transposed. If `mixed`, the first is `work`."""
    if not pack.shards.split:
        work, spare = bucket.row_views
        return (work if mixed else spare).bmm(spare.mT)
    spare = _all_rows(pack, bucket, bucket.spare)
    return (_all_rows(pack, bucket, bucket.work) if mixed else spare).bmm(spare.mT)


def right_gram(pack: Pack, bucket: Bucket, mixed: bool = False) -> Tensor:
    """By blocks of columns, `work` transposed times `work`. If `mixed`, the first is `spare`."""
    second = bucket.column_batch()
    first = bucket.column_batch(spare=True) if mixed else second
    return pack.shards.total(first.mT.bmm(second))


def _all_rows(pack: Pack, bucket: Bucket, stack: Tensor) -> Tensor:
    assert bucket.left is not None
    return row_blocks(pack.whole(bucket, stack), bucket.left.width)
