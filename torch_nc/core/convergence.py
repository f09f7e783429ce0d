"""The verdict on a point, which no choice of units changes.

A point is stationary if the Newton model promises less than the loss's rounding error. It is a
minimum if, further, the equilibrated Hessian has no negative curvature, and probes of the loss
confirm the directions where it has next to none.
"""

import math
import time
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torch_nc.capture.tape import Order
from torch_nc.core.iteration import Iteration, Outcome
from torch_nc.objective.budget import OverBudgetError
from torch_nc.objective.hessian import Hessian
from torch_nc.objective.point import Point
from torch_nc.records import Status, StepKind
from torch_nc.solvers.lanczos import Eigenpair
from torch_nc.solvers.newton_model import DenseNewton, IterativeNewton, NewtonModel
from torch_nc.solvers.operators import length
from torch_nc.steps.probes import Probes
from torch_nc.steps.stationary import (
    Rounding,
    damped_newton,
    escape,
    fixed_probe,
    gradient_floor,
    negative_curvature,
    refine,
)

DENSE_SIZE = 400  # parameters up to which the matrix costs no more than CG and Lanczos would
# What a check may take within a plain `step`. Under `minimize`, its budget decides.
MAX_CALLS, MAX_SECONDS = 4096, 15.0


@dataclass(frozen=True)
class Tolerances:
    gradient: float | None
    curvature: float | None


def check_convergence(
    it: Iteration[Any], point: Point, tolerances: Tolerances, *, stuck: bool
) -> Outcome | None:
    """CONVERGED, STALLED on a plateau, a step that the check found, or None.

    `stuck` says that the method makes no visible progress, so that a Newton step is welcome.
    """
    objective, monitor = it.objective, it.progress.monitor
    order, objective.trial_order = objective.trial_order, Order.LOSS
    monitor.peak, monitor.near = point.grad_norm, False
    limits = (
        (math.inf, it.run.deadline) if it.run else (MAX_CALLS, time.perf_counter() + MAX_SECONDS)
    )
    try:
        with objective.budget.limited(*limits):
            return _check_batch(it, point, tolerances, stuck)
    except OverBudgetError:
        if it.run and stuck:
            raise
        monitor.wait = MAX_CALLS
        if not it.batches.indexed:
            return None
        # All the data would cost too much. The batch can still show the way off a saddle.
        outcome = _Check(it, point, it.batches.hessian(point), tolerances).run(stuck=False)
        return outcome if outcome and outcome.trial else None
    finally:
        objective.trial_order = order


def _check_batch(
    it: Iteration[Any], point: Point, tolerances: Tolerances, stuck: bool
) -> Outcome | None:
    objective, monitor, hessian = it.objective, it.progress.monitor, it.batches.hessian(point)
    if it.noisy:
        limit = tolerances.gradient
        monitor.tolerance = gradient_floor(objective, point, hessian) if limit is None else limit
        if point.grad_norm > monitor.tolerance:
            return None  # a batch's negative curvature is mostly noise
    if not (it.batches.indexed and (point.batch.partial or hessian.batch.partial)):
        outcome = _Check(it, point, hessian, tolerances).run(stuck)
        verdict = outcome is not None and outcome.trial is None
        return Outcome(Status.REJECTED) if verdict and point.batch.partial else outcome
    # Only all the data can show a minimum.
    epoch = it.batches.whole()
    whole = objective.gradient(point.x, epoch) if point.batch.partial else point
    outcome = None
    if not point.batch.partial or whole.grad_norm <= 16 * (monitor.tolerance or 0.0):
        outcome = _Check(it, whole, objective.hessian(point.x, epoch), tolerances).run(stuck)
    if outcome is None and point.batch.partial:
        monitor.wait = (epoch.size or 1) // (point.size or 1)
    if outcome and outcome.trial and whole is not point:
        loss = objective.value(outcome.trial.x, point.batch)
        return replace(outcome, trial=replace(outcome.trial, loss=loss))
    return outcome


