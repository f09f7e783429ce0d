"""Joins the mini-batch update to an optimizer's groups and per-parameter state."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from torch_nc.capture.kernels import full_precision
from torch_nc.capture.torch_private import below_autograd, foreach_copy_, foreach_zero_
from torch_nc.core.minibatch import bounds, constraints, schedule, update
from torch_nc.core.minibatch.pack import Pack
from torch_nc.core.minibatch.packing import Group, Item, Packing, State, resting
from torch_nc.core.report import Report
from torch_nc.objective.shards import is_distributed, local
from torch_nc.records import Status, StepKind
from torch_nc.solvers.matrix_functions import exact_products
from torch_nc.steps import averaging


class Summary(NamedTuple):
    finite: Tensor  # a bool if the step was told what is `valid`, and else 0 or 1
    grad_norms: Tensor  # one for each parameter
    step_norms: Tensor

    def report(self, kind: StepKind, loss: Tensor | float, batch_size: int | None) -> Report:
        norms = self.grad_norms, self.step_norms
        return Report(Status.ACCEPTED, kind, loss, None, *norms, batch_size, None, self.finite)


class MiniBatchMethod:
    """Holds only what can be rebuilt from `state`. `replicas` share the inversions."""

    def __init__(self, state: State, limit: int, replicas: Any) -> None:
        self.state, self.limit, self.replicas = state, limit, replicas
        self.packing = Packing(state, limit, replicas)
        self._bounds = bounds.Bounds()

    def step(
        self,
        groups: list[Group],
        items: list[Item],
        rate: Callable[[Group], float],
        *,
        raw: bool,
        reduce: bool = False,
        valid: Tensor | None = None,
        final: bool = True,
    ) -> Summary:
        """Move the weights. A `raw` gradient lacks its sign and L2 term; `reduce` averages it.

        A step that is not `final` may yet be shortened by a line search.
        """
        work = self.packing.arranged(items)
        try:
            with below_autograd():
                norms = [self._load(pack, groups, own, raw, reduce) for pack, own in work]
                grad_norms = _joined(norms)
                finite = grad_norms.sum().lt_(torch.inf)
                finite = finite if valid is None else finite.logical_and(valid)
                for entry in self.state.values():
                    if "step" in entry:
                        entry["step"] += 1
                lengths = [
                    self._move(pack, groups, own, norm, _like(finite, norm), rate)
                    for (pack, own), norm in zip(work, norms, strict=True)
                ]
                self._average_left_out(finite)
            for (pack, own), length in zip(work, lengths, strict=True):
                weights = [item.weights for item in own if item.gradient is not None]
                foreach_copy_(weights, _awake(pack.spare_parts, own))
                if final and schedule.judges_constraints(later := self._count(pack) + 1):
                    constraints.expect(pack, later, [item.weights for item in own], length)
        finally:
            for pack, _ in work:
                pack.hold_scratch(False)
        self.packing.admit_newcomers()
        return Summary(finite, grad_norms, _joined(lengths))

    def forget_momentum(self) -> None:
        for pack in self.packing.packs:
            pack.momentum.zero_()

    @contextmanager
    def undone_on_error(self) -> Iterator[None]:
        entries = {p: dict(entry) for p, entry in self.state.items()}
        stored = [tensor for pack in self.packing.packs for tensor in pack.stored]
        stored += [local(entries[p]["average"]) for p in self.packing.outside(self.packing.packs)]
        copies = [(tensor, tensor.clone()) for tensor in stored]
        try:
            yield
        except BaseException:
            for tensor, copy in copies:
                tensor.copy_(copy)
            self.state.clear()
            self.state.update(entries)
            raise

    def _count(self, pack: Pack) -> int:
        return int(self.state[pack.params[0]]["step"])

    def _load(
        self, pack: Pack, groups: list[Group], items: list[Item], raw: bool, reduce: bool
    ) -> Tensor:
        """Put the gradient in `work`, and return its parts' norms."""
        pack.hold_scratch(True)
        gradients = [item.gradient for item in items if item.gradient is not None]
        foreach_copy_(_awake(pack.work_parts, items), gradients)
        if reduce and not pack.shards.split:
            dist.all_reduce(pack.work, group=self.replicas)
            pack.work.div_(self.replicas.size())
        if raw and any(group["maximize"] for group in groups):
            pack.scale(_numbers(pack, items, [1.0 - 2 * group["maximize"] for group in groups]))
        if raw and (penalties := _decays(pack, items, groups, decoupled=False)) is not None:
            foreach_copy_(pack.spare_parts, [item.weights for item in items])
            pack.add_spare(penalties)
        if len(gradients) < len(items):
            pairs = zip(items, pack.work_parts, strict=True)
            foreach_zero_([part for item, part in pairs if item.gradient is None])
        return pack.norms(pack.work_parts)

    def _move(
        self,
        pack: Pack,
        groups: list[Group],
        items: list[Item],
        norms: Tensor,
        valid: Tensor,
        rate: Callable[[Group], float],
    ) -> Tensor:
        """Put the new weights in `spare`, and return the norms of their steps."""
        step, weights = self._count(pack), [item.weights for item in items]
        rates = _numbers(pack, items, [rate(group) for group in groups])
        penalties, decays = (_decays(pack, items, groups, decoupled=d) for d in (False, True))
        if schedule.judges_constraints(step):
            constraints.judge(pack, step, weights, valid)
        if boxes := self._bounds.boxes(pack, groups, items):
            bounds.hold_pressed(pack, boxes, weights, valid)
            norms = pack.norms(pack.work_parts)
        with resting(pack, items, rates):
            with exact_products(), full_precision(pack.work.device):
                lengths = update.move(pack, step, norms, valid, weights, rates, penalties, decays)
            bounds.project(pack, boxes)
            update.average(pack, step, valid)
        return lengths

    def _average_left_out(self, valid: Tensor) -> None:
        """The others adapt to a frozen parameter as it is, and not to its old average."""
        for p in self.packing.left_out:
            if (entry := self.state.get(p)) and schedule.reviews(step := entry["step"]):
                average = local(entry["average"])
                weight = 1 - (1 - averaging.newest(step)) ** schedule.interval(step)
                average.lerp_(_like(local(p), average), _like(valid, average) * weight)


