"""The running average of the weights, which `eval()` puts in the model."""

from torch import Tensor

POWER = 8  # step t counts as t^8


def newest(age: Tensor | int) -> Tensor | float:
    """The weight in it of the result of a step at this `age`."""
    return (POWER + 1) / (age + POWER)
