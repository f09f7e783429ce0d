"""The training benchmark's table, counts and picture."""

import math
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.training.entrants import OURS, RIVALS
from benchmarks.training.tasks import HELD_OUT, TASKS, WIDE_HELD_OUT

# By task, entrant and seed.
Results = dict[str, dict[str, dict[str, dict[str, Any]]]]


def _finals(runs: dict[str, dict[str, Any]]) -> list[float]:
    return [run["losses"][-1] for run in runs.values()]


def _names(results: Results) -> dict[str, str]:
    names = (name for name in (*TASKS, *results) if name in results)
    return {name: name + " †" * (name in HELD_OUT | WIDE_HELD_OUT) for name in names}


def table(results: Results) -> str:
    """Median final losses, with half the range over the seeds. The lowest is bold."""
    labels = list(dict.fromkeys(label for field in results.values() for label in field))
    lines = ["| Task | " + " | ".join(labels) + " |", "| --- " * (len(labels) + 1) + "|"]
    for name, title in _names(results).items():
        finals = {label: _finals(runs) for label, runs in results[name].items()}
        best, cells = min(map(median, finals.values())), []
        for losses in (finals.get(label, [math.nan]) for label in labels):
            middle = median(losses)
            cell = f"**{middle:.4g}**" if middle == best else f"{middle:.4g}"
            spread = (max(losses) - min(losses)) / 2 / middle
            cells.append(cell + f" ±{spread:.0%}" * (len(losses) > 1 and math.isfinite(spread)))
        lines.append(f"| {title} | " + " | ".join(cells) + " |")
    return "\n".join(lines)


def summary(results: Results) -> str:
    """On how many tasks each of our entrants ends no higher than each rival."""
    medians = [
        {label: median(_finals(runs)) for label, runs in field.items()}
        for field in results.values()
        if field.keys() >= {*RIVALS, *OURS}
    ]
    if not medians:
        return ""
    for field in medians:
        field["The best of them"] = min(field[rival] for rival in RIVALS)
    rivals = [*RIVALS, "The best of them"]
    lines = [f"| Tasks of {len(medians)}, no worse than | " + " | ".join(rivals) + " |"]
    lines.append("| --- " * (len(rivals) + 1) + "|")
    for ours in OURS:
        counts = (sum(field[ours] <= field[rival] for field in medians) for rival in rivals)
        lines.append(f"| {ours} | " + " | ".join(map(str, counts)) + " |")
    return "\n".join(lines)


def retention(results: Results) -> str:
    """The median held-out loss on the pre-training task, before and after fine-tuning."""
    lines = []
    for name, field in results.items():
        losses = [[run.get("source_losses") for run in runs.values()] for runs in field.values()]
        if all(map(all, losses)):
            cells = [losses[0][0][0], *(median(run[-1] for run in runs) for runs in losses)]
            lines.append(f"| {name} | " + " | ".join(f"{cell:.3g}" for cell in cells) + " |")
            titles = ["Loss on what it knew", "Before", *field]
    if not lines:
        return ""
    return "\n".join(["| " + " | ".join(titles) + " |", "| --- " * len(titles) + "|", *lines])


def plot(results: Results, path: Path) -> None:
    """The first seed's curves."""
    from matplotlib.figure import Figure

    names, lines = _names(results), {}
    rows = len(names) // 6 + 1
    figure = Figure(figsize=(15, 2.3 * rows), layout="constrained")
    panels = list(figure.subplots(rows, 6).flat)
    for axes, (name, title) in zip(panels, names.items(), strict=False):
        runs = {label: seeds["0"] for label, seeds in results[name].items() if "0" in seeds}
        runs.pop("Ours, half the time", None)
        for label, run in runs.items():
            ours = {"color": "black", "ls": "-" if label == "Ours" else "--", "lw": 2}
            style = ours if label in OURS else {"lw": 1.2}
            (lines[label],) = axes.plot(run["seconds"], run["losses"], **style)
        axes.set(title=title, yscale="log", xlabel="seconds")
        low, high = axes.get_ylim()
        ticks = [float(f"{low * (high / low) ** part:.3g}") for part in (0.1, 0.37, 0.63, 0.9)]
        axes.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.minorticks_off()
    for axes in panels[len(names) :]:
        axes.set_axis_off()
    panels[-1].legend(lines.values(), lines.keys(), loc="center", title="Held-out loss")
    figure.savefig(path, dpi=85)
