"""Products with blocks of columns, against dense block-diagonal matrices."""

from unittest.mock import patch

import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from torch_nc.solvers import column_blocks


@given(st.integers(1, 5), st.integers(0, 3), st.integers(1, 4), st.integers(0, 13), st.booleans())
@settings(deadline=None, derandomize=True)
def test_products_are_those_of_block_diagonal_matrices(count, rows, width, more, large):
    torch.manual_seed(0)
    columns = width + more
    first, second = torch.randn(2, count, rows, columns, dtype=torch.float64)
    stacks, blocks = [first.clone(), second.clone(), 0 * first], -(-columns // width)
    factor = torch.randn(count * blocks, width, width, dtype=torch.float64)
    with patch.object(column_blocks, "LARGE", 0 if large else 10**6):
        products = column_blocks.ColumnBlocks(stacks, width)
    gram = products.gram(0, 1)
    products.multiply(0, factor, 1, 2)
    assert torch.equal(stacks[0], first)
    inside = torch.block_diag(*torch.ones(blocks, width, width))
    for k in range(count):
        dense, found = (torch.block_diag(*batch.chunk(count)[k]) for batch in (factor, gram))
        assert_close(stacks[1][k], first[k] @ dense[:columns, :columns])
        whole = torch.nn.functional.pad(first[k].T @ second[k], (0, -columns % width) * 2)
        assert_close(found, whole * inside)
