"""The widths of the dense factors."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_nc.solvers.blocks import factor_widths


@given(st.integers(1, 10**5), st.integers(1, 10**5), st.integers(0, 2048))
@settings(deadline=None, derandomize=True)
def test_factors_are_a_bounded_multiple_of_their_matrix(rows, columns, limit):
    left, right = factor_widths(rows, columns, limit)
    assert rows % left == 0
    assert max(left, right) <= max(limit, 1)
    assert max(left * rows, right * columns) <= max(256**2, rows * columns)


@given(st.integers(2, 256), st.integers(4, 10**4), st.integers(16, 10**4), st.integers(0, 2048))
@settings(deadline=None, derandomize=True)
def test_no_block_of_a_stack_reaches_into_the_next_slice(slices, height, columns, limit):
    left, right = factor_widths(slices * height, columns, limit, slices)
    assert height % left == 0
    assert max(left * slices * height, right * columns) <= max(256**2, slices * height * columns)


@given(st.integers(64, 10**5), st.integers(32, 10**5))
@settings(deadline=None, derandomize=True)
def test_inputs_of_any_number_get_wide_blocks(rows, columns):
    assert factor_widths(rows, columns, 1024)[1] >= 32


@pytest.mark.parametrize(
    ("shape", "widths"),
    [
        pytest.param((128, 100), (128, 100), id="small"),
        pytest.param((512, 784), (64, 56), id="wide"),
        pytest.param((3072, 768), (64, 64), id="expansion"),
        pytest.param((50_000, 512), (1, 64), id="vocabulary"),
        pytest.param((784, 400), (1, 80), id="pixels"),
        pytest.param((10, 512), (10, 64), id="head"),
        pytest.param((1, 131), (1, 131), id="prime"),
        pytest.param((64, 1433), (64, 63), id="padded"),
        pytest.param((2, 100_003), (2, 1), id="long prime"),
        pytest.param((1, 4096), (1, 16), id="longest with blocks"),
        pytest.param((10, 9216), (10, 1), id="head on feature maps"),
    ],
)
def test_the_widths_of_usual_layers(shape, widths):
    assert factor_widths(*shape, 1024) == widths
