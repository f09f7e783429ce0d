import pytest
import torch

import torch_nc
from tests.helpers import point, rosenbrock, saddle, solve
from torch_nc import Status, StopReason


@pytest.mark.parametrize("start", [(0.0, 0.0), (1.0, 0.0)])
def test_leaves_an_exact_saddle(method, start):
    x = point(*start)
    result = solve(method([x]), lambda: saddle(x))
    assert result.reason is StopReason.CONVERGED
    assert saddle(x).item() == pytest.approx(-0.25, abs=1e-12)
    assert torch_nc.StepKind.NEGATIVE_CURVATURE in {info.kind for info in result.history}


def test_leaves_a_saddle_that_a_sampler_sees_in_parts(method):
    x, scales = point(0.0, 0.0), torch.linspace(0.5, 1.5, 40, dtype=torch.float64)
    opt = method([x], sampler=torch_nc.FixedSampler(40, batch_size=10))
    solve(opt, lambda idx: scales[idx] * saddle(x), 400)
    assert saddle(x).item() == pytest.approx(-0.25, abs=1e-3)


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-8, 0), (1e8, 0), (1, -100)])
def test_scale_and_offset_do_not_move_the_minimiser(method, scale, offset):
    x, target = point(2.0, -1.0, 0.5), point(0.3, 1.2, -0.7).detach()

    def closure():
        gap = x - target
        return scale * (gap.cosh().sum() + gap.sum().square()) + offset

    assert solve(method([x]), closure).reason is StopReason.CONVERGED
    torch.testing.assert_close(x.detach(), target, rtol=0, atol=1e-9)


def test_float32_rosenbrock_is_never_falsely_converged(method):
    x = point(*[-1.2, 1.0] * 3, dtype=torch.float32)
    reason = solve(method([x]), lambda: rosenbrock(x), 600).reason
    first_order = method in (torch_nc.TwoStep, torch_nc.KroneckerCubic)
    assert reason in (StopReason.CONVERGED, StopReason.STALLED) or first_order
    assert rosenbrock(x) < 10
    if reason is StopReason.CONVERGED:
        certificate = torch_nc.certify([x], lambda: rosenbrock(x))
        assert certificate.grad_norm < 1e-2
        assert certificate.min_eigenvalue > 0


def test_a_kink_is_a_stall_not_convergence(method):
    x = point(0.77)
    reason = solve(method([x]), lambda: torch.where(x > 0.1, x - 0.1, 0.2 - 2 * x), 400).reason
    assert reason is not StopReason.CONVERGED
    assert x.item() == pytest.approx(0.1, abs=1e-3)


@pytest.mark.parametrize("start", [(1.0, 1.0), (0.4, 2.0)])
def test_stepping_at_a_minimum_is_a_no_op(method, start):
    x = point(*start)
    opt = method([x])

    def closure():
        return (x - 1).cosh().sum()

    solve(opt, closure)
    end = x.detach().clone()
    for _ in range(3):
        opt.step(closure)
        assert (opt.last_step.status, opt.last_step.step_norm) == (Status.CONVERGED, 0)
    assert torch.equal(x, end)


def test_a_given_tolerance_is_the_gradient_norm(method):
    x = point(2.0, -1.0)
    result = solve(method([x], tolerance=1e-3), lambda: x.pow(4).sum())
    assert result.reason is StopReason.CONVERGED
    assert 1e-9 < result.history[-1].grad_norm <= 1e-3


def test_a_flat_batch_is_not_convergence(method):
    x, weights = point(1.0), torch.zeros(50, dtype=torch.float64)
    weights[7] = 1
    opt = method([x], sampler=torch_nc.FixedSampler(50, batch_size=5))
    for _ in range(15):
        opt.step(lambda idx: weights[idx] * x.square())
        assert opt.last_step.status is not Status.CONVERGED or x.abs() < 1e-6


def test_a_changed_objective_is_followed(method):
    x = point(0.0, 0.0)
    opt = method([x])
    for target in (1.0, -2.0):
        solve(opt, lambda target=target: (x - target).cosh().sum())
        assert x.tolist() == pytest.approx([target] * 2, abs=1e-6)


def test_defaults_close_the_gap_on_logistic_regression(method):
    features = torch.randn(10_000, 20) @ (torch.eye(20) + 0.3 * torch.randn(20, 20))
    features = (features - features.mean(0)) / features.std(0)
    labels = torch.bernoulli((features @ torch.randn(20)).sigmoid())

    def loss(w, idx=slice(None)):
        return torch.nn.functional.binary_cross_entropy_with_logits(features[idx] @ w, labels[idx])

    best, w = torch.zeros(20, requires_grad=True), torch.zeros(20, requires_grad=True)
    reference = torch.optim.LBFGS([best], max_iter=300, line_search_fn="strong_wolfe")
    reference.step(lambda: (reference.zero_grad(), (value := loss(best)).backward(), value)[2])
    gap = (loss(w) - loss(best)).item()
    opt = method([w], sampler=torch_nc.FixedSampler(10_000, batch_size=2000))
    for _ in range(25):
        solve(opt, lambda idx: loss(w, idx), 20)
        if loss(w) - loss(best) < 0.1 * gap:
            return
    pytest.fail("500 steps did not close nine tenths of the gap")


def test_a_start_within_rounding_of_a_minimum_is_a_no_op(method):
    matrix, target = torch.randn(8, 3).double(), torch.randn(3).double()
    x = (target * (1 + 4e-16)).requires_grad_()
    opt = method([x])
    opt.step(lambda: (matrix @ x - matrix @ target).square())
    assert opt.last_step.grad_norm > 0
    assert opt.last_step.status is Status.CONVERGED


@pytest.mark.parametrize("name", ["ScaledBFGS", "NewtonCG", "TrustRegionCG"])
def test_parameters_that_run_off_to_infinity_are_no_minimum(name):
    """A saturating curve never bends upwards. Its best fit is the line that it nears."""
    b, x = point(3.0, 100.0), torch.linspace(400, 500, 41, dtype=torch.float64)
    opt = getattr(torch_nc, name)([b])
    result = solve(opt, lambda: (b[0] * x / (b[1] + x) - (x / 450) ** 2).square().mean())
    assert b[1] > 1e6
    assert result.reason is StopReason.STALLED


@pytest.mark.parametrize("bounds", [None, (0.01, 100.0)])
def test_a_scale_that_never_matters_is_a_symmetry(bounds):
    b, x = point(3.0, 1.0), torch.linspace(1, 2, 20, dtype=torch.float64)
    opt = torch_nc.NewtonCG([b], bounds=bounds)
    result = solve(opt, lambda: (b[0] / b[1] * x - x**2).square().mean())
    assert (b[0] / b[1]).item() == pytest.approx(x.pow(3).sum() / x.square().sum())
    assert result.reason is StopReason.CONVERGED