class _Check:
    def __init__(
        self, it: Iteration[Any], point: Point, hessian: Hessian, tolerances: Tolerances
    ) -> None:
        self.it, self.point, self.hessian, self.tolerances = it, point, hessian, tolerances
        self.objective, self.monitor = it.objective, it.progress.monitor
        point.check_finite()
        known = hessian.eps, point.gradient, self.objective.magnitudes(point.x)
        self.model: NewtonModel = (
            DenseNewton(hessian.dense(), *known)
            if len(point.x) <= DENSE_SIZE
            else IterativeNewton(hessian, *known, it.random_vector)
        )
        self.rounding = Rounding.at(self.objective, point, self.model)

    def run(self, stuck: bool) -> Outcome | None:
        objective, point, model, given = self.objective, self.point, self.model, self.tolerances
        small = given.gradient is not None and point.grad_norm <= given.gradient
        if not model.live.any():
            return Outcome(Status.CONVERGED) if small else self._probe(derivatives=False)
        vanishing = False
        if not small:
            decrease = model.decrease(self.rounding.decrease)
            vanishing = self.monitor.vanishing(model.step().vector, decrease, point.value)
            small = given.gradient is None and (decrease <= self.rounding.decrease or vanishing)
            if (small or stuck) and (trial := refine(objective, point, model, self.rounding)):
                self.monitor.near = True
                return Outcome.of(trial, StepKind.NEWTON)
            if stuck and not small and (trial := damped_newton(objective, point, model)):
                return Outcome.of(trial, StepKind.NEWTON)
        if pair := self._negative_curvature():
            visible = math.sqrt(2000 * self.rounding.loss / -pair.value)
            reach = max(min(point.scale, self.it.reach(point)), visible)
            trial = escape(objective, point, pair, reach)
            return Outcome.of(trial, StepKind.NEGATIVE_CURVATURE) if trial else None
        if not small:
            return None
        if given.gradient is not None:
            return Outcome(Status.CONVERGED)
        return self._probe(vanishing=vanishing)

    def _negative_curvature(self) -> Eigenpair | None:
        if (limit := self.tolerances.curvature) is not None:
            return negative_curvature(self.hessian, self.it.random_vector(), limit)
        pair = self.model.leftmost
        if pair.value >= -min(max(100 * self.hessian.eps, 1e-10), 0.05) * pair.scale:
            return None
        size = length(pair.vector)
        return replace(pair, value=pair.value / size / size or -1e-300, vector=pair.vector / size)

    def _probe(self, *, derivatives: bool = True, vanishing: bool = False) -> Outcome:
        objective, model = self.objective, self.model
        signs = fixed_probe(objective, self.point.x)
        probes = Probes(objective, self.point, self.rounding.loss, model.lengths, signs)
        idle = ~model.live & (signs != 0)
        held = objective.box is not None and bool((signs == 0).any())
        sound = not idle.any() or probes.idle_is_harmless(idle, may_be_unused=derivatives or held)
        if derivatives:
            if vanishing:
                probes.beyond(model.step().vector)
            axes = model.flat_axes() if self.tolerances.curvature is None else []
            for axis in axes:
                probes.along(axis)
            if axes and not vanishing and abs(self.point.value) > self.rounding.decrease:
                sound &= all(map(self._is_redundancy, axes)) and not probes.ran_off(axes)
            sound &= probes.entries_determined(model.live)
        if probes.lower is not None:
            return Outcome.of(probes.lower, StepKind.NEGATIVE_CURVATURE)
        self.monitor.near = True
        return Outcome(Status.CONVERGED if sound else Status.STALLED)

    def _is_redundancy(self, axis: Tensor) -> bool:
        """Whether a direction with no curvature is a symmetry, and not a long, curved valley."""
        point, model, span = self.point, self.model, self.rounding.span
        loss, eps = abs(point.value), self.objective.closure.eps
        # Its slope, with that slope's error, must bring next to nothing over the weights' length.
        slope = abs(point.gradient.dot(axis).item()) + eps * math.sqrt(loss)
        # And the Hessian may bend down only as far as the gradient that is left explains.
        bend = 10 * length(point.gradient * model.lengths) * math.sqrt(len(point.x))
        unexplained = (-model.leftmost.value - 4 * model.floor) * span > bend
        return slope * span <= math.sqrt(eps) / 16 * loss and not unexplained
