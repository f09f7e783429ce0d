import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from examples.models import mlp
from tests.helpers import fit
from torch_nc import KroneckerCubic
from torch_nc.steps import deflation


@pytest.mark.parametrize(
    ("fraction", "growth", "gain", "agreement", "share"),
    [
        pytest.param(0.1, 4.0, 1.0, 0.5, 1 - math.exp(-0.03), id="noise"),
        pytest.param(0.1, 4.0, 1.0, 0.285, 1 - math.exp(-0.015), id="half cancelling"),
        pytest.param(0.1, 4.0, 1.0, 0.2, 0.0, id="cancelling"),
        pytest.param(0.1, 4.0, 1.3, 0.5, 0.0, id="downhill"),
        pytest.param(0.1, 1.0, 1.0, 0.5, 0.0, id="not grown"),
        pytest.param(30.0, 4.0, 1.0, 0.5, 1.0, id="huge rate"),
    ],
)
def test_worked_examples(fraction, growth, gain, agreement, share):
    found = deflation.share(*torch.tensor([[fraction], [growth], [gain], [agreement]]), 8)
    assert found.item() == pytest.approx(share, rel=1e-4)


@pytest.mark.parametrize(("shape", "deflated"), [((6, 5), True), ((1, 5), False), ((5,), False)])
def test_a_review_shrinks_a_grown_matrix_but_for_its_masked_entries(shape, deflated, monkeypatch):
    def last_step():
        torch.manual_seed(0)
        p = torch.randn(shape, dtype=torch.float64).div(8).requires_grad_()
        opt, slope = KroneckerCubic([p]), torch.randn(shape) * (torch.arange(5) > 0)
        for step in range(1, 81):
            p.grad, before = slope.double(), p.detach().clone()
            if step == 80:
                opt.state[p]["gain"].fill_(0.5)
            opt.step()
        return before, before - p.detach(), opt.state[p]

    before, step, state = last_step()
    growth = (state["size"] / state["least_size"]).item()
    assert growth > 2
    fraction = 0.3 / 3**0.5 * growth**-0.2 * state["gain"].item()
    share = deflated * (1 - math.exp(-0.5 * 8 * fraction**2 * (1 - 1 / growth)))
    monkeypatch.setattr(deflation, "STRENGTH", 0.0)
    assert_close(step - last_step()[1], share * before * (torch.arange(5) > 0))


def test_a_classifier_on_small_batches_generalises_better(monkeypatch):
    def loss():
        torch.manual_seed(0)
        labels = torch.randint(10, (8000,))
        x = (torch.randn(10, 64)[labels] * 0.55 + torch.randn(8000, 64)).relu()
        model = mlp([64, 48, 48, 10], nn.ReLU)
        fit(model, nn.functional.cross_entropy, x, labels, torch.randint(4000, (800, 16)))
        return nn.functional.cross_entropy(model(x[4000:]), labels[4000:]).item()

    deflated = loss()
    monkeypatch.setattr(deflation, "STRENGTH", 0.0)
    assert deflated < 0.8 * loss()
