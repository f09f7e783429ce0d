"""Race KroneckerCubic against tuned rivals: held-out loss at equal time."""

import argparse
import json
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path

import torch

from benchmarks.measure import describe
from benchmarks.training import report, tasks
from benchmarks.training.entrants import ABLATION, OURS, RIVALS, Entrant
from benchmarks.training.run import Run, race
from benchmarks.training.task import Task
from benchmarks.training.tune import TUNED, best_rate


def entrants(task: str, ablation: bool) -> dict[str, Callable[[Task], Entrant]]:
    if ablation:
        return ABLATION
    tuned = json.loads(TUNED.read_text())[task]
    return {name: partial(RIVALS[name], lr=best_rate(tuned[name])) for name in RIVALS} | OURS


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="*", help="none: only report")
    parser.add_argument("--wide", action="store_true", help="race on the wider models")
    parser.add_argument("--only", nargs="+", help="run only these entrants")
    parser.add_argument("--ablation", action="store_true", help="race variants of KroneckerCubic")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seconds", type=float, help="in place of each task's own")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--data", default="data", help="MNIST, in torchvision's layout")
    parser.add_argument("--out", type=Path, default=Path("results"), help="adds to what is there")
    args = parser.parse_args(argv)
    if args.tasks is None:
        args.tasks = list(tasks.WIDE if args.wide else tasks.SMALL)
    if unknown := set(args.tasks) - set(tasks.TASKS):
        parser.error(f"no task {', '.join(unknown)}; choose from {', '.join(tasks.TASKS)}")
    torch.set_num_threads(1)
    args.out.mkdir(parents=True, exist_ok=True)
    path = args.out / f"training{'-wide' * args.wide}{'-ablation' * args.ablation}.json"
    results: report.Results = json.loads(path.read_text()) if path.exists() else {}
    print(describe(args.device))
    for seed in range(args.first_seed, args.first_seed + args.seeds):
        for name in args.tasks:
            field = entrants(name, args.ablation)
            field = {label: make for label, make in field.items() if label in (args.only or field)}
            build = partial(tasks.build, name, seed, args.data, args.device)
            for make in field.values():  # the first steps pay for imports and kernel set-up
                Run(build(), make, seed, 0.01).train_until(1.0)
            seconds = args.seconds or tasks.seconds(name)
            runs = {label: Run(build(), make, seed, seconds) for label, make in field.items()}
            for label, result in race(runs, curves=seed == 0).items():
                results.setdefault(name, {}).setdefault(label, {})[str(seed)] = asdict(result)
            path.write_text(json.dumps(results) + "\n")
    print(report.table(results), report.summary(results), report.retention(results), sep="\n\n")
    report.plot(results, path.with_suffix(".png"))


if __name__ == "__main__":
    main()
