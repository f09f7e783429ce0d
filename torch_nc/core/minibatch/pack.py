"""Per-parameter state, kept in a few flat tensors so that one operation serves all parameters.

`optimizer.state[p]` holds views of them. Whoever replaces an entry there gets a new pack.
"""

import math
import operator
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_nc.capture.torch_private import (
    foreach_addcmul_,
    foreach_copy_,
    foreach_mul_,
    foreach_norm,
    hardshrink_backward,
)
from torch_nc.core.minibatch.bucket import EXTRA, SPARE, WORK, Bucket
from torch_nc.core.minibatch.shapes import (
    MatrixShape,
    layer_biases,
    matrix_shape,
    possible_tables,
    with_inputs_in_rows,
)
from torch_nc.objective.shards import Shards, local, spread_like
from torch_nc.solvers.whitening import Estimator, Factor
from torch_nc.steps import restart
from torch_nc.steps.first_weights import NARROW

# Scratch space for more numbers than this is given back between steps. On a CPU that is slow, as
# the system then clears every page anew.
KEPT_SCRATCH, KEPT_ON_CPU = 2**22, 2**27
# One number each per parameter, with its value in a new state or in an older one that lacks it.
NUMBERS = {
    "gradient_size": 0.0,
    "whitened_size": 1.0,
    "size": 0.0,
    "least_size": 0.0,
    "least_gain": 1.0,
    "last_rate": 0.0,
    "coherence": 1.0,
    "excess": 0.0,
    "small_size": 0.0,
    "is_table": 0.0,
    "usual_signal": 0.0,
    "forgotten": 0.0,
    "edit_limit": 0.0,
    "edit_step": 0.0,
    "is_constrained": 0.0,
    "fading_floor": 0.0,
    "stretch": 1.0,
    "gain": 1.0,
    "balance": 1.0,
    "agreement": 0.25,
    "relief": 1.0,
    "annealing": 1.0,
}


def state_dtype(param: Tensor) -> torch.dtype:
    return torch.float64 if param.dtype in (torch.float64, torch.complex128) else torch.float32


