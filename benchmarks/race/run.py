"""One timed run of one optimizer on one task."""

import gc
import math
from collections.abc import Callable
from dataclasses import dataclass

from benchmarks.measure import clock, peak_memory, reset_peak_memory
from benchmarks.race.rivals import Stepper
from benchmarks.race.tasks import Task

# Fractions of the budget, denser early, where the faster optimizers pass their targets.
CHECKPOINTS = (0.05, 0.1, 0.16, 0.24, 0.33, 0.48, 0.65, 0.82, 1.0)


@dataclass
class Run:
    seconds: list[float]
    losses: list[float]
    steps: int
    peak_mib: float
    quality: dict[str, float]

    @property
    def best(self) -> float:
        """The lowest checkpoint, which forgives a constant rate its noise."""
        return min(self.losses)

    def time_to(self, target: float) -> float:
        """When the loss first reached `target`, interpolating its logarithm; inf if never."""
        for k, loss in enumerate(self.losses):
            if loss <= target:
                if k == 0 or loss <= 0 or math.isinf(self.losses[k - 1]):
                    return self.seconds[k]
                part = math.log(self.losses[k - 1] / target) / math.log(self.losses[k - 1] / loss)
                return self.seconds[k - 1] + part * (self.seconds[k] - self.seconds[k - 1])
        return math.inf


def run(
    task: Task,
    entrant: Callable[[Task], Stepper],
    budget: float,
    device: str,
    checkpoints: tuple[float, ...] = CHECKPOINTS,
) -> Run:
    """Train for `budget` seconds. The clock stops while the loss is measured."""
    result = Run([0.0], [task.training_loss()], 0, 0.0, {})
    gc.collect()
    reset_peak_memory(device)
    baseline, step = peak_memory(device), entrant(task)
    spent, finished = 0.0, False
    for checkpoint in checkpoints:
        reset_peak_memory(device)
        origin = clock(device) - spent
        while spent < checkpoint * budget and not finished:
            finished = bool(step(spent / budget))
            result.steps += 1
            # Waiting for the device at every step would hide what asynchrony gains.
            spent = clock("cpu") - origin
        spent = clock(device) - origin
        result.peak_mib = max(peak_memory(device) - baseline, result.peak_mib)
        loss = task.training_loss()
        result.seconds.append(spent)
        result.losses.append(loss if math.isfinite(loss) else math.inf)
    result.quality = task.quality()
    return result
