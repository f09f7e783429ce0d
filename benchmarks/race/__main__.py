"""Race the optimizers: loss against seconds, time to target and peak memory."""

import argparse
import json
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path

from benchmarks.measure import describe
from benchmarks.race import ours, report, tasks
from benchmarks.race.rivals import RIVALS, Stepper
from benchmarks.race.run import run
from benchmarks.race.tune import TUNED, budget


def entrants(task: str, ablation: bool) -> dict[str, Callable[[tasks.Task], Stepper]]:
    """The first sets the target."""
    if ablation:
        return ours.ABLATION if task in tasks.MINI_BATCH else ours.PRECONDITIONERS
    tuned = json.loads(TUNED.read_text())[task]
    rivals = {name: partial(RIVALS[name], **settings) for name, settings in tuned.items()}
    if task in tasks.MINI_BATCH:
        return rivals | ours.defaults("KroneckerCubic")
    newton = ("NewtonCG", "TrustRegionCG", "AdaptiveCubic") if task == "poisson" else ()
    return rivals | ours.defaults("ScaledBFGS", *newton)


def main(argv: list[str] | None = None) -> None:
    names = [*tasks.MINI_BATCH, *tasks.FULL_BATCH]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", default=names, choices=names)
    parser.add_argument("--only", nargs="+", help="run only these entrants")
    parser.add_argument("--ablation", action="store_true", help="race variants of our optimizers")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--once", nargs="+", default=[], help="give these entrants only one seed")
    parser.add_argument("--seconds", type=float, help="per run; by default 6 to 30, by task")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--data", default="data", help="MNIST, in torchvision's layout")
    parser.add_argument("--out", type=Path, default=Path("results"))
    args = parser.parse_args(argv)
    args.out.mkdir(parents=True, exist_ok=True)
    stem = args.out / ("ablation" if args.ablation else "race")
    results: report.Results = {}
    print(describe(args.device))
    for name in args.tasks:
        field = {k: v for k, v in entrants(name, args.ablation).items() if k in (args.only or [k])}
        build = partial(tasks.build, name, data=args.data, device=args.device)
        results[name] = {label: [] for label in field}
        # The first step pays for imports and kernel set-up.
        for entrant in field.values():
            entrant(build(0))(0.0)
        # Seeds go outermost, so that drift in the machine's speed falls on all entrants alike.
        for seed in range(args.seeds):
            for label, entrant in field.items():
                if seed and label in args.once:
                    continue
                seconds = args.seconds or budget(name)
                results[name][label].append(run(build(seed), entrant, seconds, args.device))
        print(f"\n### {name}\n\n{report.table(results[name])}", flush=True)
        saved = {"machine": describe(args.device), "runs": results}
        stem.with_suffix(".json").write_text(json.dumps(saved, default=asdict) + "\n")
        report.plot(results, stem.with_suffix(".png"))


if __name__ == "__main__":
    main()
