"""The shrinking of a start that is too large."""

from statistics import geometric_mean

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss
from torch.testing import assert_close

from examples.models import mlp
from tests.helpers import descend, unexplained
from torch_nc import KroneckerCubic
from torch_nc.steps import annealing, contraction


def pushed_inwards(start, steps, **options):
    """The last step's weights, its move, and the state, when all but a column are too large."""
    p = start.clone().requires_grad_()
    opt = KroneckerCubic([p], **options)
    for _ in range(steps):
        p.grad, before = p.detach().clone(), p.detach().clone()
        p.grad[..., 0] = 0
        opt.step()
    return before, before - p.detach(), opt.state[p]


@pytest.mark.parametrize(("lr", "pace"), [(0.1, 0.2), (1.0, 1.0)])
def test_the_first_contraction_has_its_closed_form(lr, pace, monkeypatch):
    start = torch.randn(6, 5, dtype=torch.float64) / 10
    before, step, state = pushed_inwards(start, 11, lr=lr)
    monkeypatch.setattr(contraction, "SPEED", 0.0)
    _, plain, unchanged = pushed_inwards(start, 11, lr=lr)
    excess = 1 - (5 / 6) ** 3  # after the reviews at steps 1, 4 and 8
    assert state["excess"] == pytest.approx(excess)
    lost = pace * 0.5 * (excess - 0.35) / 0.65 * 4 * 0.3 / (1 + 11 / 40) ** 0.5
    assert_close(step - plain, lost * before * (torch.arange(5) > 0))
    assert_close(state["size"], (1 - lost) * unchanged["size"])


@pytest.mark.parametrize(("size", "least"), [(2.0, 1.0), (0.75, 0.9), (0.1, 0.8)])
def test_steps_shrink_only_once_the_weights_have_and_never_faster(size, least):
    sizes = torch.tensor([size, 1.0])
    contraction.shrink_sizes(*sizes, torch.tensor(0.2))
    assert_close(sizes, torch.tensor([0.8 * size, least]))


@pytest.mark.parametrize(
    ("start", "shrinks"),
    [
        pytest.param(lambda: torch.randn(40, 16) / 8, True, id="layer"),
        pytest.param(lambda: torch.randn(40) / 8, False, id="vector"),
        pytest.param(lambda: torch.randn(40, 16), False, id="table"),
        pytest.param(lambda: torch.randn(40, 2) @ torch.randn(2, 16) / 8, False, id="trained"),
    ],
)
def test_only_a_new_layer_contracts(start, shrinks):
    torch.manual_seed(0)
    first = start()
    early, late = (pushed_inwards(first, steps, lr=0.1)[2]["least_size"] for steps in (1, 32))
    assert (late < early) == shrinks


@pytest.mark.parametrize(("growth", "excess"), [(2.0, 0.9), (4.0, 0.35)])
def test_a_matrix_that_has_outgrown_its_start_is_spared(growth, excess):
    found = torch.tensor(0.9)
    no = torch.tensor(False)
    contraction.spare(found, torch.tensor(0.5), torch.tensor(growth), no, no)
    assert found.item() == pytest.approx(excess)


def test_a_branch_that_is_only_noise_so_far_keeps_its_steps():
    torch.manual_seed(0)
    used, idle = model = nn.ModuleList(nn.Linear(8, 16, bias=False) for _ in range(2))
    truth, opt = torch.randn(8, 16) / 3, KroneckerCubic(model.parameters())
    start = idle.weight.square().mean().sqrt().item()
    for x, other in torch.randn(256, 2, 64, 8):
        opt.zero_grad()
        mse_loss(used(x) + idle(other), x @ truth).backward()
        opt.step()
    assert opt.state[idle.weight]["least_size"] > start / 2


@pytest.mark.parametrize("weight_decay", [0.0, 0.01])
def test_a_layer_before_batch_norm_keeps_its_steps(weight_decay):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(16, 32), nn.BatchNorm1d(32), nn.ReLU(), nn.Linear(32, 4))
    weight, opt = model[0].weight, KroneckerCubic(model.parameters(), weight_decay=weight_decay)
    start = weight.square().mean().sqrt().item()
    for x in torch.randn(64, 64, 16):
        opt.zero_grad()
        cross_entropy(model(x), x[:, :4].argmax(1)).backward()
        opt.step()
    assert opt.state[weight]["least_size"].item() == pytest.approx(start)


@pytest.mark.parametrize(
    ("activation", "inputs", "targets"),
    [
        pytest.param(nn.ReLU, 1e4, 1.0, id="large inputs"),
        pytest.param(nn.Tanh, 100.0, 1.0, id="saturated units"),
        pytest.param(nn.Sigmoid, 30.0, 1.0, id="saturation that shows late"),
        pytest.param(nn.ReLU, 1.0, 1e-3, id="small targets"),
    ],
)
def test_a_network_in_other_units_fits_better(activation, inputs, targets, monkeypatch):
    def error(seed):
        return unexplained(lambda: mlp([6, 32, 32, 1], activation), seed, inputs, targets)

    monkeypatch.setattr(annealing, "LEAST", 1.0)  # it too shortens steps that are too long
    contracted = geometric_mean(map(error, range(8)))
    monkeypatch.setattr(contraction, "SPEED", 0.0)
    assert contracted < geometric_mean(map(error, range(8))) / 1.5


@pytest.mark.parametrize("seed", range(5))
def test_a_contraction_that_began_by_chance_ends(seed):
    torch.manual_seed(seed)
    model = mlp([16, 256, 64, 4, 64, 256, 16], nn.Tanh)
    opt, mixing = KroneckerCubic(model.parameters()), torch.randn(4, 16)
    starts = {p: p.norm().item() for p in model.parameters() if p.ndim > 1}

    def loss():
        x = (torch.randn(128, 4) @ mixing).sigmoid()
        return mse_loss(model(x), x)

    descend(opt, loss, 96)
    for p in starts:
        opt.state[p]["excess"].fill_(0.99)
    descend(opt, loss, 160)
    assert all(p.norm() > start / 3 for p, start in starts.items())
