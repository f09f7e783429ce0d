from statistics import geometric_mean

import pytest
import torch
from torch import nn
from torch.nn.functional import mse_loss

from tests.helpers import fit
from torch_nc import KroneckerCubic
from torch_nc.steps import rounding


def beside_a_matrix(shape):
    matrix, other = (torch.full(each, 0.1, requires_grad=True) for each in ((8, 8), shape))
    return matrix, other, KroneckerCubic([matrix, other])


@pytest.mark.parametrize(
    ("shape", "slope", "balance"),
    [
        pytest.param((64,), 1e-4, 1.0, id="faint"),
        pytest.param((64,), 1e-6, 0.03, id="rounding"),
        pytest.param((64,), 1e-12, 1 / 256, id="the most"),
        pytest.param((64,), 0.0, 1.0, id="unused"),
        pytest.param((4, 16), 1e-6, 1.0, id="a matrix"),
    ],
)
def test_worked_cuts(shape, slope, balance):
    matrix, other, opt = beside_a_matrix(shape)
    (matrix.sum() + slope * other.sum()).backward()
    opt.step()
    assert opt.state[other]["balance"].item() == pytest.approx(balance, rel=1e-3)


def normalised(kind, seed=0):
    torch.manual_seed(seed)
    first, norm, shape = {
        "linear": (nn.Linear(4, 16), nn.BatchNorm1d(16), (4,)),
        "convolution": (nn.Conv1d(4, 16, 3), nn.BatchNorm1d(16), (4, 6)),
        "instance": (nn.Conv1d(4, 16, 3), nn.InstanceNorm1d(16), (4, 6)),
    }[kind]
    model = nn.Sequential(first, norm, nn.ReLU(), nn.Flatten(), nn.LazyLinear(4))
    x = torch.randn(4000, *shape)
    model(x)
    return model, x, x.flatten(1)[:, :4].sin()


@pytest.mark.parametrize("kind", ["linear", "convolution", "instance"])
def test_a_bias_before_a_normalisation_stays(kind):
    model, x, y = normalised(kind)
    idle, used = (model[k].bias.detach().clone() for k in (0, -1))
    fit(model, mse_loss, x, y, torch.randint(4000, (300, 64)))
    assert (model[0].bias - idle).abs().max() < 0.05 < (model[-1].bias - used).abs().max()


def test_the_running_statistics_fit_the_averaged_weights_better(monkeypatch):
    def loss(seed):
        model, x, y = normalised("linear", seed)
        fit(model, mse_loss, x, y, torch.randint(3000, (300, 256)))
        return mse_loss(model.eval()(x[3000:]), y[3000:]).item()

    still = geometric_mean(map(loss, range(12)))
    monkeypatch.setattr(rounding, "MOST_CUT", 1.0)
    assert still < 0.5 * geometric_mean(map(loss, range(12)))


def test_a_faint_gradient_that_is_real_is_followed():
    torch.manual_seed(0)
    matrix, vector, opt = beside_a_matrix((8,))
    for _ in range(200):
        matrix.grad, vector.grad = torch.randn(8, 8), 1e-10 * (vector.detach() - 1)
        opt.step()
    opt.eval()
    assert (vector - 1).abs().max() < 0.1


def test_a_vector_that_no_review_sees_is_not_cut(monkeypatch):
    def moved():
        torch.manual_seed(0)
        matrix, vector, opt = beside_a_matrix((8,))
        for step in range(1, 41):
            matrix.grad, vector.grad = torch.randn(8, 8), torch.full((8,), float(step % 4 == 2))
            opt.step()
        return vector.detach()

    found = moved()
    monkeypatch.setattr(rounding, "MOST_CUT", 1.0)
    assert torch.equal(found, moved())
    assert found.max() < 0.05
