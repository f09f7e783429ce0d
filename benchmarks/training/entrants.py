"""The optimizers in the race, each set up as its authors advise."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

import torch_nc
from benchmarks.training.muon import Muon
from benchmarks.training.task import Task

WARM_UP = 0.05
WEIGHT_DECAY = 0.01


@dataclass(frozen=True)
class Entrant:
    """`step` trains on the given rows. `share` is the part of the time budget that it gets."""

    optimizers: list[Any]
    step: Callable[[Tensor], object]
    scheduled: bool = True
    share: float = 1.0
    renews_statistics: bool = False  # of BatchNorm, for its averaged weights


def schedule(spent: float) -> float:
    """A linear warm-up and a linear decay to zero, by the part of the time that is spent."""
    return min(0.01 + spent / WARM_UP, (1 - spent) / (1 - WARM_UP), 1.0)


def _plain(task: Task, *optimizers: Optimizer, **options: Any) -> Entrant:
    def step(rows: Tensor) -> None:
        for optimizer in optimizers:
            optimizer.zero_grad()
        task.loss_on(rows).backward()
        for optimizer in optimizers:
            optimizer.step()

    return Entrant(list(optimizers), step, **options)


def _trained(task: Task) -> list[nn.Parameter]:
    return [p for p in task.model.parameters() if p.requires_grad]


def _adamw(params: list[nn.Parameter], lr: float) -> Optimizer:
    return torch.optim.AdamW(params, lr, (0.9, 0.99), weight_decay=WEIGHT_DECAY, fused=True)


def adamw(task: Task, lr: float, scheduled: bool = True) -> Entrant:
    return _plain(task, _adamw(_trained(task), lr), scheduled=scheduled)


def muon(task: Task, lr: float) -> Entrant:
    """Muon for the hidden matrices and kernels, AdamW for embeddings, the head and vectors."""
    tables = {m.weight for m in task.model.modules() if isinstance(m, nn.Embedding)}
    matrices = [p for p in _trained(task) if p.ndim > 1]
    uses = task.model.named_parameters(remove_duplicate=False)  # a tied head comes twice
    head = [p for _, p in uses if p.ndim > 1 and p.requires_grad][-1]
    hidden = [p for p in matrices if p is not head and p not in tables and len(p) > 1] or matrices
    kernels = {m.weight for m in task.model.modules() if isinstance(m, nn.Conv1d)}
    sliced = {p for p in hidden if p.ndim == 3 and p not in kernels}
    hidden = [p for p in hidden if p not in sliced or p.shape[1] > 1]  # not an ensemble's biases
    rest = [p for p in _trained(task) if p not in set(hidden)]
    others = [_adamw(rest, lr)] if rest else []
    return _plain(task, Muon(hidden, lr, WEIGHT_DECAY, sliced), *others)


def soap(task: Task, lr: float) -> Entrant:
    """Sides wider than 512 are left diagonal: their factors would take most of the time."""
    from pytorch_optimizer import SOAP

    options = {"weight_decay": WEIGHT_DECAY, "max_precondition_dim": 512}
    return _plain(task, SOAP(_trained(task), lr, **options))


def schedule_free(task: Task, lr: float) -> Entrant:
    from schedulefree import AdamWScheduleFree

    options = {"weight_decay": WEIGHT_DECAY, "warmup_steps": 40}
    optimizer = AdamWScheduleFree(_trained(task), lr, **options)
    return _plain(task, optimizer, scheduled=False, renews_statistics=True)


def kronecker(task: Task, scheduled: bool = True, share: float = 1.0, **options: Any) -> Entrant:
    optimizer = torch_nc.KroneckerCubic(_trained(task), **options)
    return _plain(
        task, optimizer, scheduled=scheduled, share=share, renews_statistics=not scheduled
    )


def with_closure(task: Task, sampled: bool = False, **options: Any) -> Entrant:
    sampler = torch_nc.AdaptiveSampler(task.size, batch_size=task.batch_size) if sampled else None
    optimizer = torch_nc.KroneckerCubic(_trained(task), sampler=sampler, **options)

    def step(rows: Tensor) -> None:
        optimizer.step(task.loss_on if sampled else lambda: task.loss_on(rows))

    return Entrant([optimizer], step)


RIVALS: dict[str, Callable[[Task, float], Entrant]] = {
    "AdamW": adamw,
    "Muon": muon,
    "SOAP": soap,
    "Schedule-free": schedule_free,
}
OURS: dict[str, Callable[[Task], Entrant]] = {
    "Ours": kronecker,
    "Ours, no schedule": partial(kronecker, scheduled=False),
    "Ours, half the time": partial(kronecker, share=0.5),
}
ABLATION: dict[str, Callable[[Task], Entrant]] = {
    "Ours": kronecker,
    "Diagonal": partial(kronecker, max_factor_size=0),
    "Closure": with_closure,
    "Products": partial(with_closure, probe_interval=16),
    "Sampler": partial(with_closure, sampled=True),
}
