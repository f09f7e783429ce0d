"""Tune each rival's rate at the full budget, until both of its neighbours on the grid are worse."""

import argparse
import json
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch

from benchmarks.training import tasks
from benchmarks.training.entrants import RIVALS
from benchmarks.training.run import Run, race

TUNED = Path(__file__).with_name("tuned.json")
SEED = 100  # not one of the race's
MAX_TRIALS = 14
DIVERGED = 10  # times the loss at half the rate


def climb(loss: Callable[[float], float], rate: float) -> dict[float, float]:
    """The losses on a grid of doubling rates, extended until the best is not at its edge."""
    found = {rate: loss(rate)}
    while len(found) < MAX_TRIALS:
        best = _best(found)
        if not (untried := [r for r in (2 * best, best / 2) if r not in found]):
            break
        found[untried[0]] = loss(untried[0])
    return dict(sorted(found.items()))


def _best(found: dict[float, float]) -> float:
    """A rate whose double diverged may diverge on another seed. It and all above it come last."""
    risky = (r for r in found if found.get(2 * r, 0) >= DIVERGED * found[r])
    edge = min(risky, default=math.inf)
    return min(sorted(found), key=lambda r: (r >= edge, found[r]))


def best_rate(trials: dict[str, float]) -> float:
    return _best({float(rate): loss for rate, loss in trials.items()})


def _trial(name: str, rival: str, args: argparse.Namespace, rate: float) -> float:
    task = tasks.build(name, SEED, args.data, args.device)
    run = Run(task, partial(RIVALS[rival], lr=rate), SEED, args.seconds or tasks.seconds(name))
    try:
        return float(f"{race({rival: run})[rival].losses[-1]:.5g}")
    except torch.linalg.LinAlgError:  # SOAP, once it has diverged
        return math.inf


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", default=list(tasks.TASKS), choices=tasks.TASKS)
    parser.add_argument("--only", nargs="+", default=list(RIVALS), choices=RIVALS)
    parser.add_argument(
        "--first-rate", type=float, default=0.008, help="if none is on file; must not diverge"
    )
    parser.add_argument("--seconds", type=float, help="in place of each task's own")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--data", default="data", help="MNIST, in torchvision's layout")
    parser.add_argument("--out", type=Path, default=TUNED)
    args = parser.parse_args(argv)
    torch.set_num_threads(1)
    tuned = json.loads(args.out.read_text()) if args.out.exists() else {}
    for name in args.tasks:
        rate = args.first_rate
        for rival in args.only:
            if earlier := tuned.get(name, {}).get(rival):
                rate = best_rate(earlier)
            task = tasks.build(name, SEED, args.data, args.device)
            race({rival: Run(task, partial(RIVALS[rival], lr=rate), SEED, 0.01)})
            trials = {str(r): v for r, v in climb(partial(_trial, name, rival, args), rate).items()}
            tuned.setdefault(name, {})[rival], rate = trials, best_rate(trials)
            print(name, rival, trials, flush=True)
            args.out.write_text(json.dumps(tuned, indent=1) + "\n")


if __name__ == "__main__":
    main()
