import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from examples.models import mlp
from tests.helpers import fit
from torch_nc import KroneckerCubic
from torch_nc.steps import deflation, first_weights, pursuit, row_norms


@pytest.mark.parametrize(
    ("growth", "kept", "gain", "cancellation", "rate"),
    [
        pytest.param(4.0, 1.0, 1.0, 0.0, 0.0075, id="noise"),
        pytest.param(4.0, 0.25, 1.0, 0.0, 0.03, id="large start"),
        pytest.param(4.0, 1.0, 1.0, 0.5, 0.001875, id="half a valley"),
        pytest.param(4.0, 1.0, 1.0, 1.0, 0.0, id="valley"),
        pytest.param(4.0, 1.0, 1.3, 0.0, 0.0, id="downhill"),
        pytest.param(1.0, 1.0, 1.0, 0.0, 0.0, id="not grown"),
    ],
)
def test_worked_rates(growth, kept, gain, cancellation, rate):
    found = deflation.rate(*torch.tensor([[0.1], [growth], [kept], [gain], [cancellation]]))
    assert found.item() == pytest.approx(rate, rel=1e-4)


@pytest.mark.parametrize(
    ("rate", "steepness", "descent", "share"),
    [
        pytest.param(0.01, 0.5, 1.0, 1 - math.exp(-0.08), id="cheap"),
        pytest.param(0.01, 5.0, 1.0, 0.016, id="costly"),
        pytest.param(0.01, 5.0, -1.0, 0.0, id="no descent"),
        pytest.param(0.01, 0.0, 0.0, 0.0, id="no gradient"),
        pytest.param(900.0, 0.0, 1.0, 1.0, id="huge rate"),
    ],
)
def test_worked_shares(rate, steepness, descent, share):
    found = deflation.share(*torch.tensor([[rate], [steepness], [descent]]), 8)
    assert found.item() == pytest.approx(share, rel=1e-4)


@pytest.mark.parametrize(
    ("slopes", "steepness"), [([3.0, 4.0], 7.0), ([-3.0, -4.0], 7.0), ([3.0, -4.0], 5.0)]
)
def test_the_steepness_has_no_sign_and_rows_do_not_cancel_in_it(slopes, steepness):
    assert deflation.steepness(torch.tensor(slopes).view(1, 2, 1)).item() == steepness


def turn_off(monkeypatch):
    monkeypatch.setattr(deflation, "share", lambda rate, *_: 0 * rate)


@pytest.mark.parametrize("most_cost", [1e9, 0.01])
@pytest.mark.parametrize(("shape", "deflated"), [((6, 5), True), ((1, 5), False), ((5,), False)])
def test_a_review_shrinks_a_grown_matrix_but_for_its_masked_entries(
    shape, deflated, most_cost, monkeypatch
):
    def last_step():
        torch.manual_seed(0)
        p = torch.randn(shape, dtype=torch.float64).div(8).requires_grad_()
        opt, slope = KroneckerCubic([p]), torch.randn(shape) * (torch.arange(5) > 0)
        for step in range(1, 84):
            p.grad, before = slope.double(), p.detach().clone()
            if step == 83:
                opt.state[p]["gain"].fill_(0.5)
            opt.step()
        return before, before - p.detach(), opt.state[p]

    monkeypatch.setattr(deflation, "MOST_COST", most_cost)
    monkeypatch.setattr(row_norms, "SPEED", 0.0)
    monkeypatch.setattr(pursuit, "SPEED", 0.0)
    before, step, state = last_step()
    turn_off(monkeypatch)
    plain = last_step()[1]
    growth = (state["size"] / state["least_size"]).item()
    assert growth > 2
    fraction = 0.3 / (1 + 83 / 40) ** 0.5 * growth**-0.2 * state["gain"].item()
    free = 1 - math.exp(-8 * fraction**2 * (1 - 1 / growth))
    bound = 8 * most_cost * (plain * state["momentum"]).sum() / -(before * state["momentum"]).sum()
    assert not deflated or (bound < free) == (most_cost < 1)
    assert_close(step - plain, deflated * min(free, bound) * before * (torch.arange(5) > 0))


def test_a_fit_keeps_the_large_weights_that_it_needs(monkeypatch):
    def error():
        torch.manual_seed(0)
        truth, x = 5 * torch.randn(12, 20), torch.randn(20_000, 20)
        model = nn.Linear(20, 12, bias=False)
        model.weight.data = truth + torch.randn(12, 20)
        y = x @ truth.T + torch.randn(20_000, 12)
        fit(model, nn.functional.mse_loss, x, y, torch.arange(19_200).view(-1, 32))
        return (model.weight - truth).norm().item()

    bounded = error()
    monkeypatch.setattr(deflation, "MOST_COST", 1e9)
    unbounded = error()
    turn_off(monkeypatch)
    assert bounded < min(0.9 * unbounded, 1.3 * error())


@pytest.mark.parametrize(
    ("start", "forgotten"),
    [
        pytest.param(lambda: torch.randn(300, 16), True, id="table"),
        pytest.param(lambda: torch.randn(300, 16) / 5, False, id="small table"),
        pytest.param(lambda: torch.randn(300, 3), False, id="points"),
        pytest.param(lambda: torch.randn(300, 2) @ torch.randn(2, 16), False, id="trained"),
    ],
)
def test_noise_shrinks_only_a_large_new_table_below_its_start(start, forgotten):
    torch.manual_seed(0)
    first = start()
    p = first.clone().requires_grad_()
    opt = KroneckerCubic([p], lr=0.3)
    for _ in range(400):
        p.grad = torch.randn_like(p)
        p.grad[0] = 0
        opt.step()
    assert (p.norm() < 0.98 * first.norm()) == forgotten
    assert torch.equal(p[0], first[0])


def test_a_network_that_starts_from_randn_generalises_better(monkeypatch):
    def loss():
        torch.manual_seed(0)
        labels = torch.randint(10, (8000,))
        x = torch.randn(10, 64)[labels] * 0.55 + torch.randn(8000, 64)
        model = mlp([64, 48, 48, 10], nn.Tanh)
        for p in model.parameters():
            nn.init.normal_(p)
        fit(model, nn.functional.cross_entropy, x, labels, torch.randint(4000, (500, 64)))
        return nn.functional.cross_entropy(model(x[4000:]), labels[4000:]).item()

    forgetting = loss()
    monkeypatch.setattr(first_weights, "kept_share", lambda gain, _: torch.ones_like(gain))
    assert forgetting < 0.8 * loss()


def test_a_classifier_on_small_batches_generalises_better(monkeypatch):
    def loss():
        torch.manual_seed(0)
        labels = torch.randint(10, (8000,))
        x = (torch.randn(10, 64)[labels] * 0.55 + torch.randn(8000, 64)).relu()
        model = mlp([64, 48, 48, 10], nn.ReLU)
        fit(model, nn.functional.cross_entropy, x, labels, torch.randint(4000, (800, 16)))
        return nn.functional.cross_entropy(model(x[4000:]), labels[4000:]).item()

    deflated = loss()
    turn_off(monkeypatch)
    assert deflated < 0.85 * loss()
