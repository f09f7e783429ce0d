"""KroneckerCubic on a model of which each batch reaches other parts."""

import copy

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn.functional import mse_loss
from torch.testing import assert_close

from examples.models import mlp
from tests.helpers import descend, flat, same
from torch_nc import KroneckerCubic
from torch_nc.core.minibatch import packing


class Branches(nn.Module):
    """Step k skips one of three blocks and uses one of two heads."""

    def __init__(self, dtype=torch.float64):
        super().__init__()
        torch.manual_seed(0)
        self.stem = nn.Linear(4, 8)
        self.blocks = nn.ModuleList(mlp([8, 12, 8], nn.Tanh) for _ in range(3))
        self.heads = nn.ModuleList(nn.Linear(8, 1) for _ in range(2))
        self.to(dtype)
        self.x = torch.randn(5, 32, 4, dtype=dtype)

    def loss(self, step):
        x = self.x[step % 5]
        hidden = self.stem(x)
        for k, block in enumerate(self.blocks):
            hidden = hidden if k == step % 3 else hidden + block(hidden)
        return mse_loss(self.heads[step % 2](hidden), x[:, :1].sin() * x[:, 1:2])

    def run(self, opt, steps, closure=False):
        for step in steps:
            if closure:
                opt.step(lambda step=step: self.loss(step))
            else:
                descend(opt, lambda step=step: self.loss(step), 1)
        return flat(self.parameters())


@pytest.fixture
def built(monkeypatch):
    """The number of parameters in each pack that is made."""
    sizes, make = [], packing.Pack

    def counted(params, *others):
        sizes.append(len(params))
        return make(params, *others)

    monkeypatch.setattr(packing, "Pack", counted)
    return sizes


@pytest.mark.parametrize("closure", [False, True])
def test_parts_that_drop_in_and_out_share_one_pack_for_good(closure, built):
    model = Branches()
    opt = KroneckerCubic(model.parameters())
    model.run(opt, range(40), closure)
    assert built == [12, 6, 18]
    assert {entry["step"] for entry in opt.state.values()} == {40}


def test_a_late_head_keeps_its_own_count_and_its_pack(built):
    model = Branches()
    opt = KroneckerCubic(model.parameters())
    model.run(opt, range(0, 80, 2))
    built.clear()
    model.run(opt, range(1, 11))
    assert built == [2]
    assert [opt.state[head.bias]["step"] for head in model.heads] == [50, 10]


def test_many_entries_do_not_rest_beside_few(built):
    large, small = (nn.Parameter(torch.randn(size)) for size in (2**19, 8))
    opt = KroneckerCubic([large, small])
    descend(opt, lambda: large.sum() + small.sum(), 2)
    descend(opt, small.sum, 2)
    assert built == [2, 1]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weight_decay": 0.1, "bounds": (-0.4, 0.4)},
        {"weight_decay": 0.1, "decoupled_weight_decay": True, "max_factor_size": 0},
    ],
)
def test_those_that_rest_change_no_step_of_the_others(options, monkeypatch):
    def run():
        model = Branches()
        opt = KroneckerCubic(model.parameters(), **options)
        return model.run(opt, range(64)), opt.last_step.grad_norm, opt.last_step.step_norm

    # The steps use the averages, which are renewed less often outside a pack.
    monkeypatch.setattr("torch_nc.steps.averaging.newest", lambda step: 0.0)
    found = run()
    monkeypatch.setattr(packing, "FREE_ENTRIES", -1e9)
    assert_close(found, run(), rtol=1e-6, atol=1e-6)


@settings(max_examples=15)
@given(st.integers(2, 90), st.sampled_from([torch.float64, torch.bfloat16]))
def test_without_a_gradient_only_the_count_and_the_average_change(steps, dtype):
    model = Branches(dtype)
    opt = KroneckerCubic(model.parameters(), weight_decay=0.1)
    model.run(opt, range(steps))
    idle = [*model.blocks[steps % 3].parameters(), *model.heads[1 - steps % 2].parameters()]
    weights, states = flat(idle), [copy.deepcopy(opt.state[p]) for p in idle]
    model.run(opt, [steps])
    assert torch.equal(flat(idle), weights)
    for p, old in zip(idle, states, strict=True):
        average = old["average"].lerp(p.to(old["average"]), 9 / (steps + 9))
        assert_close(opt.state[p]["average"], average)
        assert same(opt.state[p], old | {"step": steps + 1, "average": opt.state[p]["average"]})


@pytest.mark.parametrize("saved_at", [1, 2, 7, 44])
def test_a_run_resumes_bit_for_bit(saved_at):
    model = Branches()
    opt = KroneckerCubic(model.parameters())
    model.run(opt, range(saved_at))
    twin = copy.deepcopy(model)
    resumed = KroneckerCubic(twin.parameters())
    resumed.load_state_dict(opt.state_dict())
    assert torch.equal(twin.run(resumed, range(saved_at, 90)), model.run(opt, range(saved_at, 90)))


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_the_average_of_a_frozen_layer_comes_to_its_weights(dtype):
    model = Branches(dtype)
    opt, weight = KroneckerCubic(model.parameters()), model.stem.weight
    model.run(opt, range(40))
    gap = (opt.state[weight]["average"] - weight).norm()
    model.stem.requires_grad_(False)
    model.run(opt, range(40, 60))
    left = torch.tensor([1 - 9 / (step + 8) for step in range(41, 61)]).prod()
    assert 0.6 * left < (opt.state[weight]["average"] - weight).norm() / gap < 1.6 * left


def test_bounds_follow_a_model_to_another_dtype():
    model = nn.Linear(3, 2)
    opt = KroneckerCubic(model.parameters(), bounds=(-0.1, 0.1))
    descend(opt, model.bias.sum, 1)
    descend(opt, model.double().bias.sum, 40)
    assert model.bias.tolist() == [-0.1, -0.1]


def test_a_lazy_layer_that_has_not_run_yet_is_left_alone():
    model = nn.ModuleList([nn.Linear(3, 2), nn.LazyLinear(2)])
    opt = KroneckerCubic(model.parameters())
    descend(opt, model[0].bias.sum, 2)
    assert set(opt.state) == {model[0].bias}


def test_a_failed_closure_leaves_a_frozen_average_as_it_was():
    model = Branches()
    opt = KroneckerCubic(model.parameters())
    model.run(opt, range(10))
    model.stem.requires_grad_(False)
    model.run(opt, [10])
    before, losses = opt.state_dict()["state"], [lambda: model.loss(11)]
    with pytest.raises(IndexError):
        opt.step(lambda: losses.pop()())
    assert same(opt.state_dict()["state"], before)


def test_a_count_without_an_average_as_in_the_first_formats_is_kept():
    old = nn.Parameter(torch.randn(3))
    opt = KroneckerCubic([old])
    opt.state[old]["step"] = 500
    descend(opt, old.sum, 2)
    assert opt.state[old]["step"] == 502
