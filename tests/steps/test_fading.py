import copy

import pytest
import torch
from torch import nn

from examples.models import mlp
from tests.steps.test_extrapolation import advance, trained
from torch_nc import KroneckerCubic
from torch_nc.steps import fading


def lengths(opt, steps, scale):
    (p,), found = opt.state, []
    for _ in range(steps):
        before = p.detach().clone()
        advance(opt, 1, 0.0, scale)
        found.append((p.detach() - before).norm().item())
        assert opt.last_step.step_norm == pytest.approx(found[-1], rel=1e-4, abs=1e-15)
    return found


@pytest.fixture(scope="module")
def old():
    return trained(1100, 0.0)[1]


@pytest.mark.parametrize("scale", [0.0, 1e-6])
def test_without_a_gradient_the_steps_soon_end(old, scale):
    opt = copy.deepcopy(old)
    usual = min(lengths(opt, 5, 1.0))
    found = lengths(opt, 200, scale)
    assert max(found[70:]) < usual / 50
    assert sum(found) < 35 * usual


def test_steady_noise_is_left_alone(old, monkeypatch):
    def run():
        torch.manual_seed(0)
        return lengths(copy.deepcopy(old), 60, 1.0)

    found = run()
    monkeypatch.setattr(fading, "faded", lambda rates, norms, floors: rates)
    assert found == run()


def test_after_a_lasting_drop_of_the_gradients_the_steps_come_back(old, monkeypatch):
    def run():
        torch.manual_seed(0)
        return lengths(copy.deepcopy(old), 300, 0.01)[-1]

    found = run()
    monkeypatch.setattr(fading, "SHARE", 0.0)
    assert found == pytest.approx(run(), rel=0.05)


def test_a_matrix_that_starts_late_does_not_fade_when_its_huge_roots_are_renewed(monkeypatch):
    def run():
        torch.manual_seed(0)
        opt = KroneckerCubic([nn.Parameter(0.1 * torch.randn(30, 20, dtype=torch.float64))])
        advance(opt, 300, 0.0, scale=0.0)
        return sum(lengths(opt, 150, 1.0)[110:])

    found = run()
    monkeypatch.setattr(fading, "SHARE", 0.0)
    assert found == pytest.approx(run(), rel=0.05)


@pytest.mark.slow
def test_a_network_keeps_its_fit_once_its_loss_is_switched_off(monkeypatch):
    def rise():
        torch.manual_seed(0)
        model, x = mlp([4, 32, 32, 4], nn.Tanh), torch.randn(4000, 4)
        opt, y, losses = (
            KroneckerCubic(model.parameters()),
            x.sin() + 0.1 * torch.randn(4000, 4),
            [],
        )
        for weight, steps in (1.0, 700), (0.0, 200):
            for rows in torch.randint(4000, (steps, 64)):
                opt.zero_grad()
                (weight * nn.functional.mse_loss(model(x[rows]), y[rows])).backward()
                opt.step()
            losses.append(nn.functional.mse_loss(model(x), y).item())
        return losses[1] / losses[0]

    found = rise()
    monkeypatch.setattr(fading, "SHARE", 0.0)
    assert found < rise() / 3
