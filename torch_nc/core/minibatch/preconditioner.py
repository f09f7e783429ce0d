"""The preconditioner of a pack: G goes to L G R, the inverse square roots of its second moments.

A dense factor is renewed now and then. A side without one is diagonal, and follows every gradient.
"""

import torch
from torch import Tensor
from torch.nn.functional import hardshrink

from torch_nc.capture.torch_private import foreach_copy_, foreach_lerp_, foreach_mul_
from torch_nc.core.minibatch.pack import Pack
from torch_nc.core.minibatch.products import left_gram, right_gram, times_left, times_right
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


def learn(pack: Pack, gradient: Tensor, weight: Tensor, slow_weight: Tensor) -> None:
    """Teach the dense factors `gradient`, and leave it whitened in `work`.

    Each side sees the gradient with the other side whitened, as in KL-Shampoo.
    """
    lefts = [(bucket, bucket.root(bucket.left)) for bucket in pack.matrices]
    pack.spare.copy_(gradient)
    times_left(pack, lefts)
    grams = {b.right: right_gram(pack, b) for b in pack.matrices if b.right is not None}
    pack.work.copy_(gradient)
    times_right((b, b.root(b.right)) for b in pack.matrices)
    grams |= {b.left: left_gram(pack, b) for b in pack.matrices if b.left is not None}
    times_left(pack, lefts)
    _scale_vectors(pack)
    if pack.estimator is not None:
        pack.estimator.observe(grams, weight, slow_weight)


def whiten(pack: Pack, *, orthogonalised: bool = False) -> None:
    """`work`, in place."""
    times_right((b, b.root(b.right, orthogonalised)) for b in pack.matrices)
    times_left(pack, ((b, b.root(b.left, orthogonalised)) for b in pack.matrices))
    _scale_vectors(pack)


def _scale_vectors(pack: Pack) -> None:
    if pack.vectors:
        foreach_mul_(pack.vectors, pack.vector_scales)


def orthogonalise(pack: Pack, valid: Tensor) -> None:
    """Orthogonalise `work`, which is the momentum in `spare` whitened, and keep the factors."""
    lefts, rights, kept, roots = [], [], [], []
    for bucket in pack.matrices:
        if (short := bucket.short) is None or bucket.orthogonalised_root is None:
            continue
        if short is bucket.left:
            factor = orthogonaliser(left_gram(pack, bucket, mixed=True), short.identity)
            lefts.append((bucket, factor))
            roots.append(factor.bmm(short.batch))
        else:
            factor = orthogonaliser(right_gram(pack, bucket, mixed=True), short.identity)
            rights.append((bucket, factor))
            roots.append(short.batch.bmm(factor))
        kept.append(bucket.orthogonalised_root)
    if kept:
        foreach_lerp_(kept, roots, [valid] * len(kept))
        times_right(rights)
        targets = [b.work for b, _ in rights] + [b.spare for b, _ in lefts]
        foreach_copy_(targets, [b.spare for b, _ in rights] + [b.work for b, _ in lefts])
        times_left(pack, lefts)


def renew_roots(pack: Pack, valid: Tensor) -> None:
    """Processes take the matrices in turn."""
    done, usable = 0, valid > 0
    for bucket in pack.matrices:
        for factor, samples in bucket.factors.items():
            # Entries of dead units decay into subnormal numbers, on which many CPUs crawl.
            factor.moments.lerp_(hardshrink(factor.moments, 1e-18), valid)
            matrices = whitening.damped(factor.moments)
            whitening.pool_sparse_units(matrices, factor.steadiness, samples)
            whitening.lift_rare_units(matrices, factor.steadiness)
            matrices = matrices.flatten(0, 1)
            roots, own = torch.zeros_like(matrices), pack.shards.turns(done)
            if len(ours := matrices[own]):
                roots[own] = whitening.inverse_root(ours)
            pack.shards.merge(roots)
            if factor is bucket.right:
                roots *= whitening.input_weights(matrices)
            roots, done = roots.view_as(factor.root), done + len(matrices)
            torch.where(
                usable & (roots.sum().abs_() < torch.inf), roots, factor.root, out=factor.root
            )