def _awake(parts: list[Tensor], items: list[Item]) -> list[Tensor]:
    return [part for part, item in zip(parts, items, strict=True) if item.gradient is not None]


def _joined(parts: list[Tensor]) -> Tensor:
    first, *others = parts
    return torch.cat([first, *(part.to(first.device) for part in others)]) if others else first


def _like(tensor: Tensor, other: Tensor) -> Tensor:
    """`to` is dispatched even where it has nothing to do."""
    same = (tensor.dtype, tensor.device) == (other.dtype, other.device)
    return tensor if same else tensor.to(other)


def _decays(
    pack: Pack, items: list[Item], groups: list[Group], *, decoupled: bool
) -> Tensor | None:
    found = [float(g["weight_decay"]) * (g["decoupled_weight_decay"] == decoupled) for g in groups]
    return _numbers(pack, items, found) if any(found) else None


def _numbers(pack: Pack, items: list[Item], by_group: list[float]) -> Tensor:
    """One for each item."""
    if len(set(by_group)) == 1:
        return torch.full_like(pack.number, by_group[0])
    return pack.from_host([by_group[item.group] for item in items])


def gradient_items(groups: list[Group], state: State) -> list[Item]:
    """The parameters that have a `.grad`, or have had one and are not frozen."""
    items: dict[Tensor, Item] = {}
    for k, group in enumerate(groups):
        for p in group["params"]:
            gradient = p.grad
            if (gradient is None and not (p.requires_grad and p in state)) or not p.numel():
                continue
            if gradient is not None and gradient.layout != torch.strided:
                gradient = gradient.to_dense()
            if type(p) is torch.nn.Parameter and not p.is_complex():
                items[p] = Item(p, k, gradient, p)
                continue
            if is_distributed(gradient) and gradient.placements != p.placements:
                gradient = gradient.redistribute(placements=p.placements)
            items[p] = Item(p, k, None if gradient is None else local(gradient), local(p))
    return list(items.values())


def swap_averages(state: State, averaged: bool) -> None:
    """Put the averages in the parameters, or take them out again."""
    for p, entry in state.items():
        if entry.get("averaged", averaged) != averaged:
            weights, stored = local(p), local(entry["average"])
            found = weights.clone()
            weights.copy_(stored)
            stored.copy_(found)
            entry["averaged"] = averaged
