"""Whitened momentum, with steps sized by each tensor's own weights."""

import math
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT
from typing_extensions import Unpack

from torch_nc import checks
from torch_nc.core.base import CommonOptions
from torch_nc.core.gradient_loop import GradientOptimizer
from torch_nc.core.iteration import Iteration, Outcome
from torch_nc.core.minibatch import migration
from torch_nc.core.minibatch.method import Summary
from torch_nc.core.minibatch.packing import Item
from torch_nc.core.report import Report
from torch_nc.objective.point import Point
from torch_nc.records import Status, StepKind
from torch_nc.sampling.pace import cheap_size, paced
from torch_nc.solvers.kronecker import FACTOR_SIZE
from torch_nc.solvers.operators import read
from torch_nc.steps.line_search import backtrack
from torch_nc.steps.smoothed_length import smoothed, step_length

SAMPLER_INTERVAL, IDLE_INTERVAL = 16, 64  # between probes that take no product
# Of a full-batch step's multiple. One that must be shorter is left to Newton's method.
LEAST_TRUST, MOST_TRUST = 1 / 64, 64.0


@dataclass(frozen=True)
class Options:
    probe_interval: int | None
    negative_curvature: bool
    max_factor_size: int


@dataclass
class State:
    """What only closures need. The method's own state is per parameter."""

    steps: int = 0
    probe_at: int = 0
    tested_at: int = 0
    slope: float | None = None
    curvature: float | None = None
    full_batch: bool = False
    trust: float = 1.0  # the multiple of its step that the last line search took
    end_loss: Tensor | None = None  # where the last step ended, if that was measured
    repeated: Tensor | None = None  # whether the step after it found that loss again


