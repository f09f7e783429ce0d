"""What KroneckerCubic, ScaledBFGS and the preconditioners promise beyond conformance."""

import copy

import pytest
import torch
from torch import nn

import torch_nc
from examples.models import mlp
from tests.helpers import Regression, point, rosenbrock, solve, train
from torch_nc import KroneckerCubic, ScaledBFGS, StepKind
from torch_nc.objective.interceptor import Interceptor
from torch_nc.objective.layout import Layout
from torch_nc.objective.modules import Buffers
from torch_nc.objective.tape import Habits, Order, Tape
from torch_nc.steps.smoothed_length import OVERSHOOT, step_length


@pytest.mark.parametrize("curvature", [-5.0, 0.0, 40.0, 4000.0])
def test_the_step_length_minimises_its_cubic_model(curvature):
    slope, flat = 2.0, 0.5
    t = torch.linspace(0, 1, 100_001).double()
    model = OVERSHOOT * slope * (t**3 / (3 * flat**2) - t) + curvature * t**2 / 2
    found = step_length(torch.tensor(slope), curvature, flat).item()
    assert found == pytest.approx(t[model.argmin()].item(), abs=1e-5)
    assert step_length(torch.tensor(slope), -1e30, flat) == 2 * flat


def test_kronecker_cubic_trains_a_large_embedding_from_zero_within_its_memory():
    table, gain = nn.Embedding(50_000, 8, sparse=True), nn.Parameter(torch.ones(()))
    nn.init.zeros_(table.weight)
    targets = torch.randn(64, 8)
    opt = KroneckerCubic([table.weight, gain], sampler=torch_nc.FixedSampler(64, batch_size=32))
    losses = train(opt, lambda idx: (gain * table(700 * idx) - targets[idx]).square(), 60)
    assert losses[-1] < 0.1 * losses[0]
    assert not table.weight[1:700].any()


def test_kronecker_cubic_travels_far_beyond_its_first_bound():
    x = torch.randn(2000, 10)
    model, y = nn.Linear(10, 1), x @ (300 * torch.randn(10, 1))
    opt = KroneckerCubic(model.parameters(), sampler=torch_nc.AdaptiveSampler(2000))
    losses = train(opt, lambda idx: (model(x[idx]) - y[idx]).square().mean(), 500)
    assert losses[-1] < 1e-3 * losses[0]


@pytest.mark.parametrize("method", [KroneckerCubic, torch_nc.NewtonCG])
def test_a_chance_repeat_of_the_loss_does_not_end_the_care_for_noise(method):
    problem = Regression()
    opt = method(problem.params())
    for step in range(20):
        part = slice(10 * (step // 2), 10 * (step // 2) + 10) if step > 3 else slice(step, step + 9)
        opt.step(lambda part=part: problem.mean(part))
        assert step < 2 or opt.state_dict()["records"]["progress"]["shifting"]


@pytest.mark.parametrize("max_dense_size", [0, 100])
def test_scaled_bfgs_ends_certified_and_resumes(max_dense_size):
    x = point(*[-1.2, 1.0] * 5)
    opt = ScaledBFGS([x], max_dense_size=max_dense_size, history_size=6)
    train(opt, lambda: rosenbrock(x), 37)
    twin = copy.deepcopy(x)
    resumed = ScaledBFGS([twin])
    resumed.load_state_dict(opt.state_dict())
    result = solve(opt, lambda: rosenbrock(x))
    assert result == solve(resumed, lambda: rosenbrock(twin))
    assert result.reason.value == "converged"
    assert StepKind.NEWTON in {info.kind for info in result.history}
    assert torch_nc.certify([x], lambda: rosenbrock(x)).grad_norm < 1e-8


def test_scaled_bfgs_reuses_a_gradient_only_while_the_objective_is_the_same():
    problem = Regression()
    opt = ScaledBFGS(problem.params())
    train(opt, problem.loss, 20)
    assert opt.counts.gradient_calls < opt.counts.loss_calls - 15
    problem.y = problem.y + 1e-6
    expected = torch.autograd.grad(problem.loss(), problem.params())
    opt.step(problem.loss)
    assert all(torch.equal(p.grad, g) for p, g in zip(problem.params(), expected, strict=True))


@pytest.mark.parametrize("choice", ["kronecker", "bfgs", "cg_pairs", None])
@pytest.mark.parametrize("name", ["NewtonCG", "TrustRegionCG", "AdaptiveCubic"])
def test_every_preconditioner_finds_the_least_squares_solution(name, choice):
    x, y = torch.randn(60, 6).double() * torch.logspace(0, 2, 6), torch.randn(60, 3).double()
    w = torch.zeros(3, 6, dtype=torch.float64, requires_grad=True)
    opt = getattr(torch_nc, name)([w], preconditioner=choice)
    assert solve(opt, lambda: (x @ w.T - y).square(), 40).reason.value == "converged"
    torch.testing.assert_close(w.detach().T, torch.linalg.lstsq(x, y).solution)


def grown(width, **options):
    torch.manual_seed(0)
    x, y, w = torch.randn(20_000, 4), torch.randn(20_000), torch.ones(4, requires_grad=True)
    sampler = torch_nc.AdaptiveSampler(20_000, **options)

    def closure(idx):
        hidden = (x[idx] @ w)[:, None].repeat(1, width)
        return (hidden.mean(1) - y[idx]).square().mean()

    train(KroneckerCubic([w], sampler=sampler), closure, 300)
    return sampler.batch_size


def test_a_batch_grows_freely_only_while_it_is_cheap():
    size = grown(500)
    # Beyond the cheap size, 300 steps allow the cube root of 7.
    assert 512 <= size <= 512 * 7 ** (1 / 3)
    assert grown(500, chunk_size=50) == size
    assert grown(10_000) <= 96 * 7 ** (1 / 3) + 20
    assert grown(500, max_batch_size=200) == 200


def test_the_volume_counts_new_numbers_but_not_views():
    data, w = torch.randn(1000, 6), torch.ones(5, 6, requires_grad=True)
    tape = Tape(Layout(KroneckerCubic([w]).param_groups), Order.LOSS, Habits(), False)
    with Interceptor(tape, Buffers()):
        nn.functional.linear(data.view(100, 10, 6)[:7], w).relu().mean()
    assert tape.volume == 2 * (7 * 10 * 5) + 1


def test_easing_the_step_length_damps_bursts_of_the_loss(monkeypatch):
    def late_peaks():
        torch.manual_seed(0)
        x = torch.rand(20_000, 2) * 2 - 1
        y, model = torch.sin(3 * x.prod(1, keepdim=True)), mlp([2, 32, 32, 1], nn.Tanh)
        sampler = torch_nc.FixedSampler(20_000, batch_size=512)
        opt = KroneckerCubic(model.parameters(), sampler=sampler)
        losses = train(opt, lambda idx: (model(x[idx]) - y[idx]).square().mean(), 500)
        return torch.tensor(losses[300:]).quantile(0.9)

    eased = late_peaks()
    monkeypatch.setattr("torch_nc.steps.smoothed_length.EASING", 1.0)
    assert eased < late_peaks() / 2
