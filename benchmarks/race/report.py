"""Tables and plots of a race."""

import math
from pathlib import Path
from statistics import median

import numpy as np
from matplotlib.figure import Figure

from benchmarks.race.run import Run

# A task, then an entrant, then one run per seed.
Results = dict[str, dict[str, list[Run]]]


def _spread(values: list[float], form: str) -> str:
    low, middle, high = (
        "never" if math.isinf(v) else format(v, form)
        for v in (min(values), median(values), max(values))
    )
    return middle if low == high else f"{middle} ({low} to {high})"


def table(entrants: dict[str, list[Run]]) -> str:
    """Markdown. The first entrant's best loss is the target, seed by seed."""
    name, references = next(iter(entrants.items()))
    extras = list(references[0].quality)
    rows = [["Optimizer", "Loss", f"Seconds to the loss of {name}", *extras, "Peak MiB"]]
    rows.append(["---"] * len(rows[0]))
    for label, runs in entrants.items():
        times = [run.time_to(ref.best) for run, ref in zip(runs, references, strict=False)]
        quality = [format(median(run.quality[key] for run in runs), ".4g") for key in extras]
        memory = format(median(run.peak_mib for run in runs), ".0f")
        rows.append(
            [label, _spread([r.best for r in runs], ".3g"), _spread(times, ".1f"), *quality, memory]
        )
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def plot(results: Results, path: Path) -> None:
    """The median over seeds, in a band from the lowest to the highest."""
    columns = len(results) if len(results) < 4 else -(-len(results) // 2)
    rows = -(-len(results) // columns)
    figure = Figure(figsize=(4.2 * columns, 3.9 * rows), layout="constrained")
    labels = list(dict.fromkeys(label for entrants in results.values() for label in entrants))
    for k, (task, entrants) in enumerate(results.items()):
        axes = figure.add_subplot(rows, columns, k + 1)
        for label, runs in entrants.items():
            seconds = np.median([run.seconds[1:] for run in runs], 0)
            losses = np.array([run.losses[1:] for run in runs])
            colour, width = f"C{labels.index(label) % 10}", 1.0
            style = "--" if labels.index(label) >= 10 else "-"
            if label in ("KroneckerCubic", "ScaledBFGS"):
                colour, width, style = "black", 2.5, "-"
            axes.plot(seconds, np.median(losses, 0), style, color=colour, lw=width, label=label)
            axes.fill_between(seconds, losses.min(0), losses.max(0), color=colour, alpha=0.15, lw=0)
        axes.set(title=task, xlabel="seconds", ylabel="training loss", yscale="log")
        axes.legend(fontsize=7, ncols=3, loc="upper center", bbox_to_anchor=(0.45, -0.2))
    figure.savefig(path, dpi=90)
