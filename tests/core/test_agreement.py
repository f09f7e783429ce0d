"""The agreement compares a momentum with a gradient, whatever the roots that whiten both."""

import math
from statistics import median

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_nc import KroneckerCubic


def agreements(shape, scales):
    """After each step on independent noise of these `scales`."""
    torch.manual_seed(0)
    p = torch.randn(shape).mul(0.05).requires_grad_()
    opt, found = KroneckerCubic([p]), []
    for scale in scales:
        p.grad = scale * torch.randn(shape)
        opt.step()
        found.append(opt.state[p]["agreement"].item())
    return found


def in_noise(step):
    """The root of the sum of the squared weights in Nesterov's momentum."""
    betas = [0.9 - 0.4 / (1 + t / 24) for t in range(1, step + 1)]
    weights = [(1 - beta) * math.prod(betas[t + 1 :]) * betas[-1] for t, beta in enumerate(betas)]
    weights[-1] += 1 - betas[-1]
    return math.hypot(*weights)


@pytest.mark.parametrize("shape", [(64, 64), (100, 40), (32, 16, 3, 3), (2000,)])
def test_in_the_first_steps_noise_passes_for_noise(shape):
    found, reviews = agreements(shape, [1.0] * 32), range(8, 33, 4)
    expected = [in_noise(step) for step in reviews]
    assert [found[step - 1] for step in reviews] == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("shape", [(64, 64), (300, 8), (1, 64)])
@pytest.mark.parametrize("silent", [6, 20, 40, 100, 300])
def test_a_matrix_whose_first_gradients_are_zero_does_not_crawl_later(shape, silent):
    found = agreements(shape, [0.0] * silent + [1.0] * 250)[silent:]
    assert min(found) > 0.15
    assert median(found[-100:]) == pytest.approx(in_noise(silent + 200), rel=0.2)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from([0.0, 1e-40, 1e-22, 1e-10, 1.0, 1e12]), min_size=6, max_size=6))
def test_it_stays_within_its_bounds_through_any_spells_of_gradients(spells):
    found = agreements((8, 12), [scale for scale in spells for _ in range(12)])
    assert all(0 < agreement <= 1 for agreement in found)
