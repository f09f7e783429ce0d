"""Tensors of three dimensions that hold several matrices, such as experts or an ensemble."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.functional import mse_loss
from torch.testing import assert_close

from benchmarks.training.layouts import Ensemble
from tests.helpers import fit, same
from torch_nc import KroneckerCubic
from torch_nc.core import saving
from torch_nc.core.minibatch import shapes
from torch_nc.steps import pursuit


def read_as_one_matrix(monkeypatch):
    monkeypatch.setattr(shapes, "MOST_SLICES", 0)


@pytest.mark.parametrize(
    ("shape", "expected"),
    [
        pytest.param((8, 64, 256), (512, 256, 8), id="experts"),
        pytest.param((2, 4, 16), (8, 16, 2), id="smallest"),
        pytest.param((64, 32, 5), (64, 160, 1), id="kernel"),
        pytest.param((256, 8, 32), (256, 256, 1), id="inputs by heads"),
        pytest.param((8, 1, 64), (8, 64, 1), id="biases of an ensemble"),
        pytest.param((1, 16, 64), (1, 1024, 1), id="positions"),
        pytest.param((4, 4, 16, 16), (4, 1024, 1), id="four dimensions"),
    ],
)
def test_what_counts_as_a_stack(shape, expected):
    assert shapes.matrix_shape(torch.empty(shape))[:3] == expected


@pytest.mark.parametrize("shape", [(3, 6, 16), (2, 20, 16), (5, 16, 16)])
def test_a_slice_has_its_own_left_factor_and_all_share_the_right(shape, monkeypatch):
    monkeypatch.setattr(pursuit, "SPEED", 0.0)
    p = torch.randn(shape, dtype=torch.float64, requires_grad=True)
    optimizer = KroneckerCubic([p])
    for _ in range(20):
        p.grad, before = torch.randn_like(p), p.detach().clone()
        old = copy.deepcopy(optimizer.state.get(p))
        optimizer.step()
    state, beta = optimizer.state[p], 0.9 - 0.4 / (1 + 20 / 24)

    left, right = old["left_root"] @ p.grad, p.grad @ old["right_root"]
    newest = {"left": right @ right.mT, "right": (left.mT @ left).sum(0, keepdim=True)}
    for side, gram in newest.items():
        gram = gram / gram.diagonal(dim1=1, dim2=2).sum()
        assert_close(state[f"{side}_moments"], old[f"{side}_moments"].lerp(gram, 1 / 6))

    gradient = p.grad / max(old["gradient_size"], p.grad.square().mean().sqrt())
    ahead = gradient.lerp(state["momentum"], beta)
    short = "left_root" if shape[1] < shape[2] else "right_root"
    roots = state | {short: state["orthogonalised_root"]}
    expected, step = roots["left_root"] @ ahead @ roots["right_root"], before - p.detach()
    assert_close(step / step.norm(), expected / expected.norm())


def test_a_slice_that_gets_no_gradient_stays_and_learns_once_it_does():
    p, goal = nn.Parameter(0.1 * torch.randn(4, 16, 16)), 0.2 * torch.randn(4, 16, 16)
    start, optimizer = p.detach().clone(), KroneckerCubic([p])
    for used in (3, 4):
        assert torch.equal(p[3], start[3])
        for _ in range(150):
            optimizer.zero_grad()
            (torch.randn(used, 32, 16) @ (p - goal)[:used]).square().mean().backward()
            optimizer.step()
    optimizer.eval()
    assert (p - goal).norm(dim=(1, 2)).max() < 0.1 * goal[3].norm()


@pytest.mark.parametrize(("rank", "trained"), [(2, True), (None, False)])
def test_a_stack_looks_trained_if_its_matrices_do_and_not_for_being_copies(rank, trained):
    matrix = torch.randn(32, rank) @ torch.randn(rank, 32) if rank else torch.randn(32, 32)
    p = nn.Parameter(0.1 * matrix.repeat(8, 1, 1))
    p.grad, optimizer = torch.randn_like(p), KroneckerCubic([p])
    optimizer.step()
    assert (optimizer.state[p]["least_gain"] < 0.1) == trained


def test_an_ensemble_ends_lower_than_with_a_row_for_each_member(monkeypatch):
    def held_out_loss(seed):
        torch.manual_seed(seed)
        causes = torch.randn(9000, 4)
        x, y = causes @ torch.randn(4, 16) + 0.03 * torch.randn(9000, 16), causes.sin()
        model = Ensemble(4, [16, 32, 32, 4])
        fit(model, mse_loss, x, y, torch.randint(8000, (200, 4, 64)))
        return mse_loss(model(x[8000:].view(4, -1, 16)).flatten(0, 1), y[8000:]).item()

    found = sum(map(held_out_loss, range(2)))
    read_as_one_matrix(monkeypatch)
    assert found < 0.8 * sum(map(held_out_loss, range(2)))


@pytest.mark.parametrize("limit", [0, 8, 1024])
@pytest.mark.parametrize(
    ("shape", "dtype"),
    [
        pytest.param((3, 8, 16), torch.float32, id="whole factors"),
        pytest.param((3, 7, 17), torch.float32, id="odd sides"),
        pytest.param((2, 300, 16), torch.float64, id="long sides"),
        pytest.param((4, 6, 16), torch.complex64, id="complex"),
    ],
)
def test_a_state_with_a_row_for_each_slice_goes_on(shape, dtype, limit, monkeypatch):
    def travel(optimizer, steps):
        path = 0.0
        for _ in range(steps):
            optimizer.zero_grad()
            errors = torch.randn(shape[0], 32, shape[1], dtype=dtype) @ (p - goal) * units
            errors.abs().square().mean().backward()
            optimizer.step()
            path += optimizer.last_step.step_norm
        return path

    p, goal = nn.Parameter(0.1 * torch.randn(shape, dtype=dtype)), torch.randn(shape, dtype=dtype)
    units = torch.logspace(0, 1, shape[2])
    with monkeypatch.context() as patched:
        read_as_one_matrix(patched)
        patched.setattr(saving, "FORMAT_VERSION", 10)
        old = KroneckerCubic([p], max_factor_size=limit)
        travel(old, 24)  # no roots are renewed in the next 7 steps
        weights, saved, expected = p.detach().clone(), old.state_dict(), travel(old, 7)
    p.data.copy_(weights)
    new = KroneckerCubic([p], max_factor_size=limit)
    new.load_state_dict(saved)
    sides = ("left", "right", "row", "column", "orthogonalised")
    kept = {k: v for k, v in saved["state"][0].items() if not k.startswith(sides)}
    assert same({name: new.state_dict()["state"][0][name] for name in kept}, kept)
    assert 0.5 < travel(new, 7) / expected < 2
    assert (p - goal).norm() < (weights - goal).norm()
