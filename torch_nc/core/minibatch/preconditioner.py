"""The preconditioner of a pack: G goes to L G R, the inverse square roots of its second moments.

A dense factor is renewed now and then. A side without one is diagonal, and follows every gradient.
"""

from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import hardshrink

from torch_nc.capture.torch_private import foreach_copy_, foreach_lerp_, foreach_mul_
from torch_nc.core.minibatch import schedule
from torch_nc.core.minibatch.bucket import EXTRA, SPARE, WORK
from torch_nc.core.minibatch.pack import Pack
from torch_nc.core.minibatch.products import left_gram, right_gram, times_left, times_right
from torch_nc.solvers import whitening
from torch_nc.solvers.blocks import is_thin
from torch_nc.solvers.orthogonalisation import orthogonaliser

NEWEST = 0.01  # the weight of the latest gradient in the mean squares of diagonal and thin sides


def observe_scales(pack: Pack, step: int, valid: Tensor) -> None:
    """Learn from the gradient in `work`. This leaves the diagonal sides in `sums`."""
    if pack.shards.split:
        pack.sums.zero_()
    if pack.vector_scales:
        foreach_copy_(pack.vector_scales, pack.vectors[WORK])
        foreach_mul_(pack.vector_scales, pack.vectors[WORK])
    for bucket in pack.matrices:
        work, spare, _ = bucket.scratch
        if bucket.row_scales is not None:
            torch.linalg.vector_norm(work, dim=2, keepdim=True, out=bucket.row_scales).square_()
        if bucket.column_scales is not None:
            torch.sum(torch.square(work, out=spare), 1, keepdim=True, out=bucket.column_scales)
    squares = pack.shards.total(pack.sums).div_(pack.terms)
    pack.moments.lerp_(squares, valid * max(NEWEST, 1 / step))
    torch.clamp_min(pack.moments, 1e-14, out=pack.sums).rsqrt_()


def observe_thin(pack: Pack, step: int, valid: Tensor) -> None:
    """Teach the right factors of thin matrices the gradient in `work`, less the momentum.

    Successive gradients share a trend, which is to be followed and not whitened away.
    """
    for bucket in pack.matrices:
        if bucket.right is not None and is_thin(bucket.rows, bucket.columns):
            torch.sub(bucket.scratch[WORK], bucket.momentum, out=bucket.scratch[SPARE])
            moments = bucket.right.moments
            gram = right_gram(pack, bucket, SPARE, SPARE).view_as(moments)
            traces = gram.diagonal(dim1=2, dim2=3).sum((1, 2)).clamp_min_(1e-30)
            moments.lerp_(gram.div_(traces.view(-1, 1, 1, 1)), valid * max(NEWEST, 4 / (step + 3)))


def learn(pack: Pack, weight: Tensor, slow_weight: Tensor) -> None:
    """Teach the dense factors the gradient in `work`. This includes `whiten_columns`.

    Each side sees the gradient with the other side whitened, as in KL-Shampoo.
    """
    rights = {b.right: b for b in pack.matrices if b.right is not None}
    times_left(pack, ((b, b.root(b.left)) for b in rights.values()), WORK, SPARE)
    grams = {factor: right_gram(pack, b, SPARE, SPARE) for factor, b in rights.items()}
    whiten_columns(pack)
    grams |= {b.left: left_gram(pack, b, SPARE, SPARE) for b in pack.matrices if b.left is not None}
    if pack.estimator is not None:
        pack.estimator.observe(grams, weight, slow_weight)


def whiten(pack: Pack, target: int, *, orthogonalised: bool = False) -> None:
    """From `work` to `target`, by way of the other buffers."""
    whiten_columns(pack, orthogonalised)
    whiten_rows(pack, target, orthogonalised)


def whiten_columns(pack: Pack, orthogonalised: bool = False) -> None:
    times_right(((b, b.root(b.right, orthogonalised)) for b in pack.matrices), WORK, SPARE)


def whiten_rows(pack: Pack, target: int, orthogonalised: bool = False) -> None:
    """What is left to do after `whiten_columns`."""
    times_left(pack, ((b, b.root(b.left, orthogonalised)) for b in pack.matrices), SPARE, target)
    if pack.vector_scales:
        if target != WORK:
            foreach_copy_(pack.vectors[target], pack.vectors[WORK])
        foreach_mul_(pack.vectors[target], pack.vector_scales)


def orthogonalise(pack: Pack, step: int, valid: Tensor) -> None:
    """Keep the factors that orthogonalise `extra`, which is the momentum in `work` whitened.

    The result replaces that momentum.
    """
    kept, roots, others = [], [], []
    for bucket in pack.buckets:
        if (short := bucket.short) is None or bucket.orthogonalised_root is None:
            others.append(bucket.scratch)
            continue
        left = short is bucket.left
        gram = (
            left_gram(pack, bucket, EXTRA, WORK) if left else right_gram(pack, bucket, WORK, EXTRA)
        )
        factor = orthogonaliser(gram, short.identity)
        for flag in bucket.unmixed(schedule.may_be_constrained(step)):
            factor.view_as(short.root).lerp_(short.identity, flag)
        if left:
            times_left(pack, [(bucket, factor)], EXTRA, WORK)
            roots.append(factor.bmm(short.batch))
        else:
            times_right([(bucket, factor)], EXTRA, WORK)
            roots.append(short.batch.bmm(factor))
        kept.append(bucket.orthogonalised_root)
    if kept:
        foreach_lerp_(kept, roots, [valid] * len(kept))
    if others:
        foreach_copy_([stacks[WORK] for stacks in others], [stacks[EXTRA] for stacks in others])


def renew_roots(pack: Pack, step: int, valid: Tensor) -> None:
    """Processes take the matrices in turn."""
    done, usable = 0, valid > 0
    for bucket in pack.matrices:
        stretches = []
        for factor, samples in bucket.factors.items():
            # Entries of dead units decay into subnormal numbers, on which many CPUs crawl.
            factor.moments.lerp_(hardshrink(factor.moments, 1e-18), valid)
            matrices = whitening.damped(factor.moments)
            for flag in bucket.unmixed(schedule.may_be_constrained(step)):
                whitening.drop_correlations(matrices, flag)
            whitening.pool_sparse_units(matrices, factor.steadiness, samples)
            whitening.lift_rare_units(matrices, factor.steadiness)
            if factor in bucket.inputs:
                stretches.append(whitening.input_stretch(matrices, factor.moments))
            matrices = matrices.flatten(0, 1)
            roots, own = torch.zeros_like(matrices), pack.shards.turns(done)
            if len(ours := matrices[own]):
                roots[own] = whitening.inverse_root(ours)
            pack.shards.merge(roots)
            if factor in bucket.inputs:
                roots *= whitening.input_weights(matrices)
            roots, done = roots.view_as(factor.root), done + len(matrices)
            finite = roots.sum().abs_() < torch.inf
            torch.where(usable & finite, roots, factor.root, out=factor.root)
        if stretches:
            bucket.stretch.copy_(reduce(torch.mul, stretches))
