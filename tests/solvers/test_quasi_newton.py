import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_nc.solvers.dense_inverse import DenseInverse
from torch_nc.solvers.limited_memory import LimitedMemory
from torch_nc.solvers.quasi_newton import WARM_UP, QuasiNewton

SIZE = 7
EYE = torch.eye(SIZE, dtype=torch.float64)


def pairs(count, seed):
    generator = torch.Generator().manual_seed(seed)
    steps = torch.randn(count, SIZE, generator=generator).double()
    return steps, steps * (0.5 + torch.rand(count, SIZE, generator=generator))


def bfgs(inverse, steps, changes):
    for s, y in zip(steps, changes, strict=True):
        left = EYE - s.outer(y) / (s @ y)
        inverse = left @ inverse @ left.T + s.outer(s) / (s @ y)
    return inverse


def dense(operator):
    return torch.stack([operator(column) for column in EYE])


@given(st.integers(0, 99), st.integers(1, 9), st.integers(1, 30), st.integers(1, 4))
def test_limited_memory_is_bfgs_on_the_newest_pairs(seed, history, count, block):
    steps, changes = pairs(count, seed)
    memory = LimitedMemory.identity(EYE[0])
    for s, y in zip(steps.split(block), changes.split(block), strict=True):
        old, before = memory, dense(memory)
        memory = memory.added(s, y, 0.7, history)
        assert torch.equal(dense(old), before)
    torch.testing.assert_close(dense(memory), bfgs(0.7 * EYE, steps[-history:], changes[-history:]))
    assert memory.room.shape[1] <= 1.25 * history


@given(st.integers(0, 99), st.integers(1, 30), st.integers(1, 5))
def test_dense_inverse_is_bfgs_across_folds(seed, count, block):
    steps, changes = pairs(count, seed)
    inverse = DenseInverse.of(EYE, 0.7)
    for s, y in zip(steps.split(block), changes.split(block), strict=True):
        inverse = inverse.with_pairs(s, y)
    torch.testing.assert_close(dense(inverse), bfgs(0.7 * EYE, steps, changes))


@given(st.integers(0, 99))
def test_self_scaling_keeps_the_secant_equation_and_definiteness(seed):
    inverse, g = DenseInverse.of(EYE, 0.1), EYE[0]
    for s, y in zip(*pairs(20, seed), strict=True):
        model = float(s @ torch.linalg.solve(dense(inverse), s))
        inverse, ahead = inverse.scaled_update(s, g, g + y, inverse(g), model)
        matrix = dense(inverse)
        torch.testing.assert_close(matrix @ y, s)
        torch.testing.assert_close(matrix @ (g + y), ahead)
        torch.testing.assert_close(matrix, matrix.T)
        assert torch.linalg.eigvalsh(matrix)[0] > 0


def test_self_scaling_repairs_a_wrong_scale_in_every_direction():
    s = EYE[0]
    inverse, _ = DenseInverse.of(EYE, 1e-3).scaled_update(s, 0 * s, s, 0 * s, 1e3)
    assert dense(inverse).diagonal().tolist() == pytest.approx([1.0] * SIZE)


def test_a_limited_memory_on_factors_and_its_dense_form_are_bfgs_from_those_factors():
    limited, turned = (QuasiNewton.start(EYE[0], [(2, 3), (1,)], 1.0, size) for size in (0, SIZE))
    steps, changes = pairs(WARM_UP, 0)
    for s, y in zip(steps, changes, strict=True):
        limited, turned = (inverse.updated(s[None], y[None], 4) for inverse in (limited, turned))
    start = dense(limited.factors)
    expected = bfgs(start * (s @ y) / (y @ start @ y), steps[-4:], changes[-4:])
    torch.testing.assert_close(dense(limited), expected)
    torch.testing.assert_close(dense(turned.dense), expected)
