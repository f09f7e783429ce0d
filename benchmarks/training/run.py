"""Timed runs that take short turns, so that drift in the machine's speed falls on all alike."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from benchmarks.measure import clock
from benchmarks.training.entrants import Entrant, schedule
from benchmarks.training.task import Task

TURNS = 12


@dataclass
class Result:
    seconds: list[float] = field(default_factory=list)
    losses: list[float] = field(default_factory=list)
    steps: int = 0
    source_losses: list[float] = field(default_factory=list)  # before, and with each of `losses`


class Run:
    """One optimizer on one task. On a CPU the clock is the process's own."""

    def __init__(
        self, task: Task, make: Callable[[Task], Entrant], seed: int, seconds: float
    ) -> None:
        self.task, self.entrant, self.batches = task, make(task), task.batches(seed)
        self.budget, self.spent, self.result = seconds * self.entrant.share, 0.0, Result()
        groups = [g for optimizer in self.entrant.optimizers for g in optimizer.param_groups]
        self.rates = [(group, group["lr"]) for group in groups if self.entrant.scheduled]
        self.device = str(task.columns[0].device)
        self._measure_source()

    def train_until(self, part: float) -> None:
        self._call("train")
        now = time.process_time if self.device == "cpu" else time.perf_counter
        origin = now() - self.spent
        while self.spent < part * self.budget:
            self.task.progress.part = self.spent / self.budget
            for group, rate in self.rates:
                group["lr"] = rate * schedule(self.task.progress.part)
            self.entrant.step(next(self.batches))
            self.result.steps += 1
            self.spent = now() - origin
        clock(self.device)
        self.spent = now() - origin

    def measure(self) -> None:
        self._call("eval")
        if self.entrant.renews_statistics:
            self.task.renew_statistics()
        loss = self.task.held_out_loss()
        self.result.seconds.append(self.spent)
        self.result.losses.append(loss if math.isfinite(loss) else math.inf)
        self._measure_source()

    def _measure_source(self) -> None:
        if self.task.source:
            self.result.source_losses.append(self.task.source.held_out_loss())

    def _call(self, mode: str) -> None:
        for optimizer in self.entrant.optimizers:
            if hasattr(optimizer, mode):
                getattr(optimizer, mode)()


def race(runs: dict[str, Run], curves: bool = False) -> dict[str, Result]:
    """The held-out loss at the end, and with `curves` after every second turn."""
    for turn in range(1, TURNS + 1):
        for run in runs.values():
            run.train_until(turn / TURNS)
            if turn == TURNS or (curves and turn % 2 == 0):
                run.measure()
    return {name: run.result for name, run in runs.items()}
