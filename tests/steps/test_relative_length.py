import math
from statistics import geometric_mean

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy

from torch_nc import KroneckerCubic
from torch_nc.steps import relative_length
from torch_nc.steps.relative_length import adapted, agreement


def test_a_gain_rises_downhill_and_not_in_noise_or_against_a_low_rate():
    torch.manual_seed(0)
    gain, rates = torch.ones(3), torch.tensor([1.0, 1.0, 0.02])
    for step in range(4, 200, 4):
        slopes = torch.tensor([-1.0, (-1.0) ** (step // 4 + 1), -1.0])
        gain = adapted(gain, torch.ones(3), slopes, rates, torch.ones(3).bool(), step)
    assert gain[0] > 1e5
    assert gain[1:].tolist() == pytest.approx([1, 1], abs=0.03)


def test_agreement_is_the_ratio_but_falls_slowly_below_that_of_noise():
    momenta = torch.tensor([0.0, 0.08, 0.5, 1.2, 2.0, 9.0])
    assert agreement(momenta, torch.tensor(2.0)).tolist() == pytest.approx(
        [0, 0.1, 0.25, 0.6, 1, 1]
    )


@pytest.mark.parametrize(
    ("step", "agreed", "slow_share", "size"),
    [
        pytest.param(256, 0.25, 0.0, 2.0, id="early"),
        pytest.param(257, 0.25, 0.0, 1.0, id="noise"),
        pytest.param(257, 0.4, 0.0, 1.28, id="a faint slope"),
        pytest.param(257, 0.75, 0.0, 2.0, id="a slope"),
        pytest.param(257, 0.1, 0.3, 2.0, id="a valley"),
    ],
)
def test_the_growth_that_a_gain_earns(step, agreed, slow_share, size):
    gain, agreed, slow_share, found, one = torch.tensor([2.3, agreed, slow_share, 9.0, 1.0])
    drive = relative_length.drive(gain, agreed, slow_share, step)
    assert relative_length.earned_size(found, one, one, drive).item() == pytest.approx(size)


@pytest.mark.slow
def test_noise_added_to_the_gradients_does_not_feed_the_steps(monkeypatch):
    def excess_loss(seed):
        torch.manual_seed(seed)
        model = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 8))
        opt, x = KroneckerCubic(model.parameters()), torch.randn(8000, 64)
        y = (x @ torch.randn(64, 8) * 3 / 8).softmax(1)
        for rows in torch.randint(7000, (2000, 32)):
            opt.zero_grad()
            cross_entropy(model(x[rows]), y[rows]).backward()
            for p in model.parameters():
                p.grad += 0.05 * torch.randn_like(p)
            opt.step()
        opt.eval()
        x, y = x[7000:], y[7000:]
        return (cross_entropy(model(x), y) - cross_entropy(y.log(), y)).item()

    held = geometric_mean(map(excess_loss, range(2)))
    monkeypatch.setattr(relative_length, "FREE_GROWTH_STEPS", math.inf)
    assert held < 0.85 * geometric_mean(map(excess_loss, range(2)))


def test_a_matrix_still_grows_a_thousandfold_late_in_a_run():
    torch.manual_seed(0)
    model, truth = nn.Linear(16, 8, bias=False), torch.randn(8, 16) / 4
    opt = KroneckerCubic(model.parameters())
    for step in range(600):
        x, scale = torch.randn(64, 16), 1 if step < 300 else 1000
        opt.zero_grad()
        (model(x) - scale * (x @ truth.T + 0.3 * torch.randn(64, 8))).square().mean().backward()
        opt.step()
    opt.eval()
    assert (model.weight / 1000 - truth).norm() < 0.1 * truth.norm()
