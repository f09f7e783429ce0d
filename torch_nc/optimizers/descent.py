"""The course of an iteration: evaluate, propose, and examine the point when progress ends."""

import math
from dataclasses import replace

from torch import Tensor

from torch_nc.objective.hessian import Hessian
from torch_nc.objective.objective import Point
from torch_nc.optimizers.base import C, CurvatureOptimizer
from torch_nc.optimizers.iteration import Iteration, Outcome, S
from torch_nc.optimizers.report import Report
from torch_nc.records import Status, StepKind
from torch_nc.solvers.operators import norm
from torch_nc.steps import stationary
from torch_nc.steps.trial import Trial

# Once no step helps, a gradient within this many times its rounding error still counts as small.
LENIENCE = 16


class DescentOptimizer(CurvatureOptimizer[C, S]):
    """A method supplies `_propose`. Convergence, saddles, `lr` and the sampler are handled here."""

    def _propose(self, it: Iteration[S], point: Point) -> Outcome:
        """Step from a finite point with a non-zero gradient."""
        raise NotImplementedError

    def _evaluate(self, it: Iteration[S]) -> Point:
        return it.feed.point(it.objective.start, curvature=True)

    def _begin(self, it: Iteration[S], point: Point) -> None:
        it.begin(point)

    def _moved(self, it: Iteration[S], point: Point, x: Tensor) -> None:
        """Called with the new weights, once they are final."""

    def _review(self, it: Iteration[S], point: Point, outcome: Outcome) -> None:
        """Let the sampler resize its batches."""
        it.feed.review_gradient(it.feed.noise(point))
        if outcome.direction is not None:
            it.feed.review_hessian(outcome.direction)

    def _iterate(self, it: Iteration[S]) -> tuple[Tensor, Report]:
        point = it.point = self._evaluate(it)
        self._begin(it, point)
        outcome = self._decide(it, point)
        if outcome.trial is not None and any(rate != 1 for rate in it.objective.layout.rates):
            trial = self._scaled(it, point, outcome.trial)
            outcome = replace(outcome, trial=trial) if trial else Outcome(Status.REJECTED)
        self._review(it, point, outcome)
        x, loss = (outcome.trial.x, outcome.trial.loss) if outcome.trial else (point.x, point.value)
        if outcome.trial:
            self._moved(it, point, x)
        it.progress.expected_loss = loss
        return x, Report(
            outcome.status,
            outcome.kind,
            point.mean.loss,
            it.objective.layout.sign * (loss - it.objective.penalty(x)),
            point.grad_norm,
            norm(x - point.x),
            point.size,
            it.feed.hessian_size,
        )

    def _decide(self, it: Iteration[S], point: Point) -> Outcome:
        watch, given, eps = it.progress.watch, self._tolerances.gradient, it.objective.layout.eps
        fall = 0.0 if given is not None else eps if it.noisy else math.sqrt(eps)
        watch.tolerance = watch.tolerance if given is None else given
        if watch.suspicious(point.grad_norm, fall):
            if verdict := self._examine(it, point, failed=False):
                return verdict
            it.near_stationary = True
        outcome = self._propose(it, point) if point.grad_norm else Outcome(Status.STALLED)
        if it.noisy:
            if outcome.status is not Status.STALLED:
                return outcome
            if self._sampler is not None:
                self._sampler.review_failure(gradient=True, hessian=True)
            return Outcome(Status.REJECTED, outcome.kind)
        change = abs(outcome.trial.loss - point.value) if outcome.trial else 0.0
        shown = change > it.objective.resolution(point.value)
        stuck = outcome.trial is not None and watch.stuck(point.grad_norm, shown)
        if stuck or outcome.status is Status.STALLED:
            watch.idle = 0
            return self._examine(it, point, failed=True) or Outcome(Status.STALLED, outcome.kind)
        if outcome.trial and not shown and watch.tolerance is None:
            return self._examine(it, point, failed=False) or outcome
        return outcome

    def _examine(self, it: Iteration[S], point: Point, *, failed: bool) -> Outcome | None:
        """Converge, or leave along negative curvature; None if neither is possible."""
        hessian = it.feed.hessian(point)
        if point.batch.partial:
            if not self._small(it, point, hessian, failed):
                return None
            if not it.feed.indexed:
                return self._leave(it, point, hessian, Outcome(Status.REJECTED))
        if it.feed.indexed and (point.batch.partial or hessian.batch.partial):
            # Only all the data can show a minimum. The wait keeps that to once per epoch.
            epoch = it.feed.whole()
            whole = it.objective.gradient(point.x, epoch) if point.batch.partial else point
            hessian = it.objective.hessian(point.x, epoch)
            if point.batch.partial and not self._small(it, whole, hessian, failed):
                it.progress.watch.wait = (epoch.size or 1) // (point.size or 1)
                return None
            if verdict := self._conclude(it, whole, hessian, failed):
                if verdict.trial and whole is not point:
                    loss = it.objective.value(verdict.trial.x, point.batch)
                    return replace(verdict, trial=replace(verdict.trial, loss=loss))
            return verdict
        return self._conclude(it, point, hessian, failed)

    def _conclude(
        self, it: Iteration[S], point: Point, hessian: Hessian, failed: bool
    ) -> Outcome | None:
        if self._small(it, point, hessian, failed):
            return self._leave(it, point, hessian, Outcome(Status.CONVERGED))
        return None if it.noisy else self._leave(it, point, hessian, None)

    def _small(self, it: Iteration[S], point: Point, hessian: Hessian, failed: bool) -> bool:
        watch, limit = it.progress.watch, self._tolerances.gradient
        if limit is None:
            floor = stationary.gradient_floor(it.objective, point, hessian)
            # A point that was let through once keeps its verdict.
            lenient = failed or point.grad_norm == watch.tolerance
            limit = floor * (LENIENCE if lenient else 1)
            watch.tolerance = max(floor, point.grad_norm) if point.grad_norm <= limit else floor
        watch.peak = point.grad_norm
        return point.grad_norm <= limit

    def _leave(
        self, it: Iteration[S], point: Point, hessian: Hessian, otherwise: Outcome | None
    ) -> Outcome | None:
        pair = stationary.negative_curvature(
            hessian, it.random_vector(), self._tolerances.curvature
        )
        if pair is None:
            return otherwise
        trial = stationary.escape(it.objective, point, pair, min(point.scale, it.reach(point)))
        return Outcome.of(trial, StepKind.NEGATIVE_CURVATURE) if trial else None

    def _scaled(self, it: Iteration[S], point: Point, trial: Trial) -> Trial | None:
        """Apply `lr`. If that turns a descent into a rise, fall back to one rate, and halve it."""
        layout, step = it.objective.layout, trial.x - point.x
        if not any(layout.rates):
            return Trial(point.x, point.value, 0.0)
        ceiling = point.value + it.objective.resolution(point.value)
        rate = min(1.0, *filter(None, layout.rates))
        x = point.x.addcmul(step, layout.spread(layout.rates))
        for _ in range(10):
            loss = it.objective.value(x, point.batch)
            if loss <= ceiling or (trial.loss > ceiling and math.isfinite(loss)):
                return Trial(x, loss, loss - point.value)
            x, rate = point.x.add(step, alpha=rate), rate / 2
        return None
