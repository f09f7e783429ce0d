"""Per-parameter state, kept in a few flat tensors so that one operation serves all parameters.

`optimizer.state[p]` holds views of them. Whoever replaces an entry there gets a new pack.
"""

import math
import operator
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_nc.capture.torch_private import foreach_copy_, foreach_mul_, foreach_norm
from torch_nc.objective.shards import Shards, is_distributed, local, spread_like
from torch_nc.solvers.whitening import Factor, factor_widths

# Scratch space for more numbers than this is given back between steps.
KEPT_SCRATCH = 2**22
# One number each per parameter, with its value in a new state or in an older one that lacks it.
NUMBERS = {
    "gradient_size": 0.0,
    "whitened_size": 1.0,
    "size": 0.0,
    "least_size": 0.0,
    "least_gain": 1.0,
    "last_rate": 0.0,
    "gain": 1.0,
    "balance": 1.0,
    "agreement": 0.25,
    "relief": 1.0,
}


def matrix_shape(param: Tensor) -> tuple[int, int]:
    """The first dimension by the rest. A vector is one column."""
    size = param.numel() * (2 if param.is_complex() else 1)
    rows = len(param) if param.ndim > 1 else size
    return rows, size // rows


def state_dtype(param: Tensor) -> torch.dtype:
    return torch.float64 if param.dtype in (torch.float64, torch.complex128) else torch.float32


@dataclass(frozen=True)
class Bucket:
    """Parameters of one matrix shape. Each tensor here has one slice for each of them."""

    rows: int
    own: slice  # the rows that this process holds
    chunk: int  # the most that any process holds
    work: Tensor
    spare: Tensor
    number: Tensor
    row_sums: Tensor
    column_sums: Tensor | None
    column_moments: Tensor | None
    left: Factor | None
    right: Factor | None
    orthogonaliser: Tensor | None  # on the shorter side
    identity: Tensor | None  # of that size

    @cached_property
    def is_wide(self) -> bool:
        return self.rows <= self.work.shape[2]


