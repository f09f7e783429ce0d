import copy
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

from examples.models import mlp
from tests.helpers import same
from torch_nc import KroneckerCubic
from torch_nc.steps import restart

SHAPES = (20, 30), (20,), (10, 20), (10,)


def pull(opt, steps, centre=0.0, unit=1.0):
    """On the noisy gradients of a bowl."""
    for _ in range(steps):
        for p in opt.param_groups[0]["params"]:
            p.grad = unit * (p.detach() - centre + 0.1 * torch.randn_like(p))
        opt.step()


def entries(opt, name):
    return [entry[name].item() for entry in opt.state.values()]


def age(opt):
    return next(iter(opt.state.values()))["step"] - max(entries(opt, "forgotten"))


@pytest.fixture(scope="module")
def old():
    torch.manual_seed(0)
    opt = KroneckerCubic([nn.Parameter(0.1 * torch.randn(s, dtype=torch.float64)) for s in SHAPES])
    pull(opt, 1200)
    return opt


@pytest.fixture
def opt(old):
    torch.manual_seed(1)
    return copy.deepcopy(old)


def restarted(opt, centre=1.0, unit=1.0):
    for _ in range(80):
        pull(opt, 1, centre, unit)
        if age(opt) == 256:
            return True
    return False


def test_a_run_whose_problem_stays_forgets_nothing(opt):
    assert age(opt) == 1200
    assert entries(opt, "relief") == pytest.approx([1] * 4)


def test_after_a_restart_the_steps_decay_as_they_did_from_step_256(opt, monkeypatch):
    assert restarted(opt)
    forgotten = entries(opt, "forgotten")[0]
    monkeypatch.setattr(restart, "JUMP", math.inf)
    for steps in (0, 100, 400):
        pull(opt, steps, 1.0)
        relief = math.sqrt((40 + age(opt) + forgotten) / (40 + age(opt)))
        assert entries(opt, "relief") == pytest.approx([relief] * 4, rel=0.05)
        assert entries(opt, "annealing") == pytest.approx([math.sqrt(256 / age(opt))] * 4, rel=0.05)


def test_after_a_restart_the_average_goes_by_the_age(opt):
    assert restarted(opt)
    before = {p: entry["average"].clone() for p, entry in opt.state.items()}
    pull(opt, 1, 1.0)
    for p, entry in opt.state.items():
        assert_close(entry["average"], before[p].lerp(p, 9 / (257 + 8)))


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_unit_of_the_loss_does_not_matter(unit):
    def run(unit):
        torch.manual_seed(0)
        opt = KroneckerCubic([nn.Parameter(0.1 * torch.randn(s).double()) for s in SHAPES])
        pull(opt, 600, unit=unit)
        assert restarted(opt, unit=unit)
        return entries(opt, "forgotten")

    assert run(unit) == run(1.0)


def test_spikes_are_no_change(opt):
    for _ in range(10):
        pull(opt, 1, centre=1000.0)
        pull(opt, 36)
    assert age(opt) == 1570


def test_nor_is_a_jump_in_the_unit_of_the_loss_while_the_steps_are_long_enough(opt):
    opt.param_groups[0]["lr"] = 30.0
    pull(opt, 40)
    assert not restarted(opt, centre=0.0, unit=1000.0)


def test_nor_is_a_jump_that_comes_with_a_warm_restart_of_the_users(opt):
    for lr in (0.0, 1.0):
        opt.param_groups[0]["lr"] = lr
        pull(opt, 20)
    twin = copy.deepcopy(opt)
    pull(twin, 1000)
    assert not restarted(opt, centre=0.5)
    assert restarted(twin, centre=0.5)


def test_a_rate_that_keeps_rising_from_zero_leaves_the_usual_signal_finite():
    usual, zero, one = torch.tensor([1.0, 0.0, 1.0])
    for _ in range(100):
        usual = restart.usual_signals(usual * restart.allowance(zero, one), one, one / 100)
        assert usual.isfinite()


def test_skipped_steps_change_nothing(opt):
    before = [entries(opt, name) for name in ("usual_signal", "forgotten")]
    pull(opt, 40, centre=math.nan)
    assert [entries(opt, name) for name in ("usual_signal", "forgotten")] == before


def test_a_parameter_that_rested_through_a_restart_follows_it(opt):
    first, *others = opt.param_groups[0]["params"]
    first.grad = None
    for _ in range(80):
        for p in others:
            p.grad = p.detach() - 1
        opt.step()
    assert entries(opt, "forgotten")[0] == 0 < entries(opt, "forgotten")[1]
    pull(opt, 20, 1.0)
    assert len(set(entries(opt, "forgotten"))) == 1


def test_a_restarted_run_resumes_bit_for_bit(opt):
    assert restarted(opt)
    resumed = KroneckerCubic(copy.deepcopy(opt.param_groups[0]["params"]))
    resumed.load_state_dict(opt.state_dict())
    for each in (opt, resumed):
        torch.manual_seed(2)
        pull(each, 40, 1.0)
    assert same(resumed.state_dict(), opt.state_dict())


def test_a_state_of_format_13_first_learns_what_is_usual(opt):
    saved = opt.state_dict()
    for entry in saved["state"].values():
        del entry["usual_signal"], entry["forgotten"]
        entry["gain"].fill_(4.0)
    opt.load_state_dict(saved)
    assert not restarted(opt, centre=0.0)
    assert restarted(opt)


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.floats(0.1, 10), st.floats(1, 10), st.integers(1, 50))
def test_it_takes_both_a_jump_and_a_gain(jump, gain, count):
    ones = torch.ones(count, dtype=torch.float64)
    due = restart.is_due(3 * jump * ones, 3 * ones, gain * ones, ones)
    least = 1.5 + 1 / count
    if abs(jump - least) > 1e-9 and abs(gain - 1.15) > 1e-9:
        assert due == (jump > least and gain > 1.15)


@pytest.mark.slow
def test_a_long_noisy_fit_of_one_number_keeps_its_average():
    torch.manual_seed(0)
    opt = KroneckerCubic([p := nn.Parameter(torch.ones(1, 1))])
    for noise in torch.randn(12_000) * torch.randn(12_000):
        p.grad = p.detach() + noise
        opt.step()
    assert age(opt) == 12_000


CHANGES = {
    "new targets": lambda model, x, y, late: model(x) - (y if late else -y),
    "new inputs": lambda model, x, y, late: model(x if late else x.flip(1)) - y,
    "a new loss term": lambda model, x, y, late: (model(x) - y)[:, : 4 if late else 2],
    "a wider domain": lambda model, x, y, late: (model(x) - y)[x.norm(dim=1) < 1.5 + 9 * late],
}


@pytest.mark.slow
@pytest.mark.parametrize("change", CHANGES)
def test_the_averaged_weights_fit_the_problem_as_it_is_now(change, monkeypatch):
    def loss():
        torch.manual_seed(0)
        model = mlp([4, 32, 32, 4], nn.Tanh)
        opt = KroneckerCubic(model.parameters())
        for step in range(2000):
            opt.zero_grad()
            x = torch.randn(64, 4)
            CHANGES[change](model, x, (1.5 * x).sin(), step > 1700).square().mean().backward()
            opt.step()
        opt.eval()
        x = torch.randn(4000, 4)
        return nn.functional.mse_loss(model(x), (1.5 * x).sin()).item()

    found = loss()
    monkeypatch.setattr(restart, "JUMP", math.inf)
    assert found < loss() / 3
