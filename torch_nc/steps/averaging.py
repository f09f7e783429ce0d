"""The running average of the weights, which `eval()` puts in the model."""

POWER = 8  # step t counts as t^8


def newest(step: int) -> float:
    """The weight of this step's result in it."""
    return (POWER + 1) / (step + POWER)
