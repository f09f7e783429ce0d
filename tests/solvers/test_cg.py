import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.solvers.systems import systems
from torch_nc.solvers.cg import Stop, conjugate_gradient, steihaug_step
from torch_nc.solvers.operators import NonFiniteError


def run(hessian, gradient, metric, **options):
    precondition = None if metric is None else metric.inverse().mv
    options = {"max_iters": 60, "tolerance": 1e-12, **options}
    return conjugate_gradient(hessian.mv, gradient, preconditioner=precondition, **options)


def check(ray, hessian, gradient, metric, scale):
    v = ray.vector
    size = float(v @ v)
    assert ray.slope == pytest.approx(float(gradient @ v), abs=1e-7 * scale * size**0.5)
    assert ray.curvature == pytest.approx(float(v @ hessian @ v), abs=1e-7 * scale * size)
    assert ray.norm**2 == pytest.approx(size if metric is None else float(v @ metric @ v), rel=1e-6)


@given(systems(kinds=["definite"]), st.booleans(), st.sampled_from([0.0, 0.3]))
def test_solves_the_shifted_system(system, precondition, threshold):
    hessian, gradient, metric, scale = system
    used = metric if precondition else None
    result = run(hessian, gradient, used, threshold=threshold * scale)
    shift = 2 * threshold * scale * (metric if precondition else torch.eye(len(metric)).double())
    assert result.stop is Stop.SOLVED
    torch.testing.assert_close(
        result.iterate.vector, torch.linalg.solve(hessian + shift, -gradient)
    )
    check(result.iterate, hessian, gradient, used, scale)


@given(systems(kinds=["indefinite"], gradients=["any"]), st.booleans())
def test_meets_negative_curvature(system, precondition):
    hessian, gradient, metric, scale = system
    used = metric if precondition else None
    result = run(hessian, gradient, used)
    assert result.stop is Stop.NEGATIVE_CURVATURE
    assert result.direction.curvature <= 0
    check(result.direction, hessian, gradient, used, scale)


@given(systems(), st.booleans(), st.sampled_from([0.01, 1.0, 100.0]))
def test_steihaug_stays_inside_and_beats_the_cauchy_point(system, precondition, radius):
    hessian, gradient, metric, scale = system
    metric = metric if precondition else torch.eye(len(metric)).double()
    ray = steihaug_step(run(hessian, gradient, metric, radius=radius), radius)
    check(ray, hessian, gradient, metric, scale)
    assert ray.norm <= radius * (1 + 1e-9)
    if gradient.any():
        d = -torch.linalg.solve(metric, gradient)
        t = torch.linspace(0, radius, 200).double() / (d @ metric @ d).sqrt()
        cauchy = (t * (gradient @ d) + t * t * (d @ hessian @ d) / 2).min().item()
        assert ray.model_change <= cauchy * (1 - 1e-6)


def test_products_are_bounded_and_nan_is_reported():
    hessian, calls = torch.diag(torch.logspace(0, 6, 50)).double(), []
    result = conjugate_gradient(
        lambda v: calls.append(1) or hessian @ v, torch.ones(50).double(), max_iters=7, tolerance=0
    )
    assert (result.stop, len(calls)) == (Stop.LIMIT, 7)
    with pytest.raises(NonFiniteError):
        run(hessian * torch.nan, torch.ones(50).double(), None)
