"""Tables of embeddings, which are told from layers by their first gradient."""

import pytest
import torch
from torch import nn
from torch.nn.functional import mse_loss

from tests.helpers import fit
from torch_nc import KroneckerCubic
from torch_nc.steps import tables


def found(model, *batches, **options):
    optimizer = KroneckerCubic(model.parameters(), **options)
    for batch in batches:
        optimizer.zero_grad()
        model(batch).square().mean().backward()
        optimizer.step()
    return [bool(optimizer.state[p]["is_table"]) for p in model.parameters()]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
@pytest.mark.parametrize("options", [{}, {"weight_decay": 0.013}, {"maximize": True}])
@pytest.mark.parametrize(("sparse", "columns"), [(False, 1), (False, 16), (True, 16)])
def test_rows_that_a_batch_misses_show_a_table(sparse, columns, options, dtype):
    def table():
        return nn.Embedding(400, columns, sparse=sparse, dtype=dtype)

    assert found(table(), torch.arange(280), **options) == [True]
    assert found(table(), torch.arange(320), **options) == [False]


@pytest.mark.parametrize("features", [2, 4])
def test_a_hash_grid_is_no_table(features):
    assert found(nn.Embedding(4096, features), torch.arange(10)) == [False]


def test_the_first_gradient_decides():
    few, all_rows = torch.arange(10), torch.arange(400)
    assert found(nn.Embedding(400, 8), few, *[all_rows] * 40) == [True]
    assert found(nn.Embedding(400, 8), all_rows, *[few] * 40) == [False]


def test_a_table_behind_a_zero_layer_waits_for_its_gradient():
    def model():
        head = nn.Linear(8, 2)
        nn.init.zeros_(head.weight)
        return nn.Sequential(nn.Embedding(400, 8), head)

    assert found(model(), torch.arange(10)) == [False] * 3
    assert found(model(), *[torch.arange(10)] * 4) == [True, False, False]


def test_dead_units_make_no_table():
    torch.manual_seed(0)
    model, inputs = nn.Sequential(nn.Linear(8, 400), nn.ReLU()), 100 + torch.randn(32, 8)
    assert model(inputs).sum(0).eq(0).float().mean() > 0.4
    assert found(model, inputs) == [False, False]


@pytest.mark.parametrize(("rows", "stays"), [(100, True), (400, False)])
def test_only_a_table_keeps_a_dominant_direction_in_every_step(rows, stays):
    torch.manual_seed(0)
    p = nn.Parameter(0.2 * torch.randn(400, 8))
    optimizer = KroneckerCubic([p])
    for _ in range(10):
        before, p.grad = p.detach().clone(), torch.zeros_like(p)
        p.grad[:rows] = torch.randn(rows, 1).sign() + 0.2 * torch.randn(rows, 8)
        optimizer.step()
        first, second = torch.linalg.svdvals(p.detach() - before)[:2]
        assert (first > 6 * second) == stays


class Recommender(nn.Module):
    def __init__(self):
        super().__init__()
        self.factors, self.biases = nn.Embedding(1200, 24), nn.Embedding(1200, 1)
        nn.init.zeros_(self.biases.weight)

    def forward(self, pairs):
        return self.factors(pairs).prod(1).sum(1) + self.biases(pairs).sum((1, 2))


def ratings(count):
    """Of rank 3 with biases, and with noise of variance 0.5."""
    pairs = torch.randint(600, (count, 2)) + torch.tensor([0, 600])
    tastes = torch.randn(1200, 4)[pairs]
    clean = 0.5 * (tastes[..., :3].prod(1).sum(1) + tastes[..., 3].sum(1))
    return pairs, clean + 0.5**0.5 * torch.randn(count)


def test_a_table_of_biases_is_not_taken_for_a_head():
    torch.manual_seed(0)
    model, (pairs, scores) = Recommender(), ratings(128 * 20)
    optimizer = KroneckerCubic(model.parameters())
    for x, y in zip(pairs.split(128), scores.split(128), strict=True):
        optimizer.zero_grad()
        mse_loss(model(x), y).backward()
        optimizer.step()
    assert optimizer.state[model.factors.weight]["balance"] == 1


def test_a_recommender_overfits_less_as_a_table(monkeypatch):
    def held_out():
        torch.manual_seed(0)
        model, (pairs, scores) = Recommender(), ratings(35_000)
        model.factors.weight.data *= 0.1
        fit(model, mse_loss, pairs, scores, torch.randint(30_000, (600, 256)))
        return mse_loss(model(pairs[30_000:]), scores[30_000:])

    as_table = held_out()
    monkeypatch.setattr(tables, "LEAST_MISSED", 1.0)
    assert as_table < 0.9 * held_out()
