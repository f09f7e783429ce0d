"""The preconditioner of a pack: G goes to L G R, the inverse square roots of its second moments.

A dense factor is renewed now and then. A side without one is diagonal, and follows every gradient.
"""

import torch
from torch import Tensor
from torch.nn.functional import hardshrink

from torch_nc.capture.torch_private import foreach_copy_, foreach_mul_
from torch_nc.core.minibatch.bucket import Bucket
from torch_nc.core.minibatch.pack import Pack
from torch_nc.solvers import whitening
from torch_nc.solvers.orthogonalisation import orthogonaliser

NEWEST = 0.01  # the weight of the latest gradient in the diagonal sides' mean squares


def observe_scales(pack: Pack, step: int, valid: Tensor) -> None:
    """Learn from the gradient in `work`. This leaves the diagonal sides in `sums`."""
    torch.square(pack.scaled_work, out=pack.scaled_spare)
    if pack.shards.split:
        pack.sums.zero_()
    if pack.vectors:
        foreach_copy_(pack.vector_scales, pack.vector_spares)
    for bucket in pack.matrices:
        if bucket.row_scales is not None:
            torch.sum(bucket.spare, 2, keepdim=True, out=bucket.row_scales)
        if bucket.column_scales is not None:
            torch.sum(bucket.spare, 1, keepdim=True, out=bucket.column_scales)
    squares = pack.shards.total(pack.sums).div_(pack.terms)
    pack.moments.lerp_(squares, valid * max(NEWEST, 1 / step))
    torch.clamp_min(pack.moments, 1e-14, out=pack.sums).rsqrt_()


def whiten(pack: Pack, weight: Tensor | None = None) -> None:
    """`work`, in place. With a `weight`, the dense factors also learn from it.

    Each side sees the gradient with the other side whitened, as in KL-Shampoo.
    """
    grams = []
    for bucket in pack.matrices:
        left, right = bucket.roots
        if weight is not None and bucket.right is not None:
            _times_left(pack, bucket, left, bucket.work, bucket.spare)
            grams.append(bucket.right.gram(pack.whole(bucket, bucket.spare)))
        _times_right(bucket, right)
        if weight is not None and bucket.left is not None:
            grams.append(bucket.left.gram(pack.whole(bucket, bucket.spare).mT))
        _times_left(pack, bucket, left, bucket.spare, bucket.work)
    if weight is not None and pack.estimator is not None:
        pack.estimator.observe(grams, weight)
    _scale_vectors(pack)


def precondition(pack: Pack) -> None:
    """Whiten and orthogonalise `work`, in place."""
    for bucket in pack.matrices:
        left, right = bucket.step_roots
        _times_right(bucket, right)
        _times_left(pack, bucket, left, bucket.spare, bucket.work)
    _scale_vectors(pack)


def _times_right(bucket: Bucket, root: Tensor | None) -> None:
    """From `work` to `spare`."""
    if bucket.blocks:
        work, roots, spare = bucket.blocks
        spare.copy_(work @ roots)
    elif root is not None:
        torch.bmm(bucket.work, root, out=bucket.spare)
    else:
        assert bucket.column_scales is not None
        torch.mul(bucket.work, bucket.column_scales, out=bucket.spare)


def _times_left(
    pack: Pack, bucket: Bucket, root: Tensor | None, stack: Tensor, out: Tensor
) -> None:
    if root is not None:
        torch.bmm(root, pack.whole(bucket, stack), out=out)
    else:
        assert bucket.row_scales is not None
        torch.mul(stack, bucket.row_scales, out=out)


def _scale_vectors(pack: Pack) -> None:
    if pack.vectors:
        foreach_mul_(pack.vectors, pack.vector_scales)


def orthogonalise(pack: Pack, valid: Tensor) -> None:
    """Orthogonalise `work`, which is the momentum in `spare` whitened, and keep the factors."""
    for bucket in pack.matrices:
        if (short := bucket.short) is None or bucket.orthogonalised_root is None:
            continue
        if short is bucket.left:
            whitened = pack.whole(bucket, bucket.work)
            gram = whitened.bmm(pack.whole(bucket, bucket.spare).mT)
            factor = orthogonaliser(gram, short.identity)
            root = factor.bmm(short.batch)
            torch.bmm(factor[:, bucket.own], whitened, out=bucket.spare)
        else:
            gram = pack.shards.total(bucket.spare.mT.bmm(bucket.work))
            factor = orthogonaliser(gram, short.identity)
            root = short.batch.bmm(factor)
            torch.bmm(bucket.work, factor, out=bucket.spare)
        bucket.work.copy_(bucket.spare)
        bucket.orthogonalised_root.lerp_(root, valid)


def renew_roots(pack: Pack, valid: Tensor) -> None:
    """Processes take the matrices in turn."""
    done, usable = 0, valid > 0
    for bucket in pack.matrices:
        for factor in filter(None, (bucket.left, bucket.right)):
            # Entries of dead units decay into subnormal numbers, on which many CPUs crawl.
            factor.moments.lerp_(hardshrink(factor.moments, 1e-18), valid)
            matrices = whitening.damped(factor.moments).flatten(0, 1)
            roots, own = torch.zeros_like(matrices), pack.shards.turns(done)
            if len(matrices[own]):
                roots[own] = whitening.inverse_root(matrices[own])
            pack.shards.merge(roots)
            if factor is bucket.right:
                roots *= whitening.input_weights(matrices)
            roots, done = roots.view_as(factor.root), done + len(matrices)
            torch.where(
                usable & (roots.sum().abs_() < torch.inf), roots, factor.root, out=factor.root
            )
