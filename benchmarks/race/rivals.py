"""Other packages' optimizers, each wrapped as a function that takes one step."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from benchmarks.race.tasks import Task

# Takes the fraction of the time budget spent. Returns true when it can go no further.
Stepper = Callable[[float], bool | None]


def _batches(size: int, batch: int) -> Iterator[Tensor]:
    while True:
        yield from torch.randperm(size)[: size - size % batch].split(batch)


def _first_order(task: Task, batch: int, update: Callable[[float], object]) -> Stepper:
    batches = _batches(task.size, batch) if task.size else None

    def step(spent: float) -> None:
        task.model.zero_grad()
        (task.loss(next(batches)) if batches else task.loss()).backward()
        update(spent)

    return step


def _cosine(optimizer: Optimizer, lr: float, spent: float) -> None:
    optimizer.param_groups[0]["lr"] = lr * (1 + math.cos(math.pi * spent)) / 2
    optimizer.step()


def adam(task: Task, lr: float, batch: int = 0) -> Stepper:
    optimizer = torch.optim.Adam(task.model.parameters(), lr, fused=True)
    return _first_order(task, batch, lambda _: optimizer.step())


def adam_cosine(task: Task, lr: float, batch: int = 0) -> Stepper:
    optimizer = torch.optim.Adam(task.model.parameters(), lr, fused=True)
    return _first_order(task, batch, partial(_cosine, optimizer, lr))


def muon(task: Task, lr: float, batch: int) -> Stepper:
    """Muon for linear and convolutional weights, fused Adam for embeddings and vectors."""
    tables = {m.weight for m in task.model.modules() if isinstance(m, nn.Embedding)}
    # Muon takes only matrices, so it gets flattened views of the kernels.
    views = {
        p: nn.Parameter(p.data.flatten(1))
        for p in task.model.parameters()
        if p.ndim > 1 and p not in tables
    }
    matrices = torch.optim.Muon(views.values(), lr, weight_decay=0, adjust_lr_fn="match_rms_adamw")
    rest = torch.optim.Adam([p for p in task.model.parameters() if p not in views], lr, fused=True)

    def update(_: float) -> None:
        for p, view in views.items():
            view.grad = None if p.grad is None else p.grad.flatten(1)
        matrices.step()
        rest.step()

    return _first_order(task, batch, update)


def soap(task: Task, lr: float, batch: int) -> Stepper:
    from pytorch_optimizer import SOAP

    optimizer = SOAP(task.model.parameters(), lr, weight_decay=0)
    return _first_order(task, batch, lambda _: optimizer.step())


def prodigy(task: Task, batch: int) -> Stepper:
    """With the cosine schedule that its authors recommend."""
    from prodigyopt import Prodigy

    return _first_order(task, batch, partial(_cosine, Prodigy(task.model.parameters()), 1.0))


def _closure_stepper(task: Task, optimizer: Optimizer) -> Stepper:
    def closure(backward: bool = True) -> Any:
        loss = task.loss()
        if backward:
            optimizer.zero_grad()
            loss.backward()
        return loss

    def step(_: float) -> None:
        optimizer.step(closure)

    return step


def lbfgs(task: Task, history: int) -> Stepper:
    optimizer = torch.optim.LBFGS(
        task.model.parameters(),
        max_eval=1000,
        history_size=history,
        tolerance_grad=0,
        tolerance_change=0,
        line_search_fn="strong_wolfe",
    )
    return _closure_stepper(task, optimizer)


def torchzero(
    task: Task, iterations: int, stop_at_negative: bool, *, trust_region: bool
) -> Stepper:
    import torchzero as tz

    options = {"maxiter": iterations, "npc_terminate": stop_at_negative}
    modules = (
        [tz.m.NewtonCGSteihaug(**options)]
        if trust_region
        else [tz.m.NewtonCG(**options), tz.m.Backtracking()]
    )
    optimizer = tz.Optimizer(task.model.parameters(), *modules)
    # torchzero evaluates trial points under no_grad, where a PINN's loss cannot be formed.
    return _closure_stepper(Task(task.model, torch.enable_grad()(task.loss)), optimizer)


class _Loss(nn.Module):
    def __init__(self, task: Task) -> None:
        super().__init__()
        self.model, self.loss = task.model, task.loss

    def forward(self) -> Tensor:
        return self.loss()


def torchmin(task: Task, method: str, **options: int) -> Stepper:
    """pytorch-minimize's functional form, twenty iterations at a time."""
    from torchmin import minimize

    module = _Loss(task)
    named = dict(module.named_parameters())

    def loss(flat: Tensor) -> Tensor:
        parts = flat.split([p.numel() for p in named.values()])
        weights = {k: part.view_as(named[k]) for k, part in zip(named, parts, strict=True)}
        with torch.enable_grad():
            return torch.func.functional_call(module, weights, ())

    def step(_: float) -> None:
        start = nn.utils.parameters_to_vector(named.values()).detach()
        found = minimize(loss, start, method, max_iter=20, tol=0, options=dict(options))
        nn.utils.vector_to_parameters(found.x.detach(), named.values())

    return step


RIVALS: dict[str, Callable[..., Stepper]] = {
    "Adam": adam,
    "Adam, cosine": adam_cosine,
    "Muon": muon,
    "SOAP": soap,
    "Prodigy": prodigy,
    "torch LBFGS": lbfgs,
    "torchzero NewtonCG": partial(torchzero, trust_region=False),
    "torchzero Steihaug": partial(torchzero, trust_region=True),
    "torchmin newton-cg": lambda task, iterations: torchmin(
        task, "newton-cg", cg_max_iter=iterations
    ),
    "torchmin trust-ncg": partial(torchmin, method="trust-ncg"),
}
