import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_nc.solvers.orthogonalisation import orthogonaliser


def rotation(size):
    return torch.linalg.qr(torch.randn(size, size, dtype=torch.float64)).Q


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(2, 12), st.integers(0, 9), st.integers(-20, 20), st.integers(0, 99))
def test_the_whitened_step_becomes_its_polar_factor(rows, extra, power, seed):
    torch.manual_seed(seed)
    columns, identity = rows + extra, torch.eye(rows, dtype=torch.float64)
    u, v = rotation(rows), rotation(columns)[:rows]
    values = torch.logspace(0, -0.85, rows, dtype=torch.float64) * 2.0**power
    # Halves of a preconditioner with a condition number of a million on either side.
    left, right = (rotation(n) * torch.logspace(0, 3, n).double() for n in (rows, columns))
    momentum = left.T.inverse() @ (u * values @ v) @ right.inverse()
    step = left @ left.T @ momentum @ right @ right.T
    factor = orthogonaliser((step @ momentum.T)[None], identity)[0]
    whitened = left.inverse() @ factor @ step @ right.T.inverse() / values.pow(4).sum().pow(0.25)
    assert torch.linalg.matrix_norm(whitened - u @ v, 2) < 0.07


@pytest.mark.parametrize("size", [0.0, 1e-30, 1.0])
def test_a_step_of_low_rank_or_none_keeps_its_direction(size):
    torch.manual_seed(0)
    step = size * torch.randn(1, 6, 1) @ torch.randn(1, 1, 9)
    factor = orthogonaliser(step @ step.mT, torch.eye(6))
    assert torch.linalg.eigvalsh(factor).min() > 0.9
    flattened = factor @ step / (size or 1)
    assert torch.linalg.matrix_rank(flattened, rtol=1e-4) == (size > 0)
