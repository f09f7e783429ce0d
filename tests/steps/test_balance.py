import pytest
import torch

from tests.helpers import balances
from torch_nc import KroneckerCubic
from torch_nc.steps.balance import factors, insensitivity

WIDE, NARROW, VECTOR = (8, 8), (2, 8), (8,)


def test_balance_cuts_the_steps_of_sensitive_tensors_alone():
    sensitivities, is_vector = torch.tensor([0.25, 0.8, 1.25, 4, 0.25, 4, 1e6]), torch.arange(7) > 3
    expected = [1, 1, 1, 1.65 / 4, 1, 1.65 / 4, 1 / 8]
    for unit in (1e-12, 1.0, 1e12):
        found = factors(insensitivity(unit * sensitivities, is_vector))
        assert found.tolist() == pytest.approx(expected, 1e-4)


@pytest.mark.parametrize("matrices", [[0, 1, 2, 3], [2], []])
def test_tensors_without_a_real_gradient_do_not_slow_the_others(matrices):
    is_vector = torch.tensor([k not in matrices for k in range(5)])
    sensitivities = torch.tensor([1.0, 1.2, 0.0, 1e-8, 1e-8])
    assert factors(insensitivity(sensitivities, is_vector)).tolist() == [1] * 5


@pytest.mark.parametrize("branches", [0, 5, 60])
def test_faint_branches_do_not_slow_the_main_path(branches):
    path = [(WIDE, 1.0)] * 6 + [(VECTOR, 1.0), (WIDE, 1.5), (WIDE, 3.3)]
    found = balances(*path, *[(WIDE, 0.03)] * branches)
    # Without branches the mean is above the sixth matrix, and stays the yardstick.
    usual = 1.0 if branches else (1.5 * 3.3) ** (1 / 8)
    assert found == pytest.approx([1] * 8 + [1.65 * usual / 3.3] + [1] * branches, rel=1e-4)


@pytest.mark.parametrize(("shape", "count"), [(WIDE, 5), (NARROW, 10)])
def test_a_few_wide_matrices_or_many_narrow_ones_are_no_main_path(shape, count):
    found = balances(*[(shape, 16.0)] * count, *[(WIDE, 1.0)] * 3 * count)
    assert found[:count] == pytest.approx([1.65 * 16**0.25 / 16] * count, rel=1e-4)


def test_a_matrix_below_the_main_path_still_contracts():
    params = [torch.full(WIDE, 0.1, requires_grad=True) for _ in range(20)]
    opt = KroneckerCubic(params)
    for _ in range(12):
        opt.zero_grad()
        sum(s * p.norm() for p, s in zip(params, [9] * 6 + [4] + [1] * 13, strict=True)).backward()
        opt.step()
    above_the_mean, below = (opt.state[p]["excess"].item() for p in params[6:8])
    assert below == pytest.approx(0.35) and above_the_mean > 0.4
