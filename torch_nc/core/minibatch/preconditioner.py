"""The preconditioner of a pack: G goes to D (L (D G) R), where D scales rows and columns.

D holds the inverse fourth roots of the rows' and columns' mean squares, and follows every
gradient. L and R remove the correlations that are left, and are renewed now and then. So is
the orthogonaliser, which then multiplies the result on its shorter side.
"""

import torch
from torch import Tensor

from torch_nc.capture.torch_private import foreach_copy_, foreach_mul_
from torch_nc.core.minibatch.pack import Pack
from torch_nc.solvers import whitening
from torch_nc.solvers.matrix_functions import damped_inverse_root
from torch_nc.solvers.orthogonalisation import orthogonaliser
from torch_nc.solvers.whitening import times_right

NEWEST = 0.01  # the weight of the latest gradient in the mean squares
SMALL_INPUTS = 1e-3  # columns get longer steps, down to this share of the mean square
INPUT_POWER = 0.125


def observe_scales(pack: Pack, step: int, valid: Tensor) -> None:
    """Learn from the gradient in `work`. This leaves D in `sums`, for `precondition`."""
    torch.mul(pack.work, pack.work, out=pack.spare)
    if pack.shards.split:
        pack.sums.zero_()
    if pack.columns:
        foreach_copy_([b.row_sums for b in pack.columns], [b.spare for b in pack.columns])
    for bucket in pack.matrices:
        torch.sum(bucket.spare, 2, keepdim=True, out=bucket.row_sums)
        torch.sum(bucket.spare, 1, keepdim=True, out=bucket.column_sums)
    squares = pack.shards.total(pack.sums).div_(pack.terms)
    pack.moments.lerp_(squares, valid * max(NEWEST, 1 / step))
    torch.add(pack.moments, 1e-14, out=pack.sums).rsqrt_().sqrt_()


def observe_correlations(pack: Pack, weight: Tensor) -> None:
    """Learn from the gradient in `work`, after `observe_scales`. This overwrites it.

    Each side sees the gradient with the other side whitened, as in KL-Shampoo.
    """
    _scale_rows_and_columns(pack)
    _scale_rows_and_columns(pack)
    for bucket in pack.matrices:
        left, right = bucket.left, bucket.right
        if left is None and right is None:
            continue
        wide = scaled = pack.whole(bucket, bucket.work)
        if left is not None:
            if right is not None:
                times_right(scaled, right.batch, wide := torch.empty_like(scaled))
            left.observe(wide.mT, weight)
        if right is not None:
            right.observe(scaled if left is None else left.batch.bmm(scaled), weight)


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


def renew_orthogonalisers(pack: Pack, momentum: Tensor, valid: Tensor) -> None:
    """`work` holds the preconditioned form of the flat `momentum`."""
    pack.spare.copy_(momentum)
    for bucket in pack.matrices:
        if bucket.orthogonaliser is None or bucket.identity is None:
            continue
        if bucket.is_wide:
            gram = pack.whole(bucket, bucket.work).bmm(pack.whole(bucket, bucket.spare).mT)
        else:
            gram = pack.shards.total(bucket.spare.mT.bmm(bucket.work))
        bucket.orthogonaliser.lerp_(orthogonaliser(gram, bucket.identity), valid)


def orthogonalise(pack: Pack) -> None:
    """`work`, in place."""
    done = []
    for bucket in pack.matrices:
        if (factor := bucket.orthogonaliser) is None:
            continue
        if bucket.is_wide:
            factor = factor[:, bucket.own] if pack.shards.split else factor
            torch.bmm(factor, pack.whole(bucket, bucket.work), out=bucket.spare)
        else:
            torch.bmm(bucket.work, factor, out=bucket.spare)
        done.append(bucket)
    if done:
        foreach_copy_([b.work for b in done], [b.spare for b in done])


def _scale_rows_and_columns(pack: Pack) -> None:
    foreach_mul_(pack.stacks, [b.row_sums for b in pack.buckets])
    if columns := [b.column_sums for b in pack.matrices if b.column_sums is not None]:
        foreach_mul_([b.work for b in pack.matrices], columns)


def renew_roots(pack: Pack, valid: Tensor) -> None:
    """Processes take the matrices in turn."""
    done, usable = 0, valid > 0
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
            torch.where(
                usable & (roots.sum().abs_() < torch.inf), roots, factor.root, out=factor.root
            )


def _input_weights(squares: Tensor, blocks: int) -> Tensor:
    """A column with small gradients has small inputs, and needs large weights to matter."""
    shares = squares / squares.mean(1, keepdim=True).clamp_min(1e-30)
    weights = (shares + SMALL_INPUTS).pow(-INPUT_POWER).view(len(squares), blocks, 1, -1)
    return weights * weights.mT
