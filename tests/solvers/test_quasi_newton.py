from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_nc.solvers.dense_inverse import DenseInverse
from torch_nc.solvers.kronecker import Kronecker
from torch_nc.solvers.limited_memory import LimitedMemory
from torch_nc.solvers.quasi_newton import QuasiNewton, SecantFactors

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


@given(st.integers(0, 99), st.integers(1, 30))
def test_dense_inverse_is_bfgs_across_folds(seed, count):
    steps, changes = pairs(count, seed)
    inverse = DenseInverse.identity(EYE[0], 0.7)
    for s, y in zip(steps, changes, strict=True):
        inverse = inverse.updated(s, y)
    torch.testing.assert_close(dense(inverse), bfgs(0.7 * EYE, steps, changes))


@given(st.integers(0, 99))
def test_self_scaling_keeps_the_secant_equation_and_definiteness(seed):
    inverse = DenseInverse.identity(EYE[0], 0.1)
    for s, y in zip(*pairs(20, seed), strict=True):
        inverse = inverse.updated(s, y, float(s @ torch.linalg.solve(dense(inverse), s)))
        matrix = dense(inverse)
        torch.testing.assert_close(matrix @ y, s)
        torch.testing.assert_close(matrix, matrix.T)
        assert torch.linalg.eigvalsh(matrix)[0] > 0


def test_self_scaling_repairs_a_wrong_scale_in_every_direction():
    s = EYE[0]
    inverse = DenseInverse.identity(s, 1e-3).updated(s, s, model=1e3)
    assert dense(inverse).diagonal().tolist() == pytest.approx([1.0] * SIZE)


def test_a_limited_memory_on_factors_and_its_dense_form_are_bfgs_from_those_factors():
    factors = SecantFactors.of(Kronecker.identity(EYE[0], [(2, 3), (1,)]))
    inverse = replace(QuasiNewton.identity(EYE[0], 1.0, 0), factors=factors)
    steps, changes = pairs(5, 0)
    for s, y in zip(steps, changes, strict=True):
        inverse = inverse.updated(s[None], y[None], history=9)
    start = dense(inverse.factors)
    expected = bfgs(start * (s @ y) / (y @ start @ y), steps, changes)
    torch.testing.assert_close(dense(inverse), expected)
    torch.testing.assert_close(dense(inverse.densified()), expected)
