"""Races that tune their rivals on the spot, for models whose rates are not on file."""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import asdict
from functools import partial
from statistics import median

import torch

from benchmarks.measure import describe
from benchmarks.training import report
from benchmarks.training.entrants import ABLATION, OURS, RIVALS, Entrant, adamw
from benchmarks.training.run import Run, race
from benchmarks.training.task import Task
from benchmarks.training.tune import SEED, best_rate, climb

# What builds each from the folder of the data, and the rate at which a rival's search starts.
Tasks = dict[str, tuple[Callable[[str], Task], float]]
TUNED = RIVALS | {"AdamW, constant": partial(adamw, scheduled=False)}
UNTUNED = OURS | ABLATION


def _compare(
    name: str, tasks: Tasks, labels: Sequence[str], args: argparse.Namespace
) -> report.Results:
    build, first_rate = tasks[name]

    def start(make: Callable[[Task], Entrant], seed: int, seconds: float = args.seconds) -> Run:
        torch.manual_seed(seed)
        return Run(build(args.data), make, seed, seconds)

    def tuned(rival: str) -> Callable[[Task], Entrant]:
        def trial(rate: float, seconds: float = args.seconds) -> float:
            return race({"": start(partial(TUNED[rival], lr=rate), SEED, seconds)})[""].losses[-1]

        trial(first_rate, 1e-6)  # a process's first steps are slow
        trials = {str(rate): loss for rate, loss in climb(trial, first_rate).items()}
        print(name, f"{rival}'s rates and losses:", trials, flush=True)
        return partial(TUNED[rival], lr=best_rate(trials))

    field = {label: tuned(label) if label in TUNED else UNTUNED[label] for label in labels}
    rounds = [race({k: start(make, n) for k, make in field.items()}) for n in range(args.seeds)]
    print(name, "steps:", {k: median(found[k].steps for found in rounds) for k in field})
    return {name: {k: {str(n): asdict(found[k]) for n, found in enumerate(rounds)} for k in field}}


def main(
    description: str, tasks: Tasks, labels: Sequence[str], seconds: float, argv: list[str] | None
) -> None:
    """`labels` name the entrants, among `TUNED` and `UNTUNED`."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--tasks", nargs="+", default=list(tasks), choices=tasks)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=seconds)
    parser.add_argument("--data", default="data", help="MNIST, in torchvision's layout")
    args = parser.parse_args(argv)
    torch.set_num_threads(1)
    print(describe("cpu"))
    results: report.Results = {}
    for name in args.tasks:
        results |= _compare(name, tasks, labels, args)
    print(report.table(results))
