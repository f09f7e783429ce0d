"""Weights that are used as in `x @ weight`, so that their rows are the inputs."""

import pytest
import torch
from torch import nn
from torch.nn.functional import mse_loss

from benchmarks.training.layouts import Ensemble
from tests.helpers import fit
from torch_nc import KroneckerCubic


@pytest.mark.parametrize(
    ("shapes", "boosted"),
    [
        pytest.param([(40, 48), (48,)], True, id="transposed"),
        pytest.param([(2, 40, 48)], True, id="stack"),
        pytest.param([(40, 48), (40,)], False, id="linear"),
        pytest.param([(40, 48), (48,), (40,)], False, id="after a normalisation"),
        pytest.param([(40, 48)], False, id="no bias"),
    ],
)
def test_small_rows_get_longer_steps_only_if_they_may_be_inputs(shapes, boosted):
    params = [nn.Parameter(torch.randn(shape) / 8) for shape in shapes]
    optimizer = KroneckerCubic(params)
    for _ in range(64):
        for p in params:
            p.grad = torch.randn_like(p)
        params[0].grad[..., 30:, :] *= 0.01
        optimizer.step()
    state, boost = optimizer.state[params[0]], 3000**0.3 if boosted else 1
    gains = state["left_root"][0].diagonal()
    assert (gains[30:].mean() / gains[:30].mean()).item() == pytest.approx(100 * boost, rel=0.15)
    assert state["stretch"].item() == pytest.approx(0.75 + boost / 4, rel=0.1)


class Transposed(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.weight, self.bias = nn.Parameter(layer.weight.T.contiguous()), layer.bias

    def forward(self, x):
        return x @ self.weight + self.bias


@pytest.mark.parametrize("layout", ["transposed", "ensemble"])
def test_raw_inputs_are_learnt_from_every_start(layout):
    unit = torch.randn(9000, 8)
    x, y = unit * torch.logspace(-1.5, 1.5, 8), unit[:, :4] * unit[:, 4:]

    def held_out_loss(seed):
        torch.manual_seed(seed)
        if layout == "ensemble":
            model = Ensemble(2, [8, 32, 4])
        else:
            first, head = map(Transposed, (nn.Linear(8, 32), nn.Linear(32, 4)))
            model = nn.Sequential(first, nn.SiLU(), head)
        fit(model, mse_loss, x, y, torch.randint(8000, (400, 2, 64)))
        return mse_loss(model(x[8000:].view(2, -1, 8)).flatten(0, 1), y[8000:]).item()

    # To miss one of the four products costs a quarter of the variance.
    assert max(map(held_out_loss, range(5))) < y.var() / 8
