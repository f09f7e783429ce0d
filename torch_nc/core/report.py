"""A finished step, with its numbers left on the device until somebody asks for them."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_nc.records import Status, StepInfo, StepKind


@dataclass(frozen=True)
class Report:
    """With `finite` or `accepted`, the device decides the status and the host has not looked.

    A norm may be given as the norms of its parts.
    """

    status: Status
    kind: StepKind
    loss_before: Tensor | float
    loss_after: Tensor | float | None
    grad_norm: Tensor | float
    step_norm: Tensor | float
    batch_size: int | None
    hessian_batch_size: int | None
    finite: Tensor | None = None
    accepted: Tensor | None = None

    @torch.no_grad()
    def resolved(self) -> StepInfo:
        status = self.status
        if self.finite is not None and not self.finite:
            status = Status.NON_FINITE
        elif self.accepted is not None and not self.accepted:
            status = Status.REJECTED
        moved = status is Status.ACCEPTED
        after = self.loss_after if moved else self.loss_before
        return StepInfo(
            status=status,
            kind=StepKind.NONE if status is Status.NON_FINITE else self.kind,
            loss_before=float(self.loss_before),
            loss_after=None if after is None else float(after),
            grad_norm=_whole(self.grad_norm),
            step_norm=_whole(self.step_norm) if moved else 0.0,
            batch_size=self.batch_size,
            hessian_batch_size=self.hessian_batch_size,
        )


def _whole(norm: Tensor | float) -> float:
    return math.hypot(*norm.flatten().tolist()) if isinstance(norm, Tensor) else float(norm)


NOT_EVALUATED = Report(Status.NON_FINITE, StepKind.NONE, math.nan, None, math.nan, 0.0, None, None)