class KroneckerCubic(GradientOptimizer[Options, State]):
    """The first choice for mini-batch deep learning. `step()` needs no closure.

    `eval()` puts averaged weights in the model, and `train()` takes them out again.

    With a closure, an occasional probe runs the sampler's test and sees whether the loss is the
    same from step to step. If it is, steps are line-searched and end in Newton's method.

    Args:
        decoupled_weight_decay: `weight_decay` shrinks the weights directly, as in AdamW; per group.
        probe_interval: with a closure, the steps between Hessian products, from which a cubic
            model corrects the step's length. None takes no products.
        negative_curvature: let that model lengthen the step, up to twice.
        max_factor_size: the widest block of a dense factor. 0 leaves a diagonal preconditioner.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        decoupled_weight_decay: bool = False,
        probe_interval: int | None = None,
        negative_curvature: bool = True,
        max_factor_size: int = FACTOR_SIZE,
        **common: Unpack[CommonOptions],
    ) -> None:
        options = Options(
            checks.optional(checks.count, "probe_interval", probe_interval),
            checks.flag("negative_curvature", negative_curvature),
            checks.natural("max_factor_size", max_factor_size),
        )
        self._decoupled = decoupled_weight_decay
        super().__init__(params, options, State, lr, **common)

    def eval(self) -> None:
        """Put the averaged weights in the model, but not in a full-batch fit or after a decay."""
        if not self._state.full_batch:
            super().eval()

    def _factor_limit(self) -> int:
        return self._options.max_factor_size

    def _step_from_grad(self, loss: object) -> None:
        super()._step_from_grad(loss)
        self._state.full_batch = False

    def _upgrade(
        self, records: dict[str, Any], version: int, saved: dict[str, Any]
    ) -> dict[Any, dict[str, Any]]:
        params, state = self._positions(saved["param_groups"]), saved["state"]
        if version <= 2:
            state = migration.per_parameter(records, list(params.values()))
        elif version <= 10:
            state = {
                key: migration.with_stack_scales(state[key], params[key])
                for key in state.keys() & params.keys()
            }
        limit = records["options"].get("max_factor_size", FACTOR_SIZE)
        return {
            key: migration.with_todays_factors(entry, params[key], limit)
            for key, entry in state.items()
            if key in params
        }

    def _iterate(self, it: Iteration[State]) -> tuple[Tensor, Report]:
        state, objective = it.state, it.objective
        probing = state.full_batch or state.steps >= state.probe_at
        objective.closure.keeps_clipping = not state.full_batch
        objective.closure.counts_activations = probing and self._sampler is not None
        curvature = probing and self._options.probe_interval is not None
        it.point = it.batches.point(objective.start, curvature=curvature, test=probing, groups=2)
        if state.end_loss is not None:
            allowed = objective.repeatability * state.end_loss.abs()
            state.repeated, state.end_loss = (it.point.loss - state.end_loss).abs() <= allowed, None
        if probing:
            # Only these steps call the closure again after the state has changed.
            with self._method.undone_on_error():
                result = self._probe(it, it.point)
        else:
            result = self._mini_batch_step(it, it.point)
        state.steps += 1
        return result

    def _moved_weights(
        self, it: Iteration[State], point: Point, length: float | None
    ) -> tuple[Tensor, Summary]:
        """Where the update leads: by `length` times `lr`, or without `lr` if that is None."""
        layout, x = it.objective.layout, point.x.clone()
        groups = {p: k for k, group in enumerate(self.param_groups) for p in group["params"]}
        parts = zip(layout.params, layout.split(point.gradient), layout.split(x), strict=True)
        items = [
            Item(p, groups[p], gradient if used else None, weights)
            for (p, gradient, weights), used in zip(parts, point.mean.used, strict=True)
        ]
        if not any(point.mean.used):
            zero = x.new_zeros(())
            return x, Summary(point.loss.isfinite(), zero, zero)

        def rate(group: dict[str, Any]) -> float:
            return 1.0 if length is None else length * float(group["lr"])

        valid, final = point.loss.isfinite(), length is not None
        summary = self._method.step(
            self.param_groups, items, rate, raw=False, valid=valid, final=final
        )
        return it.objective.project(x), summary

    def _mini_batch_step(self, it: Iteration[State], point: Point) -> tuple[Tensor, Report]:
        state = it.state
        length = step_length(state.slope or 0.0, state.curvature or 0.0)
        x, done = self._moved_weights(it, point, length)
        kind = StepKind.NEGATIVE_CURVATURE if length > 1 else StepKind.MOMENTUM
        return x, done.report(kind, point.mean.loss, point.size)

    def _probe(self, it: Iteration[State], point: Point) -> tuple[Tensor, Report]:
        state, objective = it.state, it.objective
        point.check_finite()
        repeated = None if state.repeated is None else bool(state.repeated)
        it.classify(point, repeated)
        shrinks = any(g["decoupled_weight_decay"] and g["weight_decay"] for g in self.param_groups)
        state.full_batch = repeated is not None and not it.noisy and not shrinks
        usual = IDLE_INTERVAL if self._sampler is None else SAMPLER_INTERVAL
        interval = self._options.probe_interval or usual
        state.probe_at = state.steps + 1 + min(state.steps // 2, interval - 1)
        if state.full_batch or not point.grad_norm:
            return self._checked_step(it, point)
        length = step_length(state.slope or 0.0, state.curvature or 0.0)
        x, report = self._mini_batch_step(it, point)
        if not point.batch.partial:
            mean = objective.mean_loss(x, point.batch)
            state.end_loss = objective.loss_of(x, mean)
            report = replace(report, loss_after=mean.loss)
            # Before the second step, a mini-batch cannot be told from a full one.
            if repeated is None and not shrinks and not state.end_loss <= point.loss:
                return self._checked_step(it, point)
        if self._options.probe_interval is not None:
            self._measure_curvature(it, point, (x - point.x) / length)
        self._review(it, point, Outcome(Status.ACCEPTED))
        return x, report

    def _measure_curvature(self, it: Iteration[State], point: Point, step: Tensor) -> None:
        state, product = it.state, it.batches.hessian(point)(step)
        slope, curvature = read(point.gradient.dot(step).abs(), product.dot(step))
        if math.isfinite(curvature):
            curvature = curvature if self._options.negative_curvature else max(curvature, 0.0)
            state.slope = smoothed(state.slope, slope)
            state.curvature = smoothed(state.curvature, curvature)

    def _checked_step(self, it: Iteration[State], point: Point) -> tuple[Tensor, Report]:
        """A step along the course that all methods share, with its test of convergence."""
        x, report = super()._iterate(it)
        it.state.end_loss = point.loss.new_full((), it.progress.expected_loss or 0.0)
        return x, report

    def _evaluate(self, it: Iteration[State]) -> Point:
        assert it.point is not None
        return it.point

    def _begin(self, it: Iteration[State], point: Point) -> None:
        """`_probe` has already decided whether the objective is noisy."""

    def _checks_trials(self, it: Iteration[State]) -> bool:
        return False

    def _propose(self, it: Iteration[State], point: Point) -> Outcome:
        state, objective = it.state, it.objective
        for _ in range(2):
            step = objective.restrict(self._moved_weights(it, point, None)[0] - point.x)
            (slope,) = read(point.gradient.dot(step))
            if slope < 0:
                first = min(MOST_TRUST, 2 * max(state.trust, LEAST_TRUST))
                trial = backtrack(objective, point, step, slope, first=first, interpolate=True)
                state.trust = trial.fraction if trial else 0.0
                if state.trust >= LEAST_TRUST:
                    return Outcome.of(trial, StepKind.MOMENTUM)
            self._method.forget_momentum()
        return Outcome(Status.STALLED)

    def _review(self, it: Iteration[State], point: Point, outcome: Outcome) -> None:
        state = it.state
        if noise := it.batches.noise(point):
            cheap = cheap_size(len(point.x), it.objective.activations(point) / noise.size)
            it.batches.review_gradient(paced(noise, cheap, state.steps + 1, state.tested_at))
        state.tested_at = state.steps + 1
