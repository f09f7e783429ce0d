import pytest
import torch

from torch_nc.steps.relative_length import adapted, agreement, balance, insensitivity


def test_a_gain_rises_downhill_and_not_in_noise_or_against_a_low_rate():
    torch.manual_seed(0)
    gain, rates = torch.ones(3), torch.tensor([1.0, 1.0, 0.02])
    for step in range(4, 200, 4):
        slopes = torch.tensor([-1.0, (-1.0) ** (step // 4 + 1), -1.0])
        gain = adapted(gain, torch.ones(3), slopes, rates, torch.ones(3).bool(), step)
    assert gain[0] > 1e5
    assert gain[1:].tolist() == pytest.approx([1, 1], abs=0.03)


def test_agreement_is_the_ratio_but_falls_slowly_below_that_of_noise():
    momenta = torch.tensor([0.0, 0.08, 0.5, 1.2, 2.0, 9.0])
    assert agreement(momenta, torch.tensor(2.0)).tolist() == pytest.approx(
        [0, 0.1, 0.25, 0.6, 1, 1]
    )


def test_balance_cuts_the_steps_of_sensitive_tensors_alone():
    sensitivities, is_vector = torch.tensor([0.25, 0.8, 1.25, 4, 0.25, 4, 1e6]), torch.arange(7) > 3
    expected = [1, 1, 1, 1.65 / 4, 1, 1.65 / 4, 1 / 8]
    for unit in (1e-12, 1.0, 1e12):
        found = balance(insensitivity(unit * sensitivities, is_vector))
        assert found.tolist() == pytest.approx(expected, 1e-4)


@pytest.mark.parametrize("matrices", [[0, 1, 2, 3], [2], []])
def test_tensors_without_a_real_gradient_do_not_slow_the_others(matrices):
    is_vector = torch.tensor([k not in matrices for k in range(5)])
    sensitivities = torch.tensor([1.0, 1.2, 0.0, 1e-8, 1e-8])
    assert balance(insensitivity(sensitivities, is_vector)).tolist() == [1] * 5
