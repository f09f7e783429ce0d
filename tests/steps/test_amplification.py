from statistics import geometric_mean

import pytest
import torch
from torch import nn
from torch.nn.functional import mse_loss

from examples.models import mlp
from tests.helpers import balances, fit
from torch_nc.steps import amplification


class Gabor(nn.Module):
    def forward(self, x):
        return torch.sin(20 * x) * (10 * x).square().clamp_max(30).neg().exp()


@pytest.mark.parametrize(("ratio", "factor"), [(1.0, 1.0), (1.625, 0.64), (10.0, 0.5)])
@pytest.mark.parametrize("head", [(1, 8), (8, 1)])
def test_all_but_the_head_slow_down_by_the_square_of_the_amplification(head, ratio, factor):
    found = balances((head, 1.0), ((8, 8), ratio), ((8,), 1.0))
    assert found == pytest.approx([1, factor, factor])


@pytest.mark.parametrize(
    "tensors",
    [
        pytest.param([((1, 8), 1.0), ((8, 8), 1.0), ((8, 9), 2.5)], id="one layer on raw inputs"),
        pytest.param([((1, 8), 0.1), ((1, 9), 1.0), ((8, 8), 1.0)], id="a faint second head"),
        pytest.param([((1, 1, 8), 0.1), ((8, 8), 1.0)], id="a class token"),
        pytest.param([((1, 8), 1.0), ((8, 8), 0.0)], id="a head at zero"),
    ],
)
def test_what_only_looks_like_amplification_slows_nothing(tensors):
    assert balances(*tensors) == [1] * len(tensors)


def error(seed):
    torch.manual_seed(seed)
    x, model = 2 * torch.rand(8000, 2) - 1, mlp([2, 64, 64, 1], Gabor)
    y = torch.sin(12 * x[:, :1] * x[:, 1:])
    fit(model, mse_loss, x, y, torch.randint(len(x), (200, 256)))
    return mse_loss(model(x), y).item()


def test_a_network_of_wavelets_fits_better(monkeypatch):
    slowed = geometric_mean(map(error, range(4)))
    monkeypatch.setattr(amplification, "LEAST_FACTOR", 1.0)
    assert slowed < geometric_mean(map(error, range(4))) / 2
