"""The running average of the weights, which `eval()` puts in the model."""

import torch
from torch import Tensor

POWER = 8  # step t counts as t^8


def newest(step: int) -> float:
    """The weight of this step's result in it."""
    return (POWER + 1) / (step + POWER)


def times_newest(factor: Tensor, step: int, forgotten: Tensor | None) -> Tensor:
    """The same times a `factor`, where so many steps are `forgotten` and do not count."""
    if forgotten is None:
        return factor * newest(step)
    return factor / torch.rsub(forgotten, (step + POWER) / (POWER + 1), alpha=1 / (POWER + 1))
