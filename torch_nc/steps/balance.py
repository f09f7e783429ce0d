"""Shorter steps for a tensor that would move the loss far more than a usual matrix does."""

import math

import torch
from torch import Tensor

MOST_SENSITIVITY = 1.65  # times the usual
LEAST_BALANCE = 1 / 8
MAIN_PATH = 6  # a sensitivity that so many wide matrices reach is a usual one too


def insensitivity(sensitivity: Tensor, is_line: Tensor) -> Tensor:
    """How many times as much a usual matrix's step moves the loss as each tensor's.

    `sensitivity` is the norm of the gradient times the size of a weight. The usual one is a
    geometric mean. Single rows and columns, such as a kernel's length scales, are no yardstick, and
    nor are matrices whose gradient is next to nothing.
    """
    logs = sensitivity.clamp_min(1e-35).log_()
    matrices = logs.masked_fill(is_line, -math.inf)
    negligible = matrices < (matrices.max() - 7).clamp_min_(-80)
    usual = matrices.masked_fill_(negligible, math.nan).nanmean()
    return (usual - logs).exp_().nan_to_num_(1.0)


def against_main_path(insensitivity: Tensor, is_narrow: Tensor) -> Tensor:
    """The `insensitivity` with a deep network's main path as the yardstick, if that is higher.

    Faint residual branches can outnumber the layers that do the work, and set the mean far below
    them all. Narrow matrices do not count, as each of many sine networks has a sensitive one.
    """
    wide = insensitivity.masked_fill(is_narrow, 1.0)
    leading = wide.topk(min(MAIN_PATH, len(wide)), largest=False).values
    return insensitivity / leading.max().clamp_max_(1.0)


def factors(
    insensitivity: Tensor, least: float = LEAST_BALANCE, out: Tensor | None = None
) -> Tensor:
    """Of each tensor's step. They stop at `least`, as the other matrices may just be faint."""
    return torch.mul(insensitivity, MOST_SENSITIVITY, out=out).clamp_(least, 1.0)
