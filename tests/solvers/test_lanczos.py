import pytest
import torch
from hypothesis import given

from tests.solvers.systems import systems
from torch_nc.solvers.lanczos import BASIS, leftmost_eigenpair


@given(systems())
def test_matches_dense_eigenvalues(system):
    hessian, _, metric, scale = system
    pair = leftmost_eigenpair(hessian.mv, metric[0], max_iters=50, tolerance=1e-12)
    assert pair.value == pytest.approx(torch.linalg.eigvalsh(hessian)[0].item(), abs=1e-9 * scale)
    assert (hessian @ pair.vector - pair.value * pair.vector).norm() <= 1e-9 * scale


@pytest.mark.parametrize("max_iters", [BASIS + 5, 1000])
def test_restarts_keep_the_residual_true(max_iters):
    values, calls = torch.linspace(-0.01, 10, 500, dtype=torch.float64), []
    pair = leftmost_eigenpair(
        lambda v: calls.append(1) or values * v,
        torch.randn(500).double(),
        max_iters=max_iters,
        tolerance=1e-10,
    )
    true = (values * pair.vector - pair.value * pair.vector).norm().item()
    assert pair.residual == pytest.approx(true, rel=1e-3)
    assert BASIS < len(calls) <= max_iters
    assert (pair.value == pytest.approx(-0.01, abs=1e-10)) == (max_iters == 1000)


def test_one_negative_direction_among_many_is_found():
    values = torch.ones(100_000)
    values[5] = -0.01
    pair = leftmost_eigenpair(
        values.mul, torch.randn(100_000), max_iters=20, tolerance=1e-5, negative_tolerance=0.1
    )
    assert pair.value == pytest.approx(-0.01, rel=0.02)
