"""The preconditioner of a pack: G goes to D (L (D G) R), where D scales rows and columns.

D holds the inverse fourth roots of the rows' and columns' mean squares, and follows every
gradient. L and R remove the correlations that are left, and are renewed now and then.
"""

import torch
from torch import Tensor

from torch_nc.capture.torch_private import foreach_mul_
from torch_nc.core.minibatch.pack import Bucket, Pack
from torch_nc.solvers import whitening
from torch_nc.solvers.matrix_functions import damped_inverse_root
from torch_nc.solvers.whitening import times_right

NEWEST = 0.01  # the weight of the latest gradient in the mean squares
OBSERVE_INTERVAL = 4
REFRESH_INTERVAL = 32
SMALL_INPUTS = 1e-3  # columns get longer steps, down to this share of the mean square
INPUT_POWER = 0.125


def observe(pack: Pack, step: int, valid: Tensor) -> None:
    """Learn from the gradient in `work`. This leaves D in `sums`, for `precondition`."""
    torch.mul(pack.work, pack.work, out=pack.spare)
    if pack.shards.split:
        pack.sums.zero_()
    for bucket in pack.buckets:
        torch.sum(bucket.spare, 2, keepdim=True, out=bucket.row_sums)
        if bucket.column_sums is not None:
            torch.sum(bucket.spare, 1, keepdim=True, out=bucket.column_sums)
    squares = pack.shards.total(pack.sums).div_(pack.terms)
    pack.moments.lerp_(squares, valid * max(NEWEST, 1 / step))
    torch.add(pack.moments, 1e-14, out=pack.sums).rsqrt_().sqrt_()
    if step == 1 or step % OBSERVE_INTERVAL == 0:
        weight = valid * max(whitening.NEWEST, 1 / (1 + step // OBSERVE_INTERVAL))
        for bucket in pack.matrices:
            _observe_correlations(pack, bucket, weight)
        if step % REFRESH_INTERVAL == 0 or (step < REFRESH_INTERVAL and step.bit_count() == 1):
            _refresh(pack, valid)


def precondition(pack: Pack) -> None:
    """Of `work`, in place."""
    _scale_rows_and_columns(pack)
    for bucket in pack.matrices:
        if bucket.right is not None:
            times_right(bucket.work, bucket.right.batch, bucket.spare)
        elif bucket.left is not None:
            bucket.spare.copy_(bucket.work)
        if bucket.left is not None:
            left = bucket.left.batch[:, bucket.own] if pack.shards.split else bucket.left.batch
            torch.bmm(left, pack.whole(bucket, bucket.spare), out=bucket.work)
        elif bucket.right is not None:
            bucket.work.copy_(bucket.spare)
    _scale_rows_and_columns(pack)


def _scale_rows_and_columns(pack: Pack) -> None:
    foreach_mul_(pack.stacks, [b.row_sums for b in pack.buckets])
    if columns := [b.column_sums for b in pack.matrices if b.column_sums is not None]:
        foreach_mul_([b.work for b in pack.matrices], columns)


def _observe_correlations(pack: Pack, bucket: Bucket, weight: Tensor) -> None:
    """Each side sees the gradient with the other side whitened, as in KL-Shampoo."""
    left, right = bucket.left, bucket.right
    if left is None and right is None:
        return
    assert bucket.column_sums is not None
    scaled = torch.mul(bucket.work, bucket.row_sums.square(), out=bucket.spare)
    scaled = pack.whole(bucket, scaled.mul_(bucket.column_sums.square()))
    if left is not None:
        wide = scaled
        if right is not None:
            times_right(scaled, right.batch, wide := torch.empty_like(scaled))
        left.observe(wide.mT, weight)
    if right is not None:
        right.observe(scaled if left is None else left.batch.bmm(scaled), weight)


def _refresh(pack: Pack, valid: Tensor) -> None:
    """Renew the roots. Processes take the matrices in turn."""
    done = 0
    for bucket in pack.matrices:
        for factor in filter(None, (bucket.left, bucket.right)):
            matrices = factor.damped().flatten(0, 1)
            roots, own = torch.zeros_like(matrices), pack.shards.turns(done)
            if len(matrices[own]):
                roots[own] = damped_inverse_root(matrices[own], whitening.DAMPING)
            pack.shards.merge(roots)
            roots, done = roots.view_as(factor.root), done + len(matrices)
            if factor is bucket.right and bucket.rows >= bucket.work.shape[2]:
                assert bucket.column_moments is not None
                roots *= _input_weights(bucket.column_moments, roots.shape[1])
            torch.where((valid > 0) & roots.sum().isfinite(), roots, factor.root, out=factor.root)


def _input_weights(squares: Tensor, blocks: int) -> Tensor:
    """A column with small gradients has small inputs, and needs large weights to matter."""
    shares = squares / squares.mean(1, keepdim=True).clamp_min(1e-30)
    weights = (shares + SMALL_INPUTS).pow(-INPUT_POWER).view(len(squares), blocks, 1, -1)
    return weights * weights.mT
