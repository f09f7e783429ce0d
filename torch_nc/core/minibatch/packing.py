"""Which parameters share a pack, also in a model of which each batch reaches other parts.

In a small model, packing anew costs several steps, and each further pack nearly one. So a parameter
that has no gradient for now *rests* in its pack, and one that starts a bit late joins the others.
"""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_nc.capture.kernels import full_precision
from torch_nc.capture.torch_private import foreach_copy_, foreach_mul
from torch_nc.core.minibatch import ageing, schedule, update
from torch_nc.core.minibatch.pack import Pack, state_dtype
from torch_nc.objective.shards import Shards
from torch_nc.solvers.matrix_functions import exact_products

Group = dict[str, Any]
State = dict[Tensor, dict[str, Any]]

FREE_ENTRIES = 2**18  # so many may rest in a pack, and as many more as have a gradient


class Item(NamedTuple):
    """A parameter in one step. The tensors are real, and this process's parts."""

    param: Tensor
    group: int  # its group's position
    gradient: Tensor | None
    weights: Tensor  # read, and then written


class Packing:
    """Holds only what can be rebuilt from `state`. `replicas` share the inversions."""

    def __init__(self, state: State, limit: int, replicas: Any) -> None:
        self.state, self.limit, self.replicas = state, limit, replicas
        self.packs: list[Pack] = []
        self.left_out: list[Tensor] = []  # those outside the packs that are due
        self._due: list[tuple[Pack, list[int]]] = []
        self._key: list[tuple[int, bool]] = []
        self._newcomers: list[Tensor] = []

    def arranged(self, items: list[Item]) -> list[tuple[Pack, list[Item]]]:
        """The packs in which anything has a gradient, each with its items in its own order."""
        key = [(id(item.param), item.gradient is None) for item in items]
        if key != self._key or not all(pack.is_in(self.state) for pack, _ in self._due):
            self._arrange(items)
            self._key = key
        return [(pack, [items[k] for k in order]) for pack, order in self._due]

    def outside(self, packs: list[Pack]) -> list[Tensor]:
        """The parameters that have an average, and are in none of `packs`."""
        inside = {p for pack in packs for p in pack.params}
        return [p for p, entry in self.state.items() if "average" in entry and p not in inside]

    def admit_newcomers(self) -> None:
        """After its first step, a parameter takes the count of others that are still early."""
        if self._newcomers:
            counts = (entry.get("step", 0) for entry in self.state.values())
            count = max(step for step in counts if step <= schedule.EARLY_STEPS)
            for p in self._newcomers:
                self.state[p]["step"] = count
            self._key, self._newcomers = [], []

    def _arrange(self, items: list[Item]) -> None:
        self._key, self._due, self._newcomers = [], [], []
        kinds: dict[tuple[Any, ...], list[int]] = defaultdict(list)
        for k, (p, _, gradient, _) in enumerate(items):
            entry = self.state.get(p, {})
            age = entry.get("step", 0), "average" in entry
            if gradient is not None or "average" in entry:
                kinds[Shards.of(p, self.replicas), p.device, state_dtype(p), age].append(k)
        old = {frozenset(pack.params): pack for pack in self.packs}
        for (shards, *_, (step, started)), same in kinds.items():
            if not (positions := {items[k].param: k for k in _members(items, same)}):
                continue
            pack = old.pop(frozenset(positions), None)
            if pack is None or not pack.is_in(self.state):
                pack = Pack(list(positions), shards, self.limit)
                if not started:
                    with exact_products(), full_precision(pack.work.device):
                        update.start(pack, [items[positions[p]].weights for p in pack.params])
                if step == 0:
                    self._newcomers += pack.params
                for p in pack.params:
                    self.state[p].update(step=step, averaged=False)
                pack.adopt(self.state)
            update.renew_reach(pack)
            ageing.renew_first_annealing(pack)
            self._due.append((pack, [positions[p] for p in pack.params]))
        self.packs = [pack for pack, _ in self._due]
        self.left_out = self.outside(self.packs)
        self._keep_or_dissolve(list(old.values()), items)

    def _keep_or_dissolve(self, others: list[Pack], items: list[Item]) -> None:
        """A pack that is not due waits for its turn, unless it has lost a parameter."""
        free = set(self.left_out)
        waiting = free.intersection(item.param for item in items)
        for pack in others:
            if waiting.issuperset(pack.params):
                self.packs.append(pack)
                continue
            for entry in (self.state[p] for p in free.intersection(pack.params)):
                # Views would keep the whole of the old pack alive.
                entry.update({k: v.clone() for k, v in entry.items() if isinstance(v, Tensor)})


def _members(items: list[Item], same: list[int]) -> list[int]:
    """Of the positions of one kind, those that are to form a pack."""
    active = [k for k in same if items[k].gradient is not None]
    used, whole = (sum(items[k].param.numel() for k in each) for each in (active, same))
    return same if active and whole - used <= FREE_ENTRIES + used else active


@contextmanager
def resting(pack: Pack, items: list[Item], rates: Tensor) -> Iterator[None]:
    """The `items` without a gradient learn nothing and have no say. Their `rates` become 0."""
    if all(flags := [item.gradient is not None for item in items]):
        yield
        return
    awake = pack.from_host(flags)
    views = [v for own, flag in zip(pack.arrays, flags, strict=True) if not flag for v in own]
    kept, numbers = foreach_mul(views, 1), pack.numbers.clone()
    try:
        rates.mul_(awake)
        pack.gradient_size.mul_(awake)
        update.renew_reach(pack)
        yield
    finally:
        foreach_copy_(views, kept)
        torch.where(awake > 0, pack.numbers, numbers, out=pack.numbers)
