"""Contraction of a matrix together with its bias: for saturated units, and for small targets."""

import pytest
import torch
from torch import nn
from torch.nn.functional import mse_loss

from examples.models import mlp
from tests.helpers import descend, unexplained
from torch_nc import KroneckerCubic
from torch_nc.core.minibatch.shapes import layer_biases
from torch_nc.steps import contraction


class Recurrent(nn.Module):
    def __init__(self, cell):
        super().__init__()
        self.cell, self.head = cell(2, 24, batch_first=True), nn.Linear(24, 1)

    def forward(self, x):
        return self.head(self.cell(x.view(len(x), -1, 2))[0][:, -1])


def names_of_pairs(model, order=list):
    names = {p: name for name, p in model.named_parameters()}
    return {names[m]: names[b] for m, b in layer_biases(order(model.parameters())).items()}


@pytest.mark.parametrize("order", [list, lambda params: sorted(params, key=lambda p: p.ndim)])
def test_biases_are_found_also_in_a_group_of_their_own(order):
    model = nn.ModuleList([mlp([3, 24, 24, 2], nn.Tanh), Recurrent(nn.RNN)])
    pairs = names_of_pairs(model, order)
    assert len(pairs) == 6
    assert all(bias == name.replace("weight", "bias") for name, bias in pairs.items())


@pytest.mark.parametrize("bias", [True, False])
def test_a_normalised_layer_has_none(bias):
    model = nn.Sequential(nn.Linear(3, 8, bias=bias), nn.BatchNorm1d(8), nn.Linear(8, 2))
    assert names_of_pairs(model) == {"2.weight": "2.bias"}


@pytest.mark.parametrize(
    ("after", "unit", "shares"),
    [
        pytest.param(torch.tanh, 1e3, (0.8, 1), id="saturated"),
        pytest.param(torch.tanh, 1.0, (0, 0), id="standard inputs"),
        pytest.param(torch.relu, 1e3, (0, 0.1), id="linear in its sums"),
        pytest.param(lambda z: z / z.std(0), 1e3, (0, 0), id="free of scale"),
    ],
)
def test_one_gradient_mostly_tells(after, unit, shares):
    def tells(seed):
        torch.manual_seed(seed)
        layer = nn.Linear(6, 32)
        nn.init.zeros_(layer.bias)
        after(layer(unit * torch.randn(128, 6))).backward(torch.randn(128, 32))
        weight, gradient = layer.weight.detach(), layer.weight.grad
        chance = weight.norm() * gradient.square().mean().sqrt()
        return contraction.is_saturated((weight * gradient).sum(), chance, layer.bias.grad.norm())

    assert shares[0] <= sum(map(tells, range(50))) / 50 <= shares[1]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "build",
    [
        pytest.param(lambda: mlp([6, 32, 32, 1], nn.Tanh), id="tanh"),
        pytest.param(lambda: mlp([6, 32, 32, 1], nn.Sigmoid), id="sigmoid"),
        pytest.param(lambda: Recurrent(nn.LSTM), id="lstm"),
    ],
)
def test_a_network_learns_from_inputs_in_the_thousands(build, seed):
    assert unexplained(build, seed, inputs=1e3) < 0.02


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("cell", [nn.LSTM, nn.GRU])
def test_a_recurrent_network_learns_targets_in_the_thousandths(cell, seed):
    assert unexplained(lambda: Recurrent(cell), seed, targets=1e-3) < 0.03


@pytest.mark.parametrize(("inputs", "targets", "shrinks"), [(1e3, 1.0, False), (1.0, 1e-3, True)])
def test_a_bias_follows_its_matrix_only_to_small_sums(inputs, targets, shrinks):
    torch.manual_seed(0)
    layer, x = nn.Linear(16, 8), torch.randn(256, 16)
    opt, y = KroneckerCubic(layer.parameters()), targets * x[:, :8]
    descend(opt, lambda: mse_loss(layer(inputs * x), y), 32)
    assert opt.state[layer.weight]["least_size"] < 0.05
    assert (opt.state[layer.bias]["least_size"] < 0.04) == shrinks


def test_a_bias_whose_rate_is_zero_stays():
    torch.manual_seed(0)
    layer, x = nn.Linear(16, 8), torch.randn(256, 16)
    opt = KroneckerCubic([{"params": [layer.weight]}, {"params": [layer.bias], "lr": 0.0}])
    start = layer.bias.detach().clone()
    descend(opt, lambda: mse_loss(layer(x), start.expand(256, 8)), 32)
    assert opt.state[layer.weight]["least_size"] < 0.05
    assert torch.equal(layer.bias, start)


def test_the_rounding_of_autocast_before_batch_norm_does_not_pass_for_saturation():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(6, 32), nn.BatchNorm1d(32), nn.ReLU(), nn.Linear(32, 1))
    start = model[0].weight.norm().item()

    def loss():
        x = torch.randn(128, 6)
        with torch.autocast("cpu"):
            return mse_loss(model(x).float(), x[:, :1].sin())

    descend(KroneckerCubic(model.parameters()), loss, 128)
    assert model[0].weight.norm() > start / 2
