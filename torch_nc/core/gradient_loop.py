"""The half of KroneckerCubic that works from `.grad`, as torch's own optimizers do."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_nc import checks
from torch_nc.capture import torch_private, trainers
from torch_nc.core import saving
from torch_nc.core.descent import DescentOptimizer
from torch_nc.core.iteration import S
from torch_nc.core.minibatch.method import MiniBatchMethod, gradient_items, swap_averages
from torch_nc.core.stateful import C
from torch_nc.objective.shards import is_distributed, own_share
from torch_nc.records import StepKind

SETTLED_RATE = 0.05  # below this `lr`, an average loses more by its lag than it gains in noise


class GradientOptimizer(DescentOptimizer[C, S]):
    """Adds the step without a closure, and the averaged weights."""

    _per_parameter = _takes_bounds = _takes_shards = True
    _cached: MiniBatchMethod | None = None
    _decoupled = False  # the default for new groups

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        default = self.defaults.setdefault("decoupled_weight_decay", self._decoupled)
        checks.flag("decoupled_weight_decay", param_group.get("decoupled_weight_decay", default))
        super().add_param_group(param_group)

    @torch_private.never_compiled
    @torch.no_grad()
    def step(self, closure: Callable[..., Any] | None = None) -> Any:
        """Take one step, from `.grad` or from a closure. Returns the closure's loss, if any."""
        if closure is not None and trainers.only_runs_forward(closure):
            return closure()
        if any(entry.get("averaged") for entry in self.state.values()):
            raise RuntimeError(
                "The model holds the averaged weights. Call optimizer.train() before training on."
            )
        if closure is not None and not self._runs_plainly(closure):
            return super().step(closure)
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        self._step_from_grad(loss)
        return loss

    @torch.no_grad()
    def eval(self) -> None:
        """Put the averaged weights in the model, unless a schedule has settled the last ones."""
        if any(float(group["lr"]) >= SETTLED_RATE for group in self.param_groups):
            swap_averages(self.state, True)

    @torch.no_grad()
    def train(self) -> None:
        """Put back the weights that training goes on from."""
        swap_averages(self.state, False)

    def _read(self, saved: dict[str, Any]) -> tuple[saving.Contents, dict[Any, Any]]:
        contents, entries = super()._read(saved)
        for p in filter(is_distributed, entries):
            for name in entries[p].keys() & {"momentum", "average"}:
                entries[p][name] = own_share(entries[p][name], p)
        return contents, entries

    def _factor_limit(self) -> int:
        raise NotImplementedError

    @property
    def _method(self) -> MiniBatchMethod:
        method, limit, replicas = self._cached, self._factor_limit(), self._ranks.group
        if (
            method is None
            or method.state is not self.state
            or (method.limit, method.replicas) != (limit, replicas)
        ):
            method = self._cached = MiniBatchMethod(self.state, limit, replicas)
        return method

    def _runs_plainly(self, closure: Callable[..., Any]) -> bool:
        """Whether something else prepares `.grad`: a trainer, or FSDP."""
        if any(is_distributed(p) for group in self.param_groups for p in group["params"]):
            return True
        return self._sampler is None and trainers.owns_gradients(closure)

    def _step_from_grad(self, loss: object) -> None:
        for group in (groups := self.param_groups):
            for key in ("lr", "weight_decay"):
                checks.non_negative(key, float(group[key]))
        items = gradient_items(groups, self.state)
        if all(item.gradient is None for item in items):
            return
        reduce = self._ranks.group is not None and not self._ranks.discovered
        done = self._method.step(groups, items, lambda g: float(g["lr"]), raw=True, reduce=reduce)
        before = loss.detach() if isinstance(loss, Tensor) and loss.numel() == 1 else math.nan
        self._report = done.report(StepKind.MOMENTUM, before, None)
