"""Mini-batch steps under `bounds`, and in loops that constrain the weights themselves."""

import copy
import math

import pytest
import torch
from scipy.optimize import lsq_linear
from torch import nn
from torch.nn.functional import mse_loss, normalize

from tests.helpers import same
from torch_nc import KroneckerCubic


def train(opt, loss, steps, project=lambda: None):
    schedule = torch.optim.lr_scheduler.LinearLR(opt, 1.0, 0.0, steps)
    for _ in range(steps):
        opt.zero_grad()
        loss().backward()
        opt.step()
        schedule.step()
        with torch.no_grad():
            project()


@pytest.mark.parametrize("by", ["bounds", "hand", "data"])
@pytest.mark.parametrize(
    ("outputs", "box"),
    [(1, (0, math.inf)), pytest.param(6, (-0.1, 0.2), marks=pytest.mark.slow)],
)
def test_least_squares_in_a_box_reach_scipys_minimum(outputs, box, by):
    torch.manual_seed(0)
    x = torch.randn(1000, 20) @ (torch.eye(20) + 0.3 * torch.randn(20, 20))
    y = 0.3 * x @ torch.randn(20, outputs) + 0.1 * torch.randn(1000, outputs)
    best = sum(2 * lsq_linear(x.double(), column.double(), box).cost for column in y.T) / y.numel()
    weight = nn.Parameter(0.1 * torch.rand(outputs, 20))

    def loss():
        rows = torch.randint(1000, (64,))
        return mse_loss(x[rows] @ weight.T, y[rows])

    opt = KroneckerCubic([weight], bounds=box if by == "bounds" else None)
    clamped = {"bounds": torch.zeros(()), "hand": weight, "data": weight.data}[by]
    train(opt, loss, 500, lambda: clamped.clamp_(*box))
    assert mse_loss(x @ weight.T, y).item() == pytest.approx(best, rel=0.01)
    assert opt.state[weight]["is_constrained"] == (by != "bounds")


def test_twelve_charges_on_a_sphere_form_an_icosahedron():
    torch.manual_seed(0)
    points = nn.Parameter(normalize(torch.randn(12, 3)))
    opt = KroneckerCubic([points])

    def energy():
        return torch.pdist(points).reciprocal().sum()

    train(opt, energy, 1000, lambda: points.copy_(normalize(points)))
    edge = 1 / math.sin(2 * math.pi / 5)
    exact = 30 / edge + 30 / (edge * (1 + math.sqrt(5)) / 2) + 6 / 2
    assert energy().item() == pytest.approx(exact, rel=1e-3)


def pulled(opt, steps, edit=lambda p: None, centre=1.0):
    """The flags, after so many steps down a bowl that lies outside the start."""
    params = opt.param_groups[0]["params"]
    for _ in range(steps):
        for p in params:
            p.grad = p.detach() - centre + torch.randn_like(p)
        opt.step()
        edit(params[0].data)
    return [opt.state[p]["is_constrained"].item() for p in params]


def two_matrices(dtype=torch.float32, **options):
    torch.manual_seed(0)
    params = [nn.Parameter(0.1 * torch.randn(12, 10, dtype=dtype)) for _ in range(2)]
    return KroneckerCubic(params, **options)


EDITS = {
    "clamp": lambda p: p.clamp_(max=0.1),
    "prune": lambda p: p.triu_(4),
    "normalise": lambda p: p.copy_(normalize(p) / 4),
}


@pytest.mark.parametrize("edit", EDITS)
def test_only_the_constrained_matrix_is_unmixed_and_only_while_it_is(edit):
    opt = two_matrices()
    assert pulled(opt, 140, EDITS[edit]) == [1, 0]
    for name in ("left_root", "right_root", "orthogonalised_root"):
        first, second = (entry[name] for entry in opt.state.values())
        assert not first.triu(1).any()
        assert second.triu(1).any()
    assert pulled(opt, 70) == [0, 0]


def test_a_weight_decay_by_hand_is_no_constraint():
    assert pulled(two_matrices(), 140, lambda p: p.mul_(0.9999)) == [0, 0]


def test_nor_is_rounding_that_takes_whole_steps_away():
    opt = two_matrices(torch.bfloat16)
    pulled(opt, 1)
    opt.param_groups[0]["lr"] = 1e-4
    assert pulled(opt, 140) == [0, 0]


def test_nor_is_a_line_search():
    torch.manual_seed(0)
    model = nn.Sequential(
        nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 1)
    )
    x, opt = torch.randn(200, 2), KroneckerCubic(model.parameters())
    while opt.state.get(model[0].weight, {}).get("step", 0) < 140:
        opt.step(lambda: mse_loss(model(x), (3 * x[:, :1]).sin()))
    assert not any(opt.state[p]["edit_step"] for p in model.parameters())


@pytest.mark.parametrize("skipped", [201, 202])
def test_a_skipped_step_leaves_the_verdict(skipped):
    opt = two_matrices()
    pulled(opt, skipped - 1, EDITS["clamp"])
    pulled(opt, 1, centre=math.nan)
    assert pulled(opt, 5) == [1, 0]


def test_resuming_just_before_the_verdict_is_bit_for_bit():
    opt = two_matrices()
    assert pulled(opt, 133, EDITS["clamp"]) == [0, 0]
    resumed = KroneckerCubic(copy.deepcopy(opt.param_groups[0]["params"]))
    resumed.load_state_dict(opt.state_dict())
    for each in (opt, resumed):
        torch.manual_seed(1)
        assert pulled(each, 1) == [1, 0]
    assert same(resumed.state_dict(), opt.state_dict())


def test_an_entry_stays_on_its_bound_while_it_is_pressed_and_then_leaves():
    opt = two_matrices(bounds=(None, 0.05))
    p = opt.param_groups[0]["params"][0]
    pulled(opt, 60, centre=torch.arange(10.0).lt(5) * 100)
    assert torch.all(p[:, :5] == p.max())
    assert not opt.state[p]["momentum"][:, :5].any()
    pulled(opt, 20, centre=-100.0)
    assert p.max() < 0


def test_a_skipped_step_clears_no_momentum_at_a_bound():
    opt = two_matrices(bounds=(-0.05, 0.05))
    pulled(opt, 10, centre=0.0)
    before = [entry["momentum"].clone() for entry in opt.state.values()]
    pulled(opt, 1, centre=math.inf)
    assert same([entry["momentum"] for entry in opt.state.values()], before)
