"""How fast the batch of a momentum method may grow."""

import math
from dataclasses import replace

from torch_nc.sampling.sampler import Noise

PACE_STEPS = 50
# What a step costs whatever its batch, in the numbers that a forward pass makes in the same time.
FIXED_VOLUME = 250_000
VOLUME_PER_PARAMETER = 5


def cheap_size(parameters: int, volume_per_sample: float) -> float:
    """The batch that costs as much as the rest of the step.

    It is counted, not timed, so that runs repeat. Rounding to a power of two keeps it the same
    however the batch is cut into chunks and processes.
    """
    size = (FIXED_VOLUME + VOLUME_PER_PARAMETER * parameters) / max(volume_per_sample, 1.0)
    return math.pow(2, round(math.log2(size)))


def paced(noise: Noise, cheap: float, steps: int, tested_at: int) -> Noise:
    """Momentum already averages noise, so beyond `cheap` a batch grows as a root of the steps."""
    pace = ((steps + PACE_STEPS) / (tested_at + PACE_STEPS)) ** (1 / 3)
    if cheap <= pace * noise.size:
        return replace(noise, max_growth=pace)
    # A batch's gradient holds its own noise. Left in, that would cap each growth near a quarter.
    signal = max(noise.norm * noise.norm - noise.variance / noise.size, 0.0)
    return replace(noise, norm=math.sqrt(signal), max_growth=cheap / noise.size)
