"""A factor that evens out the singular values of a preconditioned step.

With N a momentum and U = L N R its preconditioned form, the polar factor of L^½ N R^½, mapped back
by the same roots, is (U Nᵀ)^-½ U. So no root of L or R is needed, and the factor can be kept for a
few steps. Arguments are stacks of matrices with no more rows than columns.
"""

from torch import Tensor

# Two minimax Newton-Schulz passes. They bring singular values from 0.1 to 1 within 7% of 1.
PASSES = (5.567, -13.545, 9.315), (2.135, -1.515, 0.402)


def orthogonaliser(gram: Tensor, identity: Tensor) -> Tensor:
    """Roughly a multiple of `gram`^-½, whose eigenvalues must be real and not negative."""
    # The root of the trace of the square bounds the eigenvalues, also without symmetry.
    top = (gram * gram.mT).sum((1, 2), keepdim=True).clamp_min_(1e-30)
    gram = gram * top.rsqrt_()
    (a, b, c), (d, e, f) = PASSES
    first = gram.baddbmm(gram, gram, beta=b, alpha=c).add_(identity, alpha=a)
    gram = first.bmm(gram).bmm(first)
    return first.baddbmm(gram.baddbmm(gram, gram, beta=e, alpha=f), first, beta=d)
