"""A large model starts with shorter steps, and earns longer ones while they lead downhill."""

import copy
import math

import pytest
import torch
from torch import nn
from torch.nn.functional import mse_loss

from benchmarks.training.networks import SineNetwork
from tests.helpers import fit, same
from torch_nc import KroneckerCubic
from torch_nc.steps import annealing

LARGE = 256, 512


def layers(*shapes):
    torch.manual_seed(0)
    return [torch.randn(shape).mul(0.04).requires_grad_() for shape in shapes]


def downhill(opt, p):
    return torch.ones_like(p)


def uphill(opt, p):
    """Along the way from the average to the weights, once there is one."""
    way = p.detach() - opt.state[p].get("average", p.detach())
    return way / way.norm() if way.any() else torch.ones_like(p) / p.numel() ** 0.5


def advance(opt, gradient, rates):
    """Return each tensor's factor after steps at these `rates`."""
    (group,) = opt.param_groups
    for group["lr"] in rates:
        for p in group["params"]:
            p.grad = gradient(opt, p)
        opt.step()
    return [opt.state[p]["annealing"].item() for p in group["params"]]


@pytest.mark.parametrize(
    ("shapes", "factor"),
    [
        ([(128, 256), (128,)], 1),
        ([(256, 256), (256,)], 1 / 2),
        ([(128, 256), (64, 64, 2, 2), (256, 192)], 1 / 3),
        ([(512, 1024)], 1 / 4),
        ([(128, 256), (100_000, 2), (1, 2, 256, 256), (100_000,)], 1),
        ([(16, 768), (768, 16)] * 6, 1),
    ],
)
def test_a_matrix_starts_slower_by_the_count_of_the_layers_weights(shapes, factor, monkeypatch):
    def first_step():
        params = layers(*shapes)
        advance(KroneckerCubic(params), downhill, [1.0])
        return [(p - q).norm().item() for p, q in zip(params, layers(*shapes), strict=True)]

    found = first_step()
    monkeypatch.setattr(annealing, "FEW_WEIGHTS", math.inf)
    factors = torch.tensor([factor if len(shape) > 1 else 1.0 for shape in shapes])
    assert found == pytest.approx((factors * torch.tensor(first_step())).tolist(), rel=1e-3)


def test_a_table_does_not_count():
    def gradient(opt, p):
        return (torch.arange(len(p)) < 128)[:, None] * torch.randn_like(p)

    assert advance(KroneckerCubic(layers((1001, 64), (128, 256))), gradient, [1.0]) == [1, 1]


def test_trained_weights_neither_count_nor_are_annealed():
    left, right, *new = layers((384, 4), (4, 384), (256, 256), (128, 64), (64, 128))
    trained = (10 * left @ right).detach().requires_grad_()
    found = advance(KroneckerCubic([trained, *new]), uphill, [1.0] * 32)
    assert found == pytest.approx([1, 0.4, 0.4, 0.4])


def test_each_early_review_raises_it_downhill_and_lowers_it_uphill():
    opt = KroneckerCubic(layers(LARGE))
    found = [advance(opt, way, [1.0] * 4)[0] for way in [downhill] * 4 + [uphill] * 4]
    assert found == pytest.approx([3 / 8, 9 / 16, 27 / 32, 1, 2 / 3, 4 / 9, 8 / 27, 1 / 4])


@pytest.mark.parametrize(("warm_up", "factor"), [(1, 1), (32, 1), (100, 0.25)])
def test_later_reviews_count_only_while_the_rate_rises(warm_up, factor):
    rates = [min(1.0, step / warm_up) for step in range(1, 121)]
    opt = KroneckerCubic(layers(LARGE))
    assert advance(opt, downhill, rates[:32]) == [1]
    assert advance(opt, uphill, rates[32:]) == pytest.approx([factor])


@pytest.mark.parametrize(("step", "factor"), [(264, 0.5), (1024, 0.5), (1600, 0.4)])
def test_it_stays_until_the_late_annealing_is_deeper(step, factor):
    found, rate = torch.tensor(0.5), torch.ones(())
    for review in range(264, step + 1, 8):
        found = annealing.renewed(found, rate, rate, rate.new_tensor(review), 8)
    assert found.item() == pytest.approx(factor)


def test_a_first_gradient_that_overflows_does_not_skip_it():
    opt = KroneckerCubic(layers(LARGE))
    advance(opt, lambda opt, p: torch.full_like(p, math.inf), [1.0])
    assert advance(opt, downhill, [1.0] * 3) == pytest.approx([3 / 8])


def test_a_run_that_is_resumed_during_the_warm_up_goes_on_alike():
    rates, params = [step / 80 for step in range(1, 81)], layers((256, 256))
    opt = KroneckerCubic(params)
    advance(opt, downhill, rates[:40])
    resumed = KroneckerCubic(twins := copy.deepcopy(params))
    resumed.load_state_dict(copy.deepcopy(opt.state_dict()))
    assert advance(opt, uphill, rates[40:]) == advance(resumed, uphill, rates[40:]) == [0.5]
    assert same(params, twins)


class PostNorm(nn.Module):
    """A deep transformer with its normalisations after the residual sums."""

    def __init__(self):
        super().__init__()
        self.tokens, self.head = nn.Linear(1, 96), nn.Linear(96, 1)
        self.positions = nn.Parameter(0.3 * torch.randn(2, 96))
        blocks = (nn.TransformerEncoderLayer(96, 4, 192, 0.0, batch_first=True) for _ in range(8))
        self.blocks = nn.Sequential(*blocks)

    def forward(self, x):
        return self.head(self.blocks(self.tokens(x[..., None]) + self.positions).mean(1))


def sines():
    return SineNetwork([2, *[256] * 5, 1])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("build", "batch", "most"), [(PostNorm, 32, 0.01), (sines, 256, 0.005)])
def test_a_wide_and_deep_network_does_not_collapse(build, batch, most, seed):
    torch.manual_seed(seed)
    x, model = 2 * torch.rand(20_000, 2) - 1, build()
    y = (3 * x[:, :1]).sin() * (2 * x[:, 1:]).cos()
    fit(model, mse_loss, x, y, torch.randint(19_000, (150, batch)))
    assert mse_loss(model(x[19_000:]), y[19_000:]) < most * y.var()
