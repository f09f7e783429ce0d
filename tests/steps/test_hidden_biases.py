import pytest
import torch
from torch import nn
from torch.nn.functional import mse_loss

from examples.models import mlp
from tests.helpers import fit
from torch_nc import KroneckerCubic
from torch_nc.steps import hidden_biases


@pytest.mark.parametrize(
    ("widths", "expected"),
    [
        pytest.param([30, 200, 1], [3 / 90**0.5, 0.05], id="three times the weights"),
        pytest.param([1, 200, 2], [0.5, 0.05], id="at most a half"),
        pytest.param([2000, 8, 2000], [0.05, 0.05], id="autoencoder"),
        pytest.param([4, 50, 50], [0.05, 0.05], id="ambiguous"),
        pytest.param([4, 50, 20, 1], [0.05] * 3, id="deep"),
        pytest.param([4, 50], [0.05], id="linear"),
    ],
)
def test_only_the_biases_of_a_single_hidden_layer_count_as_larger(widths, expected):
    torch.manual_seed(0)
    model = mlp(widths, nn.ReLU)
    optimizer = KroneckerCubic(model.parameters())
    model(torch.randn(16, widths[0])).square().mean().backward()
    optimizer.step()
    found = [optimizer.state[p]["least_size"].item() for p in model.parameters() if p.ndim == 1]
    assert found == pytest.approx(expected, rel=0.03)


def test_a_curve_is_fitted_sooner(monkeypatch):
    def held_out_loss(seed):
        torch.manual_seed(seed)
        model, x = mlp([1, 48, 1], nn.Tanh), 6 * torch.rand(4000, 1) - 3
        y = (3 * x).sin() + x / 4
        fit(model, mse_loss, x, y, torch.randint(3000, (300, 64)))
        return mse_loss(model(x[3000:]), y[3000:]).item()

    found = sum(map(held_out_loss, range(3)))
    monkeypatch.setattr(hidden_biases, "OVER_WEIGHTS", 0.0)
    assert found < 0.7 * sum(map(held_out_loss, range(3)))
