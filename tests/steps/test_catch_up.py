from copy import deepcopy

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy

from tests.helpers import fit
from torch_nc import KroneckerCubic
from torch_nc.steps import catch_up, first_weights

STEPS = 32


def trained_matrix():
    return torch.randn(128, 4) @ torch.randn(4, 96) / 20


def last_gain(start, gradient, lr=1.0, others=()):
    weights = start.clone()
    optimizer = KroneckerCubic([w.requires_grad_() for w in (weights, *others)], lr=lr)
    for _ in range(STEPS):
        weights.grad = gradient()
        for other in others:
            other.grad = torch.full_like(other, 1e3)
        optimizer.step()
    return optimizer.state[weights]["gain"].item()


@pytest.mark.parametrize(
    ("slopes", "past", "share"),
    [
        ([-1.0, -2.0], [-2.0, -4.0], 0.5),
        ([1.0, -2.0], [-2.0, -2.0], 0.25),
        ([-3.0, -3.0], [-1.0, -1.0], 1.0),
        ([1.0, 1.0], [-1.0, -1.0], 0.0),
        ([-1.0, -1.0], [1.0, 1.0], 0.0),
        ([1.0, 1.0], [1.0, 1.0], 0.0),
        ([-1.0, -1.0], [0.0, 0.0], 0.0),
    ],
)
def test_persistence_is_the_share_of_a_descent_that_is_left(slopes, past, share):
    trained = torch.tensor([True, True, False])
    found = catch_up.persistence(torch.tensor([*slopes, -9]), torch.tensor([*past, -9]), trained)
    assert found == share


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_on_a_plane_a_trained_matrix_reaches_the_gain_of_a_new_one(unit):
    torch.manual_seed(0)
    start, slope = trained_matrix(), unit * torch.randn(128, 96)
    assert 1 <= last_gain(start, slope.clone) < 2


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("new_layers", [0, 3])
def test_noise_earns_next_to_nothing_whatever_new_layers_do(monkeypatch, seed, new_layers):
    def gain():
        torch.manual_seed(seed)
        start, others = trained_matrix(), [torch.randn(16, 16) / 8 for _ in range(new_layers)]
        return last_gain(start, lambda: torch.randn(128, 96), others=others)

    found = gain()
    monkeypatch.setattr(catch_up, "MOST", 0.0)
    assert found < 1.25 * gain()


def test_a_low_rate_is_not_undone():
    torch.manual_seed(0)
    start, slope = trained_matrix(), torch.randn(128, 96)
    assert last_gain(start, slope.clone, lr=0.05) < 0.02


def test_only_trained_tensors_that_go_downhill_rise_and_none_past_one():
    gains = torch.tensor([1 / 16, 0.5, 1.25, 1 / 16, 1 / 8])
    slopes, past = torch.tensor([-1.0, -1, -1, 1, -1]), torch.full((5,), -1.0)
    trained = torch.tensor([True, True, True, True, False])
    found = catch_up.raised(gains, slopes, past, trained, torch.ones(5))
    assert found.tolist() == [1 / 4, 1, 1.25, 1 / 16, 1 / 8]


def test_a_trained_network_learns_an_unrelated_task_in_a_few_steps(monkeypatch):
    torch.manual_seed(0)
    body = [nn.Linear(32, 160), nn.BatchNorm1d(160), nn.ReLU()]
    body += [nn.Linear(160, 160), nn.BatchNorm1d(160), nn.ReLU()]
    model, x = nn.Sequential(*body, nn.Linear(160, 4)), torch.randn(6000, 32)
    old, new = ((x @ torch.randn(32, 4)).argmax(1) for _ in range(2))
    fit(model, cross_entropy, x, old, torch.randint(5000, (200, 128)))
    # A narrower network would look trained or new by the luck of rounding.
    assert first_weights.correlation_score(model[3].weight[None]) > first_weights.SURE_SCORE
    model[-1].reset_parameters()
    batches = torch.randint(5000, (STEPS, 128))

    def held_out_loss():
        fit(tuned := deepcopy(model), cross_entropy, x, new, batches)
        return cross_entropy(tuned(x[5000:]), new[5000:]).item()

    quick = held_out_loss()
    monkeypatch.setattr(catch_up, "MOST", 0.0)
    assert quick < 0.6 * held_out_loss()
