import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

from tests.solvers.systems import systems
from torch_nc.solvers.cubic_descent import barzilai_borwein, cauchy_step, gradient_descent
from torch_nc.solvers.cubic_krylov import KrylovCubic

WEIGHTS = st.sampled_from([0.1, 1.0, 10.0])


def model(hessian, gradient, weight, s):
    return float(gradient @ s + s @ hessian @ s / 2 + weight * s.norm() ** 3 / 3)


def lowest(hessian, gradient, weight):
    """The global minimum, as the maximum of the one-dimensional dual problem."""
    values, vectors = torch.linalg.eigh(hessian)
    floor, squares = max(0.0, -values[0].item()), (vectors.T @ gradient) ** 2

    def negated(excess):
        gaps = values + floor + 10.0**excess
        return float((squares / gaps).sum() / 2 + (floor + 10.0**excess) ** 3 / (6 * weight**2))

    options = {"xatol": 1e-10}
    return -minimize_scalar(negated, bounds=(-14, 3), method="bounded", options=options).fun


@settings(max_examples=150)
@given(systems(gradients=["any", "zero", "hard"]), WEIGHTS, st.booleans())
def test_lanczos_finds_the_global_minimum(system, weight, precondition):
    hessian, gradient, metric, scale = system
    root = torch.linalg.cholesky(metric) if precondition else torch.eye(len(metric)).double()
    generator = torch.Generator().manual_seed(0)
    step = KrylovCubic(
        (root @ hessian @ root.T).mv,
        root @ gradient,
        lambda: torch.randn(len(gradient), generator=generator).double(),
        max_iters=50,
        tolerance=0,
        preconditioner=metric.inverse().mv if precondition else None,
    ).solve(weight * scale)
    value = model(hessian / scale, gradient / scale, weight, root.T @ step.vector)
    assert value == pytest.approx(lowest(hessian / scale, gradient / scale, weight), abs=1e-7)
    assert step.model_change(weight * scale) / scale == pytest.approx(value, abs=1e-8)


def test_one_space_serves_every_retry_and_yields_true_pairs():
    values, calls = torch.linspace(-1, 50, 200).double(), []
    space = KrylovCubic(
        lambda v: calls.append(1) or values * v,
        torch.ones(200).double(),
        lambda: None,
        max_iters=30,
        tolerance=1e-6,
    )
    norms = [space.solve(weight).norm for weight in (0.01, 0.1, 1, 10)]
    assert norms == sorted(norms, reverse=True)
    assert len(calls) == 30
    directions, products = space.ritz_pairs()
    assert len(directions) > 5
    torch.testing.assert_close(directions * values, products)


@settings(max_examples=15)
@given(systems(gradients=["any", "zero", "hard"]))
def test_perturbed_descent_finds_the_global_minimum(system):
    hessian, gradient, metric, scale = system
    hessian, gradient = hessian / scale, gradient / scale
    step = gradient_descent(
        hessian.mv, gradient, 1.0, rate=0.1, max_iters=5000, perturbation=1e-6 * metric[0]
    )
    assert step.model_change(1.0) == pytest.approx(lowest(hessian, gradient, 1.0), abs=1e-5)


@given(systems(kinds=["definite", "singular"]), WEIGHTS)
def test_barzilai_borwein_solves_convex_models(system, weight):
    hessian, gradient, _, scale = system
    step = barzilai_borwein(hessian.mv, gradient, weight * scale, max_iters=500, tolerance=1e-7)
    value = model(hessian / scale, gradient / scale, weight, step.vector)
    assert value == pytest.approx(lowest(hessian / scale, gradient / scale, weight), abs=1e-7)


@given(systems(gradients=["any"]), WEIGHTS)
def test_cauchy_step_is_lowest_along_the_gradient(system, weight):
    hessian, gradient, _, scale = system
    s = cauchy_step(hessian.mv, gradient, weight * scale).vector
    values = [model(hessian, gradient, weight * scale, t * s) for t in (0.999, 1, 1.001)]
    assert values[1] == min(values)
