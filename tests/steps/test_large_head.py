"""A new head that starts far too large."""

import copy
import math

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy

from tests.helpers import fit
from torch_nc import KroneckerCubic
from torch_nc.steps import large_head

WIDTH = 400
USUAL = 0.6 / math.sqrt(WIDTH)


def size(weights):
    return weights.square().mean().sqrt().item()


def new(*shape, size=0.2):
    return size * torch.randn(shape)


def trained(rows, columns, size=0.2):
    return size * torch.randn(rows, 2) @ torch.randn(2, columns) / math.sqrt(2)


def pushed(weights, direction, steps, body=trained, bias=True):
    """The first of `weights` and its state, where the loss favours one `direction` of its norm."""
    rest = [body(WIDTH, 16), body(16, 16), *[torch.zeros(len(weights[0]))] * bias]
    params = [w.clone().requires_grad_() for w in (*weights, *rest)]
    opt = KroneckerCubic(params)
    for _ in range(steps):
        for p in params:
            p.grad = 10 * torch.randn_like(p)
        params[0].grad.div_(10).sub_(params[0].detach(), alpha=direction / size(params[0]) / 10)
        opt.step()
    return params[0].detach(), opt.state[params[0]]


@pytest.mark.parametrize("classes", [1, 2, 10, 30])
def test_its_steps_are_set_by_the_usual_size(classes):
    torch.manual_seed(0)
    head = nn.init.uniform_(torch.empty(classes, WIDTH), -(classes**-0.5), classes**-0.5)
    assert pushed([head], 0, 1)[1]["least_size"] == pytest.approx(USUAL)


@pytest.mark.parametrize(
    "weights",
    [
        pytest.param(lambda: [nn.init.kaiming_normal_(new(10, WIDTH))], id="He's start"),
        pytest.param(lambda: [trained(10, WIDTH)], id="a trained head"),
        pytest.param(lambda: [new(10, WIDTH), trained(10, WIDTH)], id="an orthogonal layer"),
        pytest.param(lambda: [new(10, WIDTH, size=1.0)], id="a table as it was drawn"),
        pytest.param(lambda: [new(2 * WIDTH, WIDTH)], id="a vocabulary"),
        pytest.param(lambda: [new(1, 5, WIDTH)], id="positions"),
        pytest.param(lambda: [new(4, 128, size=0.3)], id="too small to judge"),
        pytest.param(lambda: [new(WIDTH, size=1.0)], id="a vector"),
    ],
)
def test_the_rest_of_a_trained_model_is_spared(weights, monkeypatch):
    def end():
        torch.manual_seed(0)
        return pushed(weights(), -1, 32)[0]

    found = end()
    monkeypatch.setattr(large_head, "OVERSIZE", math.inf)
    monkeypatch.setattr(large_head, "NEAR", math.inf)
    assert torch.equal(found, end())


@pytest.mark.parametrize("bias", [True, False])
def test_a_bias_tells_a_narrow_head_from_points(bias):
    torch.manual_seed(0)
    head = new(2, WIDTH, size=0.5)
    gain = pushed([head], 0, 1, body=new, bias=bias)[1]["least_gain"]
    assert gain == pytest.approx(1.0 if bias else 0.25 / size(head))


@pytest.mark.parametrize("classes", [2, 3, 10])
def test_a_linear_probe_forgets_it(classes):
    torch.manual_seed(0)
    causes = torch.randn(5000, 16)
    x = (causes @ torch.randn(16, WIDTH) / 4 + torch.randn(5000, WIDTH) / 2).relu()
    labels = (causes @ torch.randn(16, classes) + torch.randn(5000, classes)).argmax(1)
    batches = torch.randint(4000, (200, 32))

    def loss(bound):
        probe = nn.Linear(WIDTH, classes)
        nn.init.uniform_(probe.weight, -bound, bound)
        fit(probe, cross_entropy, x, labels, batches)
        return cross_entropy(probe(x[4000:]), labels[4000:]).item()

    assert loss(classes**-0.5) < 1.2 * loss(WIDTH**-0.5)


def test_a_new_model_keeps_the_steps_of_its_start():
    torch.manual_seed(0)
    head = new(10, WIDTH)
    assert pushed([head], 0, 1, body=new)[1]["least_size"] == pytest.approx(size(head))


def test_it_contracts_until_it_is_near_the_usual_size():
    torch.manual_seed(0)
    assert 0.75 * USUAL < size(pushed([new(10, WIDTH)], -1, 128)[0]) < 1.5 * USUAL


def test_it_stays_if_the_loss_needs_it():
    torch.manual_seed(0)
    head = new(10, WIDTH)
    assert size(pushed([head], 1, 64)[0]) >= size(head)


@pytest.mark.parametrize("seed", range(3))
def test_fine_tuning_under_it_ends_lower(seed, monkeypatch):
    torch.manual_seed(seed)
    x, mixing = torch.randn(6000, 32), torch.randn(32, 6) / 4
    old, labels = (((x @ mixing).tanh() @ torch.randn(6, 10)).argmax(1) for _ in range(2))
    body = nn.Sequential(nn.Linear(32, 64), nn.ReLU(), nn.Linear(64, WIDTH), nn.LayerNorm(WIDTH))
    source = nn.Sequential(body, nn.ReLU(), nn.Linear(WIDTH, 10))
    fit(source, cross_entropy, x, old, torch.randint(4000, (200, 64)))
    nn.init.uniform_(source[-1].weight, -(10**-0.5), 10**-0.5)
    batches = torch.randint(4000, (100, 16))

    def loss():
        model = copy.deepcopy(source)
        fit(model, cross_entropy, x, labels, batches)
        return cross_entropy(model(x[4000:]), labels[4000:]).item()

    contracted = loss()
    monkeypatch.setattr(large_head, "OVERSIZE", math.inf)
    assert contracted < 0.9 * loss()
