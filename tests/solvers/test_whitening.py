"""The roots of the dense factors."""

import pytest
import scipy.linalg
import scipy.stats
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from torch_nc.solvers.whitening import damped, inverse_root, lift_rare_units, pool_sparse_units


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(2, 12), st.integers(1, 30), st.floats(0, 4))
def test_the_root_is_accurate_in_float32_for_any_rank_and_units(width, count, decades):
    torch.manual_seed(0)
    samples = torch.randn(count, width).double() * torch.logspace(-decades, decades, width)
    moments = samples.T @ samples
    diagonal = moments.diagonal()
    matrix = (moments + (0.02 * diagonal + 1e-6 * diagonal.mean()).diag()) / diagonal.mean()
    scales = matrix.diagonal().outer(matrix.diagonal()).sqrt()
    expected = scipy.linalg.fractional_matrix_power((matrix / scales).cpu().numpy(), -0.5).real
    found = inverse_root(damped(moments.float()[None, None])[0])[0] * scales.sqrt()
    assert_close(found, torch.tensor(expected), atol=2e-3, rtol=0)


def test_rare_units_are_lifted_towards_the_usual_moment_and_steady_small_ones_are_not():
    squares = torch.tensor([1e6, 1.0, 1e-6, 1e-9, 1e-9], dtype=torch.float64)
    steadiness = torch.tensor([0.8, 0.8, 0.8, 0.3, 0.0], dtype=torch.float64)
    matrices = (squares.diag() + 1e-12 * (1 - torch.eye(5)))[None, None]
    before = matrices.clone()
    lift_rare_units(matrices, steadiness[None, None])
    usual = 1e-9 ** (0.3 / 2.7)
    expected = torch.tensor([1e6, 1.0, 1e-6, 2**8 * 1e-9, 0.3 * usual], dtype=torch.float64)
    assert_close(matrices[0, 0].diagonal(), expected, rtol=0.02, atol=0)
    assert torch.equal(matrices.triu(1), before.triu(1))


@pytest.mark.parametrize("samples", [1, 2, 4, 64])
def test_units_are_pooled_as_they_fall_short_of_a_gaussian_steadiness(samples):
    gaussian = scipy.stats.chi2(samples, scale=1 / samples).expect(lambda share: min(share, 1))
    squares = torch.tensor([1e6, 1e-6, 4.0, 1e-8], dtype=torch.float64)
    steadiness = gaussian * torch.tensor([1.0, 0.7, 0.325, 0.0], dtype=torch.float64)
    matrices = squares.diag()[None, None]
    pool_sparse_units(matrices, steadiness[None, None], samples)
    pool = (0.5 * 2 / 1.5) ** 2
    expected = squares + torch.tensor([0, 0, 0.5, 1]) * 3 * pool
    assert_close(matrices[0, 0], expected.diag(), rtol=0.07, atol=0)
