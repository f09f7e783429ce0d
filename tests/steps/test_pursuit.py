import copy

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn.functional import mse_loss
from torch.testing import assert_close

from tests.helpers import fit
from torch_nc import KroneckerCubic
from torch_nc.steps import pursuit


@pytest.mark.parametrize(
    ("slope", "lack", "stretch", "rate", "length"),
    [
        pytest.param(-0.5, 1.0, 1.0, 1.0, 0.3, id="downhill"),
        pytest.param(0.5, 1.0, 1.0, 1.0, 0.0, id="past the minimum"),
        pytest.param(-0.5, 0.05, 1.0, 1.0, 0.1, id="the step lacks little"),
        pytest.param(-0.5, 1.0, 2.0, 1.0, 0.3 / 16, id="unequal units"),
        pytest.param(-0.5, 1.0, 1.0, 0.25, 0.3 / 4, id="low rate"),
    ],
)
def test_worked_lengths(slope, lack, stretch, rate, length):
    found = pursuit.length(*torch.tensor([[slope], [lack], [stretch], [rate]]), 0.1)
    assert found.item() == pytest.approx(length)


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.floats(-1e9, 1e9), st.floats(-1e-6, 1e3), st.floats(1, 11), st.floats(0, 1e3))
def test_it_never_goes_back_nor_beyond_twice_the_lack(slope, lack, stretch, rate):
    numbers = torch.tensor([[slope], [lack], [stretch], [rate]], dtype=torch.float64)
    assert 0 <= pursuit.length(*numbers, 0.5).item() <= 2 * max(lack, 0)


def pursued(shape, size, steps, monkeypatch):
    """What the pursuit adds to the next step on a slope, and the state before that step."""
    torch.manual_seed(0)
    p = torch.randn(shape, dtype=torch.float64).mul(size).requires_grad_()
    opt, mask = KroneckerCubic([p]), torch.arange(shape[-1]) > 0
    for _ in range(steps - 1):
        p.grad = mask * (1 + 0.01 * torch.randn_like(p))
        opt.step()
    other = copy.deepcopy(opt)
    (q,), old = other.state, copy.deepcopy(opt.state[p]) | {"weights": p.detach().clone()}
    q.grad = p.grad.clone()
    opt.step()
    monkeypatch.setattr(pursuit, "SPEED", 0.0)
    other.step()
    return (q - p).detach(), old, p.grad, opt.state[p]


def test_a_review_repeats_the_way_down_the_gradient_along_the_momentum(monkeypatch):
    move, old, gradient, new = pursued((40, 30), 0.1, 8, monkeypatch)
    gradient = gradient / old["gradient_size"].maximum(gradient.square().mean().sqrt())
    lead = (gradient * (old["average"] - old["weights"])).mean()
    assert lead > 1e-6
    assert_close(move, 4 * 6 * 9 / 16 * lead / new["stretch"] ** 4 * new["momentum"])
    assert not move[:, 0].any()


@pytest.mark.parametrize(
    ("shape", "size", "steps"),
    [
        pytest.param((30,), 0.1, 8, id="a vector"),
        pytest.param((30, 3), 1.0, 8, id="points"),
        pytest.param((40, 30), 0.1, 9, id="between reviews"),
    ],
)
def test_what_is_not_pursued(shape, size, steps, monkeypatch):
    assert not pursued(shape, size, steps, monkeypatch)[0].any()


def excess(model, x, y, features):
    """The loss on new rows, over that of the least-squares fit to the `features`."""
    fit(model, mse_loss, x, y, torch.randint(4000, (300, 128)))
    best = torch.linalg.lstsq(features[:4000].double(), y[:4000].double(), driver="gelsd").solution
    return mse_loss(model(x[4000:]), y[4000:]) / mse_loss(features[4000:] @ best.float(), y[4000:])


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("outputs", [1, 3, 20])
def test_a_linear_map_of_positive_inputs_by_positive_weights_is_found(outputs, seed):
    torch.manual_seed(seed)
    x = torch.rand(5000, 100)
    y = x @ (0.2 + torch.rand(100, outputs)) + 0.1 * torch.randn(5000, outputs)
    assert excess(nn.Linear(100, outputs, bias=False), x, y, x) < 2.5


class Surface(nn.Module):
    def __init__(self):
        super().__init__()
        self.heights = nn.Parameter(0.1 * torch.randn(20, 24))

    def forward(self, basis):
        return basis @ self.heights.view(-1, 1)


@pytest.mark.parametrize("level", [10.0, -8.0])
def test_a_smooth_surface_rises_to_the_level_of_its_data(level):
    torch.manual_seed(0)
    u, v = torch.rand(2, 5000, 1)
    a, b = ((-(((torch.linspace(0, 1, n) - t) / 0.1) ** 2)).exp() for n, t in ((20, u), (24, v)))
    basis = (a[:, :, None] * b[:, None]).flatten(1)
    basis = basis.div_(basis.sum(1, keepdim=True)).hardshrink(1e-9)
    y = level + (3 * u).sin() * (2 * v).cos() + 0.1 * torch.randn(5000, 1)
    assert excess(Surface(), basis, y, basis) < 1.5


@pytest.mark.parametrize("warm_up", [1, 200])
def test_a_table_of_log_rates_reaches_the_mean_counts(warm_up):
    torch.manual_seed(0)
    counts = torch.poisson((3 + 0.2 * torch.randn(40, 30)).exp().expand(200, -1, -1))
    logs = torch.zeros(40, 30, requires_grad=True)
    opt = KroneckerCubic([logs])
    for step, rows in enumerate(torch.randint(200, (300, 8)), 1):
        opt.param_groups[0]["lr"] = min(1, step / warm_up)
        opt.zero_grad()
        (logs.exp() - counts[rows] * logs).mean().backward()
        opt.step()
    opt.eval()
    assert (logs - counts.mean(0).log()).square().mean().sqrt() < 0.03


@pytest.mark.parametrize("rank", [1, 6])
def test_on_an_endless_slope_it_at_most_triples_the_steps_bound_of_a_tenth(rank):
    torch.manual_seed(0)
    p, slope = torch.randn(6, 6, requires_grad=True), torch.randn(6, rank) @ torch.randn(rank, 6)
    opt, shares = KroneckerCubic([p]), []
    for _ in range(200):
        p.grad, size = slope.clone(), p.norm().item()
        opt.step()
        shares.append(opt.last_step.step_norm / size)
    assert torch.tensor(shares[80:]).view(-1, 8).mean(1).max() < 0.3


@pytest.mark.parametrize("spike", [1e30, -1e30, 3e38, torch.inf, torch.nan])
def test_a_gradient_that_overflows_is_not_pursued(spike):
    torch.manual_seed(0)
    p = torch.randn(40, 30).div(10).requires_grad_()
    opt = KroneckerCubic([p])
    for _ in range(7):
        p.grad = 1e-12 * (1 + torch.rand_like(p))
        opt.step()
    before, p.grad = p.detach().clone(), torch.full_like(p, spike)
    opt.step()
    assert torch.equal(p, before)
