import copy
import math
from statistics import geometric_mean

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

from examples.models import mlp
from tests.helpers import fit
from tests.steps.test_extrapolation import advance, next_step, trained
from torch_nc.steps import annealing, extrapolation


def factors(rates, interval=8):
    """By step, after reviews that find these `rates`."""
    found, factor = {}, torch.ones((), dtype=torch.float64)
    rates = torch.tensor([0.0, *rates], dtype=torch.float64)
    for k in range(1, len(rates)):
        age = rates.new_tensor(k * interval)
        factor = annealing.renewed(factor, rates[k - 1], rates[k], age, interval)
        found[k * interval] = factor.item()
    return found


@pytest.mark.parametrize("rate", [0.01, 1.0, 3.0])
def test_at_any_constant_rate_it_falls_as_the_root_of_the_steps_to_a_quarter(rate):
    found = factors([rate] * 1000)
    assert [found[step] for step in (8, 256, 1024, 4096, 8000)] == pytest.approx(
        [1, 1, 0.5, 0.25, 0.25]
    )


@pytest.mark.parametrize("steps", [760, 1600, 8000, 40_000])
def test_with_a_linear_decay_the_deeper_of_the_two_falls_counts(steps):
    rates = {step: 1 - step / steps for step in range(8, steps, 8)}
    found = factors(rates.values())
    for step in range(256, steps - 80, 8):
        own = rates[256] * max(0.25, math.sqrt(256 / step))
        assert found[step] * rates[step] == pytest.approx(min(own, rates[step]))


def test_a_sudden_drop_of_the_rate_shortens_the_steps():
    found = factors([1.0] * 600 + [0.5] * 10)
    assert 0.5 * found[8 * 610] < 0.6 * found[8 * 600]


def test_a_long_warm_up_does_not_deepen_it():
    found = factors([k / 128 for k in range(1, 129)])
    assert found[1024] == pytest.approx(0.5)


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.lists(st.floats(0, 1e6), min_size=1, max_size=30), st.integers(1, 500))
def test_any_rates_leave_it_within_its_bounds(rates, interval):
    for step, factor in factors(rates, interval).items():
        assert (1 if step <= 256 else 0.25) <= factor <= 1


@pytest.mark.parametrize(("memory", "momentum", "length"), [(0.5, 0.5, 0.5), (-0.9, 1, 0.75)])
def test_shorter_steps_get_a_slow_momentum(memory, momentum, length, monkeypatch):
    def halved(opt):
        opt = copy.deepcopy(opt)
        (p,) = opt.state
        opt.state[p]["annealing"].fill_(0.5)
        return opt

    p, opt = trained(201, memory)
    way = p.detach() - opt.state[p]["average"]
    monkeypatch.setattr(annealing, "adapt", lambda *args, due: None)  # it would undo the halving
    monkeypatch.setattr(extrapolation, "MOST_LEAD", math.inf)
    step = next_step(halved(opt))
    monkeypatch.setattr(extrapolation, "MOMENTUM", 0.0)
    assert_close(step - next_step(halved(opt)), momentum * 0.85 * 8 * 9 / 210 * way)

    advance(opt, 1, memory)
    assert_close(next_step(halved(opt)), length * next_step(opt))


def test_a_state_without_it_goes_on_at_its_pace_and_then_anneals():
    p, opt = trained(600, 0.0)
    assert opt.state[p]["annealing"] == pytest.approx(math.sqrt(256 / 600), rel=0.05)
    saved = copy.deepcopy(opt.state_dict())
    del saved["state"][0]["annealing"]
    opt.load_state_dict(saved)
    advance(opt, 1, 0.0)
    assert opt.state[p]["annealing"] > 0.98
    advance(opt, 200, 0.0)
    assert opt.state[p]["annealing"] == pytest.approx(math.sqrt(600 / 800), rel=0.03)


@pytest.mark.slow
def test_without_a_schedule_a_fit_with_little_noise_ends_lower(monkeypatch):
    def loss(seed):
        torch.manual_seed(seed)
        x, model = 2 * torch.rand(6000, 2) - 1, mlp([2, 32, 32, 1], nn.Tanh)
        y = (3 * x).sin().prod(1, keepdim=True)
        fit(model, nn.functional.mse_loss, x, y, torch.randint(5000, (2000, 64)))
        return nn.functional.mse_loss(model(x[5000:]), y[5000:]).item()

    annealed = geometric_mean(map(loss, range(3)))
    monkeypatch.setattr(annealing, "LEAST", 1.0)
    assert annealed < 0.8 * geometric_mean(map(loss, range(3)))