class Pack:
    """Parameters that share a device, a precision and an age.

    `work`, `spare` and `extra` are scratch space for the parameters' entries, `sums` for the
    entries of `moments`, and `number` for one number per parameter.
    """

    def __init__(self, params: list[Tensor], shards: Shards, limit: int) -> None:
        by_shape: dict[tuple[MatrixShape, int], list[Tensor]] = defaultdict(list)
        for p in params:
            by_shape[matrix_shape(p), len(p) if shards.split else 1].append(p)
        self.params, self.shards = [p for same in by_shape.values() for p in same], shards
        like = torch.empty(0, dtype=state_dtype(params[0]), device=params[0].device)
        parts = [local(p.data) for p in self.params]
        self._shapes, self._sizes = [p.shape for p in parts], [p.numel() for p in parts]
        self.momentum, self.average, *self._scratch = (
            like.new_zeros(sum(self._sizes)) for _ in range(5)
        )
        self.work, self.spare, self.extra = self._scratch
        self.work_parts, self.spare_parts, self.extra_parts = map(self.split, self._scratch)
        large = self.work.numel() > (KEPT_ON_CPU if like.is_cpu else KEPT_SCRATCH)
        self._returned = [flat.untyped_storage() for flat in self._scratch if large]
        wholes = [matrix_shape(p) for p in self.params]
        shapes = [whole.one_slice for whole in wholes]
        self.root_size = like.new_tensor(
            [math.sqrt(whole.rows * whole.columns) for whole in wholes]
        )
        self.longer_side = like.new_tensor([max(shape) for shape in shapes])
        self.aspect = like.new_tensor([max(shape) / min(shape) for shape in shapes])
        self.is_vector = like.new_tensor([p.ndim < 2 for p in self.params]).bool()
        self.is_line = like.new_tensor([min(shape) == 1 for shape in shapes]).bool()
        self.is_narrow = like.new_tensor([min(shape) <= NARROW for shape in shapes]).bool()
        self.has_narrow_matrix = any(
            p.ndim > 1 and min(shape) <= NARROW
            for p, shape in zip(self.params, shapes, strict=True)
        )
        self.may_be_head = (
            self.is_narrow & like.new_tensor([p.ndim == 2 for p in self.params]).bool()
        )
        # The place of a matrix's bias, of a bias's matrix, or else of the parameter itself.
        places, pairs = {p: k for k, p in enumerate(self.params)}, layer_biases(params)
        pairs |= {bias: matrix for matrix, bias in pairs.items()}
        self._partners = like.new_tensor([places[pairs.get(p, p)] for p in self.params]).long()
        self.has_partner = like.new_tensor([p in pairs for p in self.params])
        self.numbers = like.new_tensor([[first] * len(parts) for first in NUMBERS.values()])
        self.gradient_size, self.whitened_size, self.size, self.least_size = self.numbers[:4]
        self.least_gain, self.last_rate, self.coherence, self.excess = self.numbers[4:8]
        self.small_size, self.is_table, self.usual_signal, self.forgotten = self.numbers[8:12]
        self.edit_limit, self.edit_step, self.is_constrained = self.numbers[12:15]
        self.fading_floor, self.stretch = self.numbers[15:17]
        self.factors_and_stretch = self.numbers[16:]
        self.length_factors, self.factors_but_gain = self.numbers[17:], self.numbers[18:]
        self.gain, self.balance, self.agreement, self.relief, self.annealing = self.length_factors
        self.number, self.zero = like.new_zeros(len(parts)), like.new_zeros(())
        # What `numbers` decide: a part of each step's norm, its share of slow momentum, and more.
        self.reach, self.slow_share, self.first_annealing = derived = like.new_zeros(3, len(parts))
        scales = (sum(_diagonal_sides(whole, limit)) for whole in wholes)
        self.moments = like.new_zeros(sum(scales))
        self.sums, self.terms = torch.zeros_like(self.moments), torch.ones_like(self.moments)
        self.stored = [self.momentum, self.average, self.numbers, self.moments, derived]
        self.views: list[dict[str, Tensor]] = [
            {"momentum": spread_like(m, p), "average": spread_like(a, p)}
            | dict(zip(NUMBERS, numbers, strict=True))
            for p, m, a, numbers in zip(
                self.params, *map(self.split, self.stored[:2]), self.numbers.T, strict=True
            )
        ]
        self._taken = [0, 0, 0]  # parameters, entries and moments
        self._transposed, self._tables = with_inputs_in_rows(params), possible_tables(params, limit)
        self.buckets = [self._bucket(len(same), *key, limit) for key, same in by_shape.items()]
        self._stacks = [[b.scratch[k] for b in self.buckets] for k in range(len(self._scratch))]
        self._numbers = [b.number for b in self.buckets]
        self._momenta = [b.momentum for b in self.buckets]
        self.matrices = [b for b in self.buckets if b.columns > 1]
        factors = dict(item for b in self.matrices for item in b.factors.items())
        self.estimator = Estimator(factors) if factors else None
        columns = [b for b in self.buckets if b.columns == 1]
        self.vectors = [[b.scratch[k] for b in columns] for k in range(len(self._scratch))]
        self.vector_scales = [b.row_scales for b in columns if b.row_scales is not None]

    @cached_property
    def arrays(self) -> list[list[Tensor]]:
        """This process's part of what each parameter's gradients have taught, but for `numbers`."""
        others = {"average", *NUMBERS}
        return [[local(v) for k, v in views.items() if k not in others] for views in self.views]

    def split(self, flat: Tensor) -> list[Tensor]:
        parts = zip(flat.split(self._sizes), self._shapes, strict=True)
        return [part.view(shape) for part, shape in parts]

    def adopt(self, state: dict[Tensor, dict[str, Any]]) -> None:
        """Take over what `state` has, and leave views in its place."""
        ours, theirs = [], []
        for p, views in zip(self.params, self.views, strict=True):
            for name in views.keys() & state[p].keys():
                ours.append(local(views[name]))
                theirs.append(local(state[p][name]))
            state[p].update(views)
        if ours:
            foreach_copy_(ours, theirs)
        self._entries = [state[p] for p in self.params]
        pairs = zip(self._entries, self.views, strict=True)
        homes = [(entry, name, view) for entry, views in pairs for name, view in views.items()]
        self._homes, self._names, self._views = zip(*homes, strict=True)

    def is_in(self, state: dict[Tensor, dict[str, Any]]) -> bool:
        """Whether `state` still holds the views, and the parameters are where they were."""
        first = self.params[0]
        return (
            (first.device, state_dtype(first)) == (self.work.device, self.work.dtype)
            and all(map(operator.is_, map(state.get, self.params), self._entries))
            and all(map(operator.is_, map(dict.get, self._homes, self._names), self._views))
        )

    def norms(self, parts: list[Tensor]) -> Tensor:
        """Of each parameter's part of a flat tensor."""
        norms = torch.stack(foreach_norm(parts))
        return self.shards.total(norms.square()).sqrt() if self.shards.split else norms

    def sizes(self, parts: list[Tensor]) -> Tensor:
        """Their root mean squares."""
        return self.norms(parts).div_(self.root_size)

    def dots(self, first: Tensor, second: Tensor) -> Tensor:
        """Of each parameter's parts of two flat tensors. This spoils `extra`."""
        torch.mul(first, second, out=self.extra)
        for bucket in self.buckets:
            torch.sum(bucket.scratch[EXTRA], (1, 2), keepdim=True, out=bucket.number)
        return self.shards.total(self.number.clone())

    def from_host(self, values: Sequence[float]) -> Tensor:
        """One number for each parameter, sent without waiting for the device."""
        on_host = torch.tensor(values, dtype=self.work.dtype, device="cpu")
        return on_host.to(self.work.device, non_blocking=True)

    def partners(self, numbers: Tensor) -> Tensor:
        """The `numbers` with each layer's two swapped: its matrix's and its bias's."""
        return numbers.index_select(0, self._partners)

    def votes(self) -> Tensor:
        """Each parameter's weight in a mean over all. One that has had no gradient has none."""
        return self.root_size.mul(self.gradient_size > 1e-30)

    def all_forgotten(self, step: int) -> Tensor | None:
        """None if it is too early for a restart. A resting parameter may have missed the last."""
        return self.forgotten.max() if step > restart.AGE else None

    def scale(self, factors: Tensor, divisors: Tensor | float = 1.0) -> None:
        """Multiply each parameter's part of `work` by its own ratio."""
        torch.div(factors, divisors, out=self.number)
        foreach_mul_(self._stacks[WORK], self._numbers)

    def add_spare(self, factors: Tensor, times: float = 1.0) -> None:
        """Add to each parameter's part of `work` its own multiple of `spare`, so many `times`."""
        torch.mul(factors, times, out=self.number)
        foreach_addcmul_(self._stacks[WORK], self._stacks[SPARE], self._numbers)

    def add_momentum(self, norms: Tensor, times: int) -> None:
        """Add the momentum to `work` so many `times`, with these `norms` if its size is 1."""
        torch.div(norms, self.root_size, out=self.number)
        foreach_addcmul_(self._stacks[WORK], self._momenta, self._numbers, value=times)

    def subtract(self, source: int, factors: Tensor, divisors: Tensor | float = 1.0) -> None:
        """Take from each parameter's part of `spare` its own ratio of the buffer `source`."""
        torch.div(factors, divisors, out=self.number)
        foreach_addcmul_(self._stacks[SPARE], self._stacks[source], self._numbers, value=-1)

    def mask(self, flat: Tensor) -> None:
        """Clear the entries whose momentum is zero."""
        hardshrink_backward(flat, self.momentum, 0.0, grad_input=flat)

    def whole(self, bucket: Bucket, stack: Tensor) -> Tensor:
        return self.shards.whole(stack, bucket.rows, bucket.chunk)

    def hold_scratch(self, held: bool) -> None:
        """The buffers may be used only while they are held."""
        for storage in self._returned:
            storage.resize_(self.work.nbytes * held)

    def _bucket(self, count: int, matrix: MatrixShape, length: int, limit: int) -> Bucket:
        (rows, columns, slices, _), (first, entry, _) = matrix, self._taken
        own, chunk = self.shards.rows(length, rows // length)
        members = slice(first, first + count)
        shape, views = (count, own.stop - own.start, columns), self.views[members]
        self._taken[:2] = members.stop, entry + math.prod(shape)
        flats = [*self._scratch, self.momentum]
        *scratch, momentum = (flat[entry : self._taken[1]].view(shape) for flat in flats)

        def publish(name: str, stack: Tensor) -> Tensor:
            for view, part in zip(views, stack, strict=True):
                view[name] = part
            return stack

        def diagonal(name: str, size: int, terms: int) -> Tensor:
            span = slice(self._taken[2], self._taken[2] + count * size)
            self._taken[2], self.terms[span] = span.stop, terms
            publish(name, self.moments[span].view(count, -1))
            return self.sums[span].view(count, -1)

        def dense(name: str, size: int, width: int) -> Factor | None:
            if width == 1:
                return None
            root = self.work.new_ones(count, math.ceil(size / width), width).diag_embed()
            first = {"moments": 0 * root, "root": root, "steadiness": root.sum(3)}
            self.stored += [publish(f"{name}_{part}", stack) for part, stack in first.items()]
            return Factor(**first)

        widths = matrix.widths(limit)
        left, right = dense("left", rows, widths[0]), dense("right", columns, widths[1])
        scaled_rows, scaled_columns = _diagonal_sides(matrix, limit)
        short = {"left": left, "right": right, None: None}[matrix.orthogonalised_side(limit)]
        root = None
        if short is not None:
            root = publish("orthogonalised_root", short.root.clone()).flatten(0, 1)
            self.stored.append(root)
        return Bucket(
            rows,
            rows // slices,
            own,
            chunk,
            scratch,
            momentum,
            self.number[members, None, None],
            self.stretch[members, None, None],
            self.is_table[members, None, None, None] if matrix in self._tables else None,
            self.is_constrained[members, None, None, None],
            left,
            right,
            diagonal("row_moments", rows, columns)[:, own, None] if scaled_rows else None,
            diagonal("column_moments", columns, rows)[:, None] if scaled_columns else None,
            short,
            root,
            [side for side in (right, left if matrix in self._transposed else None) if side],
        )


def _diagonal_sides(matrix: MatrixShape, limit: int) -> tuple[int, int]:
    """How many scales the rows and the columns have."""
    left, right = matrix.widths(limit)
    return matrix.rows * (left == 1), matrix.columns * (right == 1 < matrix.columns)
