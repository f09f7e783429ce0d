"""The weights of Fourier layers: a complex matrix for each mode."""

import pytest
import torch
from torch import nn
from torch.nn.functional import gelu, mse_loss
from torch.testing import assert_close

from benchmarks.training import layouts
from tests.helpers import fit
from torch_nc import KroneckerCubic
from torch_nc.core import saving
from torch_nc.core.minibatch import shapes


def stepped(p, steps=1):
    optimizer = KroneckerCubic([p])
    for _ in range(steps):
        p.grad = torch.randn_like(p) * torch.logspace(0, -2, p.shape[2])
        optimizer.step()
    return optimizer


@pytest.mark.parametrize(
    ("shape", "dtype", "spectral"),
    [
        pytest.param((8, 8, 16), torch.cfloat, True, id="one axis"),
        pytest.param((8, 12, 6, 4), torch.cfloat, True, id="two axes"),
        pytest.param((8, 8, 6, 2), torch.float, True, id="real pairs"),
        pytest.param((8, 8, 3, 3), torch.cfloat, False, id="complex kernel"),
        pytest.param((8, 1, 7), torch.cfloat, False, id="filter bank"),
        pytest.param((8, 8, 2, 2), torch.float, False, id="real kernel"),
        pytest.param((8, 32, 32, 2), torch.float, False, id="flows"),
    ],
)
def test_what_counts_as_spectral(shape, dtype, spectral):
    assert shapes.is_spectral(torch.empty(shape, dtype=dtype)) == spectral


@pytest.mark.parametrize(("size", "least"), [(1e-5, 0.075), (0.001, 0.075), (0.2, 0.2)])
def test_a_small_start_steps_like_a_layer_of_one_mode(size, least):
    p = nn.Parameter(size * 2**0.5 * torch.randn(32, 32, 8, dtype=torch.cfloat))
    assert stepped(p).state[p]["least_size"].item() == pytest.approx(least, rel=0.05)


def test_trained_weights_keep_their_own_size():
    p = nn.Parameter(0.01 * torch.randn(32, 1, 1) * torch.randn(32, 8, dtype=torch.cfloat))
    assert stepped(p).state[p]["least_size"] < 0.02


class Operator(nn.Module):
    def __init__(self, pairs):
        super().__init__()
        self.layers = nn.ModuleList(nn.Conv1d(*c, 1) for c in [(1, 12), (12, 12), (12, 1)])
        weights = torch.rand(12, 12, 15, dtype=torch.cfloat) / 144
        self.spectral = nn.Parameter(torch.view_as_real(weights) if pairs else weights)

    def forward(self, x):
        h, weights = gelu(self.layers[0](x)), self.spectral
        weights = weights if weights.is_complex() else torch.view_as_complex(weights)
        mixed = torch.einsum("bim,iom->bom", torch.fft.rfft(h)[..., :15], weights)
        return self.layers[2](self.layers[1](h) + torch.fft.irfft(mixed, 32))


@pytest.mark.parametrize("pairs", [False, True])
def test_an_operator_is_learnt_though_most_of_its_modes_are_faint(pairs):
    modes = torch.arange(17.0)
    x = torch.fft.irfft(torch.randn(2000, 1, 17, dtype=torch.cfloat) * 40 / (1 + modes) ** 2)
    y = torch.fft.irfft(torch.fft.rfft(x) * torch.exp(-0.3j * modes - modes / 4))

    def error(seed):
        torch.manual_seed(seed)
        fit(model := Operator(pairs), mse_loss, x, y, torch.randint(len(x), (150, 16)))
        return mse_loss(model(x), y) / y.var()

    assert max(map(error, range(3))) < 1.2e-3


def test_burgers_equation_is_learnt_sooner_than_with_a_plain_matrix(monkeypatch):
    def error(seed):
        torch.manual_seed(seed)
        task = layouts.operator("")
        optimizer = KroneckerCubic(task.model.parameters())
        for step, rows in zip(range(150), task.batches(seed), strict=False):
            optimizer.param_groups[0]["lr"] = 1 - step / 150
            optimizer.zero_grad()
            task.loss_on(rows).backward()
            optimizer.step()
        return task.held_out_loss()

    found = sum(map(error, range(2)))
    monkeypatch.setattr(shapes, "LEAST_MODES", 100)
    assert found < 0.6 * sum(map(error, range(2)))


def test_an_older_right_factor_becomes_the_columns_scales(monkeypatch):
    p = nn.Parameter(torch.rand(8, 8, 6, dtype=torch.cfloat) / 64)
    with monkeypatch.context() as patched:
        patched.setattr(shapes, "LEAST_MODES", 100)
        patched.setattr(saving, "FORMAT_VERSION", 10)
        saved = stepped(p, 20).state_dict()
    optimizer, old = KroneckerCubic([p]), saved["state"][0]
    optimizer.load_state_dict(saved)
    p.grad = torch.full_like(p, torch.nan)  # a step that changes nothing but packs the state
    optimizer.step()
    new, squares = optimizer.state[p], old["right_moments"][0].diagonal()
    assert_close(new["column_moments"], squares / squares.mean())
    assert all(torch.equal(new[name], old[name]) for name in ("momentum", "left_moments"))
    assert new["stretch"] == 1 < old["stretch"]
    assert not any(name.startswith("right") for name in new)