class Pack:
    """Parameters that share a device, a precision and an age.

    `work` and `spare` are scratch space for the parameters' entries, `sums` for the entries of
    `moments`, and `number` for one number per parameter.
    """

    def __init__(self, params: list[Tensor], shards: Shards, limit: int) -> None:
        by_shape: dict[tuple[int, int, int], list[Tensor]] = defaultdict(list)
        for p in params:
            by_shape[(*matrix_shape(p), len(p) if shards.split else 1)].append(p)
        self.params, self.shards = [p for same in by_shape.values() for p in same], shards
        like = torch.empty(0, dtype=state_dtype(params[0]), device=params[0].device)
        parts = [local(p.data) for p in self.params]
        self._shapes, self._sizes = [p.shape for p in parts], [p.numel() for p in parts]
        self.momentum, self.average, self.work, self.spare = (
            like.new_zeros(sum(self._sizes)) for _ in range(4)
        )
        self.work_parts, self.spare_parts = self.split(self.work), self.split(self.spare)
        shapes = [matrix_shape(p) for p in self.params]
        self.root_size = like.new_tensor([math.sqrt(m * n) for m, n in shapes])
        self.is_vector = like.new_tensor([p.ndim < 2 for p in self.params]).bool()
        self.numbers = like.new_tensor([[first] * len(parts) for first in NUMBERS.values()])
        self.gradient_size, self.whitened_size, self.size, self.least_size = self.numbers[:4]
        self.least_gain, self.last_rate = self.numbers[4:6]
        self.length_factors = self.numbers[6:]
        self.gain, self.balance, self.agreement, self.relief = self.length_factors
        self.number = like.new_zeros(len(parts))
        self.reach = like.new_zeros(len(parts))  # the part of a step's length that those decide
        self.moments = like.new_zeros(sum(m + n * (n > 1) for m, n in shapes))
        self.sums, self.terms = torch.zeros_like(self.moments), torch.ones_like(self.moments)
        self.stored = [self.momentum, self.average, self.numbers, self.moments, self.reach]
        self.views: list[dict[str, Tensor]] = [
            {"momentum": spread_like(m, p), "average": spread_like(a, p)}
            | dict(zip(NUMBERS, numbers, strict=True))
            for p, m, a, numbers in zip(
                self.params, *map(self.split, self.stored[:2]), self.numbers.T, strict=True
            )
        ]
        self._taken = [0, 0, 0]  # parameters, entries and moments
        self.buckets = [self._bucket(len(same), *key, limit) for key, same in by_shape.items()]
        self.stacks, self._numbers = (
            [b.work for b in self.buckets],
            [b.number for b in self.buckets],
        )
        self.matrices = [b for b in self.buckets if b.column_sums is not None]
        self.columns = [b for b in self.buckets if b.column_sums is None]

    def split(self, flat: Tensor) -> list[Tensor]:
        parts = zip(flat.split(self._sizes), self._shapes, strict=True)
        return [part.view(shape) for part, shape in parts]

    def adopt(self, state: dict[Tensor, dict[str, Any]]) -> None:
        """Take over what `state` has, and leave views in its place."""
        ours, theirs = [], []
        for p, views in zip(self.params, self.views, strict=True):
            for name in views.keys() & state[p].keys():
                found = state[p][name]
                if is_distributed(p) and name in ("momentum", "average"):
                    found = found if is_distributed(found) else self._own_rows(found)
                ours.append(local(views[name]))
                theirs.append(local(found))
            state[p].update(views)
        if ours:
            foreach_copy_(ours, theirs)

    def is_in(self, state: dict[Tensor, dict[str, Any]]) -> bool:
        """Whether `state` still holds the views, and the parameters are where they were."""
        first = self.params[0]
        return (first.device, state_dtype(first)) == (self.work.device, self.work.dtype) and all(
            all(map(operator.is_, map(state.get(p, {}).get, views), views.values()))
            for p, views in zip(self.params, self.views, strict=True)
        )

    def norms(self, parts: list[Tensor]) -> Tensor:
        """The root mean square of each parameter's part of a flat tensor."""
        norms = torch.stack(foreach_norm(parts))
        if self.shards.split:
            norms = self.shards.total(norms.square()).sqrt()
        return norms.div_(self.root_size)

    def scale(self, factors: Tensor, divisors: Tensor | float = 1.0) -> None:
        """Multiply each parameter's part of `work` by its own ratio."""
        torch.div(factors, divisors, out=self.number)
        foreach_mul_(self.stacks, self._numbers)

    def add_spare(self, factors: Tensor) -> None:
        """Add to each parameter's part of `work` its own multiple of `spare`."""
        self.number.copy_(factors)
        for bucket in self.buckets:
            bucket.work.addcmul_(bucket.spare, bucket.number)

    def whole(self, bucket: Bucket, stack: Tensor) -> Tensor:
        return self.shards.whole(stack, bucket.rows, bucket.chunk)

    @contextmanager
    def scratch(self) -> Iterator[None]:
        """`work` and `spare` may be used within."""
        large = self.work.numel() > KEPT_SCRATCH
        storages = [flat.untyped_storage() for flat in (self.work, self.spare) if large]
        for storage in storages:
            storage.resize_(self.work.nbytes)
        try:
            yield
        finally:
            for storage in storages:
                storage.resize_(0)

    def _own_rows(self, whole: Tensor) -> Tensor:
        return whole[self.shards.rows(len(whole), 1)[0]]

    def _bucket(self, count: int, rows: int, columns: int, length: int, limit: int) -> Bucket:
        first, entry, _ = self._taken
        own, chunk = self.shards.rows(length, rows // length)
        shape, views = (count, own.stop - own.start, columns), self.views[first : first + count]
        self._taken[:2] = first + count, entry + math.prod(shape)
        work, spare = (flat[entry : self._taken[1]].view(shape) for flat in (self.work, self.spare))

        def publish(name: str, stack: Tensor) -> Tensor:
            for view, part in zip(views, stack, strict=True):
                view[name] = part
            return stack

        def diagonal(name: str, size: int, terms: int) -> tuple[Tensor, Tensor]:
            span = slice(self._taken[2], self._taken[2] + count * size)
            self._taken[2], self.terms[span] = span.stop, terms
            return publish(name, self.moments[span].view(count, -1)), self.sums[span].view(
                count, -1
            )

        def dense(name: str, size: int, width: int) -> Factor | None:
            if width == 1:
                return None
            root = work.new_ones(count, size // width, width).diag_embed()
            self.stored += [publish(f"{name}_moments", 0 * root), publish(f"{name}_root", root)]
            return Factor(*self.stored[-2:])

        row_sums = diagonal("row_moments", rows, columns)[1][:, own, None]
        moments, sums = diagonal("column_moments", columns, rows) if columns > 1 else (None, None)
        left, right = factor_widths(rows, columns, limit)
        identity = orthogonaliser = None
        if 1 < (short := min(rows, columns)) <= limit:
            identity = work.new_ones(short).diag()
            self.stored.append(orthogonaliser := identity.repeat(count, 1, 1))
            publish("orthogonaliser", orthogonaliser)
        return Bucket(
            rows,
            own,
            chunk,
            work,
            spare,
            self.number[first : first + count, None, None],
            row_sums,
            None if sums is None else sums[:, None],
            moments,
            dense("left", rows, left),
            dense("right", columns, right),
            orthogonaliser,
            identity,
        )
