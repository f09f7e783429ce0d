"""The roots of the dense factors."""

import scipy.linalg
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from torch_nc.solvers.whitening import damped, inverse_root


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
