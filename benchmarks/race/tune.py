"""Find each rival's best settings: `python -m benchmarks.race.tune`."""

import argparse
import json
from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks.race import tasks
from benchmarks.race.rivals import RIVALS
from benchmarks.race.run import run

Settings = dict[str, float]
TUNED = Path(__file__).with_name("tuned.json")
GRIDS: dict[str, list[float]] = {
    "lr": [1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1, 3e-1, 1.0],
    "batch": [16, 32, 64, 128, 256, 512, 1024, 2048, 4096, 8192, 16384],
    "history": [10, 30, 100, 300],
    "iterations": [20, 50, 150, 500],
    "stop_at_negative": [False, True],
}


def budget(task: str) -> float:
    if task in tasks.CHEAP:
        return 6.0
    return 30.0 if task in tasks.MINI_BATCH else 24.0 if task == "poisson" else 12.0


def starting_points(task: str) -> dict[str, Settings]:
    """The rivals that run on `task`, and where each one's search begins."""
    if task in tasks.CHEAP:
        start = {"lr": 3e-2, "batch": 4096 if task == "factorisation" else 256}
        return dict.fromkeys(("Adam", "Adam, cosine"), start)
    if task in tasks.MINI_BATCH:
        batch = 32 if task == "transformer" else 128
        rated = {"lr": 3e-3, "batch": batch}
        names = ("Adam", "Adam, cosine", "Muon", "SOAP")
        return {**dict.fromkeys(names, rated), "Prodigy": {"batch": batch}}
    points: dict[str, Settings] = {"torch LBFGS": {"history": 100}, "Adam, cosine": {"lr": 1e-2}}
    if task == "poisson":
        names = ("torchzero NewtonCG", "torchzero Steihaug")
        points |= {name: {"stop_at_negative": True, "iterations": 50} for name in names}
        points |= {"torchmin newton-cg": {"iterations": 50}, "torchmin trust-ncg": {}}
    return points


def climb(score: Callable[[Settings], float], start: Settings) -> Settings:
    """Move each setting along its grid, in turn, for as long as the score falls."""
    best, lowest = start, score(start)
    for key in start:
        grid, origin = GRIDS[key], best[key]
        for move in (1, -1):
            while 0 <= (index := grid.index(best[key]) + move) < len(grid):
                trial = {**best, key: grid[index]}
                if (value := score(trial)) >= lowest:
                    break
                best, lowest = trial, value
            if best[key] != origin:
                break
    return best


def _score(args: argparse.Namespace, task: str, rival: str, settings: Settings) -> float:
    # The rival that sets the target is tuned on the whole budget, the others on a part.
    share = 1.0 if rival == "Adam" else args.share
    problem = tasks.build(task, 100, args.data, args.device)
    entrant = partial(RIVALS[rival], **settings)
    loss = run(problem, entrant, share * budget(task), args.device, (0.82, 1.0)).best
    print(f"{task:16} {rival:20} {settings} {loss:.4g}", flush=True)
    return loss


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", default=[*tasks.MINI_BATCH, *tasks.FULL_BATCH])
    parser.add_argument("--share", type=float, default=1 / 3, help="part of the budget per trial")
    parser.add_argument("--data", default="data")
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()
    tuned = json.loads(TUNED.read_text()) if TUNED.exists() else {}
    for task in args.tasks:
        for rival, start in starting_points(task).items():
            tuned.setdefault(task, {})[rival] = climb(partial(_score, args, task, rival), start)
            TUNED.write_text(json.dumps(tuned, indent=1) + "\n")


if __name__ == "__main__":
    main()
