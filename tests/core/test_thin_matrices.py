"""Matrices with so few rows that their right factor learns between reviews too."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy, grid_sample, interpolate, mse_loss, pad
from torch.testing import assert_close

from tests.helpers import fit
from torch_nc import KroneckerCubic
from torch_nc.solvers import blocks


def states_around(step, shape, last=1.0):
    """Of the first of two such matrices. `last` multiplies the gradient of that step."""
    torch.manual_seed(0)
    params = [torch.randn(shape, dtype=torch.float64, requires_grad=True) for _ in range(2)]
    optimizer = KroneckerCubic(params)
    for k in range(1, step + 1):
        for p in params:
            p.grad = (torch.randn_like(p) + 1) * (last if k == step else 1)
        old = copy.deepcopy(optimizer.state.get(params[0]))
        optimizer.step()
    return old, optimizer.state[params[0]], params[0].grad


@pytest.mark.parametrize("shape", [(1, 192), (3, 192), (2, 131)])
@pytest.mark.parametrize(("step", "weight"), [(9, 1 / 3), (10, 0.0), (404, 0.01)])
def test_the_factor_learns_from_the_gradient_less_the_momentum(shape, step, weight):
    old, new, gradient = states_around(step, shape)
    gradient = gradient / max(old["gradient_size"], gradient.square().mean().sqrt())
    width = old["right_moments"].shape[2]
    samples = pad(gradient - old["momentum"], (0, -shape[1] % width))
    newest = torch.stack([s.T @ s for s in samples.split(width, 1)]) / samples.square().sum()
    assert_close(new["right_moments"], old["right_moments"].lerp(newest, weight))


@pytest.mark.parametrize(
    ("shape", "last"), [((4, 192), 1.0), ((1, 128), 1.0), ((1, 192), torch.nan)]
)
def test_other_shapes_and_a_bad_gradient_leave_it(shape, last):
    old, new, _ = states_around(9, shape, last)
    assert torch.equal(new["right_moments"], old["right_moments"])


class Lines(nn.Module):
    """A sum of products of interpolated lines, as in a tensorial radiance field."""

    def __init__(self):
        super().__init__()
        self.lines = nn.ParameterList(0.2 * torch.randn(1, 16, 32, 1) for _ in range(2))

    def forward(self, x):
        places = pad(x.T[:, None, None, :, None], (1, 0))
        pairs = zip(self.lines, places, strict=True)
        first, second = (grid_sample(*pair, align_corners=True) for pair in pairs)
        return (first * second).sum(1).flatten()


def picture():
    x, image = 2 * torch.rand(8000, 2) - 1, interpolate(torch.randn(1, 1, 6, 6), 32, mode="bicubic")
    return Lines(), mse_loss, x, grid_sample(image, x[None, None], align_corners=True).flatten()


def linear_probe():
    causes = torch.randn(8000, 12)
    features = (causes @ torch.randn(12, 512) / 3 + torch.randn(512)).relu()
    return nn.Linear(512, 2), cross_entropy, features, (causes[:, 0] * causes[:, 1] > 0).long()


@pytest.mark.parametrize(("problem", "ratio"), [(picture, 0.6), (linear_probe, 0.9)])
def test_that_lowers_the_held_out_loss(problem, ratio, monkeypatch):
    def held_out_loss(seed):
        torch.manual_seed(seed)
        model, loss, x, y = problem()
        fit(model, loss, x, y, torch.randint(6000, (250, 64)))
        return loss(model(x[6000:]), y[6000:]).item()

    found = sum(map(held_out_loss, range(3)))
    monkeypatch.setattr(blocks, "THIN", 0)
    assert found < ratio * sum(map(held_out_loss, range(3)))
