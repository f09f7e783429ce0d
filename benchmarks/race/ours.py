"""This package's entrants, at their defaults, and the variants of the ablation."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch_nc
from benchmarks.race.rivals import Stepper
from benchmarks.race.tasks import Task
from torch_nc import Status


def entrant(task: Task, method: str, grow: bool = True, **options: Any) -> Stepper:
    sampler = torch_nc.AdaptiveSampler(task.size) if task.size else None
    if sampler is not None and not grow:
        sizes = {"batch_size": sampler.batch_size, "hessian_batch_size": sampler.hessian_batch_size}
        sampler = torch_nc.FixedSampler(task.size, **sizes)
    optimizer = getattr(torch_nc, method)(task.model.parameters(), sampler=sampler, **options)

    def step(_: float) -> bool:
        optimizer.step(task.loss)
        return not task.size and optimizer.last_step.status in (Status.CONVERGED, Status.STALLED)

    return step


def defaults(*methods: str) -> dict[str, Callable[[Task], Stepper]]:
    return {method: partial(entrant, method=method) for method in methods}


ABLATION = defaults("KroneckerCubic") | {
    name: partial(entrant, method="KroneckerCubic", **options)
    for name, options in {
        "no preconditioner": {"max_factor_size": 0},
        "no products": {"probe_interval": None},
        "no negative curvature": {"negative_curvature": False},
        "no batch growth": {"grow": False},
    }.items()
}
PRECONDITIONERS = {
    f"NewtonCG, {choice}": partial(entrant, method="NewtonCG", preconditioner=choice)
    for choice in ("bfgs", "cg_pairs", "kronecker", None)
}
