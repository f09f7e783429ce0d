"""When KroneckerCubic's reviews come, and loops that have a period of their own."""

from collections import Counter
from itertools import pairwise
from statistics import geometric_mean

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss

from examples.models import mlp
from tests.helpers import fit
from torch_nc import KroneckerCubic
from torch_nc.core.minibatch import schedule


@pytest.mark.parametrize("period", [*range(2, 21), 24, 32, 64])
@pytest.mark.parametrize(
    "due", [schedule.reviews, schedule.learns, schedule.learns_thin, schedule.slow_steps]
)
def test_every_turn_of_a_loop_gets_its_share(due, period):
    turns = Counter(step % period for step in range(1, 40_000) if due(step))
    assert len(turns) == period
    assert max(turns.values()) < 2 * min(turns.values())


@pytest.mark.parametrize(("first", "last", "gap"), [(4, 32, 4), (33, 269, 4), (541, 5000, 16)])
def test_a_review_comes_at_most_one_step_late(first, last, gap):
    steps = [step for step in range(first, last + 1) if schedule.reviews(step)]
    assert {b - a for a, b in pairwise(steps)} == ({gap} if last == 32 else {gap, gap + 1})


@given(st.integers(1, 3000) | st.integers(1, 10**9))
def test_all_that_needs_a_review_falls_on_one(start):
    for step in range(start, start + 40):
        assert schedule.reviews(step) >= schedule.learns(step) >= schedule.observes_excess(step)
        assert schedule.reviews(step) or not schedule.slow_steps(step)
        assert schedule.observes_excess(step + 1) or not schedule.contracted_steps(step)


def test_the_roots_are_renewed_twice_for_each_doubling_of_the_step():
    p = torch.randn(3, 3, requires_grad=True)
    opt, root, renewals = KroneckerCubic([p]), torch.zeros(()), []
    for step in range(1, 1100):
        p.grad = torch.randn_like(p)
        opt.step()
        if not torch.equal(root, root := opt.state[p]["left_root"].clone()):
            renewals.append(step)
    assert renewals == [1, 4, 8, 12, 16, 24, 32, 49, 66, 100, 134, 202, 270, 405, 541, 812, 1083]


def test_two_factors_that_take_turns_are_both_learnt():
    torch.manual_seed(0)
    truth = torch.randn(60, 4) @ torch.randn(4, 50)
    left, right = (nn.Parameter(0.1 * torch.randn(shape)) for shape in [(60, 6), (6, 50)])
    opt = KroneckerCubic([left, right])
    for step in range(300):
        opt.zero_grad()
        product = left.detach() @ right if step % 2 else left @ right.detach()
        errors = product - truth - 0.3 * torch.randn_like(truth)
        (errors * (torch.rand_like(truth) < 0.2)).square().mean().backward()
        opt.step()
    opt.eval()
    assert mse_loss(left @ right, truth) < 0.01


@pytest.mark.parametrize("period", [4, 8])
def test_classes_that_take_turns_are_learnt_as_well_as_in_a_shuffled_order(period):
    def loss(seed, shuffled):
        torch.manual_seed(seed)
        x, model = torch.randn(20_000, 16), mlp([16, 48, 48, 8], nn.ReLU)
        y = (x @ torch.randn(16, 8)).argmax(1)
        sources = [(y[:16_000] % period == k).nonzero()[:, 0] for k in range(period)]
        rounds = [
            torch.randperm(period) if shuffled else range(period) for _ in range(400 // period)
        ]
        turns = [sources[k] for order in rounds for k in order]
        fit(model, cross_entropy, x, y, [rows[torch.randint(len(rows), (64,))] for rows in turns])
        return cross_entropy(model(x[16_000:]), y[16_000:]).item()

    assert geometric_mean(loss(seed, False) / loss(seed, True) for seed in range(2)) < 1.1
