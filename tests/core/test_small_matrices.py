"""Matrices that are smaller than a layer's usual start, and have far to grow."""

import pytest
import torch
from torch import nn
from torch.nn.functional import mse_loss

from tests.helpers import fit
from torch_nc import KroneckerCubic


def after_a_slope(weights, steps):
    """The state after so many steps down a plane."""
    optimizer, gradient = KroneckerCubic([weights.requires_grad_()]), torch.randn_like(weights)
    for _ in range(steps):
        weights.grad = gradient.clone()
        optimizer.step()
    return optimizer.state[weights]


@pytest.mark.parametrize(
    "layer", [nn.Linear(16, 400), nn.Linear(700, 10), nn.Conv2d(8, 16, 3), nn.LSTM(64, 64)]
)
def test_no_usual_layer_is_small(layer):
    assert not any(after_a_slope(p.detach().clone(), 1)["small_size"] for p in layer.parameters())


@pytest.mark.parametrize(("size", "hurries"), [(0.0, False), (0.001, True), (0.15, False)])
def test_only_a_small_matrix_hurries_at_first(size, hurries):
    torch.manual_seed(0)
    gain = after_a_slope(size * torch.randn(300, 16), 20)["gain"].item()
    assert gain > 3 if hurries else gain < 1.1


def test_a_matrix_that_has_grown_takes_no_larger_share_than_a_usual_one():
    torch.manual_seed(0)
    state = after_a_slope(0.01 * torch.randn(300, 16), 160)
    assert state["size"] > 0.5
    factors = state["gain"] * state["agreement"] * (state["size"] / state["least_size"]) ** -0.2
    assert 0.3 / 5**0.5 * factors.item() == pytest.approx(0.1, rel=0.2)


def test_trained_weights_are_not_small():
    torch.manual_seed(0)
    new, trained = torch.randn(300, 16), torch.randn(300, 1) * torch.randn(16)
    assert [after_a_slope(w / 100, 1)["small_size"] for w in (new, trained)] == [0.125, 0.0]


class Factorisation(nn.Module):
    def __init__(self, size):
        super().__init__()
        self.users, self.items = (nn.Parameter(size * torch.randn(n, 8)) for n in (400, 300))

    def forward(self, pairs):
        return (self.users[pairs[:, 0]] * self.items[pairs[:, 1]]).sum(1)


@pytest.mark.parametrize("size", [0.001, 0.01])
def test_tables_that_start_small_soon_leave_their_saddle(size):
    torch.manual_seed(0)
    pairs = torch.cartesian_prod(torch.arange(400), torch.arange(300))
    ratings = (torch.randn(400, 3) @ torch.randn(3, 300)).flatten()
    fit(model := Factorisation(size), mse_loss, pairs, ratings, torch.randint(120_000, (130, 512)))
    assert mse_loss(model(pairs), ratings) < 0.05 * ratings.var()
