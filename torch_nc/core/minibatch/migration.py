"""KroneckerCubic's state of older formats, as today's per-parameter state."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_nc.core.minibatch.shapes import is_stack, matrix_shape
from torch_nc.objective.shards import local
from torch_nc.solvers.whitening import damped, input_weights, inverse_root

_NOISE_SHARE = 0.25  # of a gradient's size, that its momentum has in pure noise
_KEPT = ("steps", "probe_at", "tested_at", "full_batch", "end_loss", "repeated")


def per_parameter(records: dict[str, Any], params: list[Tensor]) -> dict[int, dict[str, Any]]:
    """The step count, momentum and gains carry over, and `records` keeps only the rest.

    The old factors belong to another preconditioner. Mean squares of the momentum stand in for
    them, and the average starts at the next step's weights.
    """
    old = records.get("state")
    if not isinstance(old, dict):
        return {}
    records["state"] = {name: old[name] for name in _KEPT if name in old}
    if old.get("momentum") is None:
        return {}
    positions = records["progress"]["positions"]
    shapes = [matrix_shape(params[k])[:2] for k in positions]
    sizes = [rows * columns for rows, columns in shapes]
    if not isinstance(old["momentum"], Tensor) or old["momentum"].shape != (sum(sizes),):
        raise ValueError("The saved momentum is damaged. Load an intact checkpoint.")
    state = {}
    for k, shape, part, gain in zip(
        positions, shapes, old["momentum"].split(sizes), old["boosts"], strict=True
    ):
        size = part.square().mean().sqrt() / _NOISE_SHARE
        momentum = part / size.clamp_min(1e-30)
        squares = (momentum / _NOISE_SHARE).square().view(shape)
        whole = local(params[k].detach()).shape if params[k].is_complex() else params[k].shape
        state[k] = {
            "step": old["steps"],
            "momentum": momentum.view(whole),
            "gradient_size": size,
            "gain": gain,
            "least_gain": gain.new_ones(()),
            "row_moments": squares.mean(1),
        } | ({"column_moments": squares.mean(0)} if shape[1] > 1 else {})
    return state


def with_stack_scales(entry: dict[str, Any], param: Tensor) -> dict[str, Any]:
    """From format 3 to 10, a stack had one row for each slice.

    The diagonals of its moments become the scales of today's rows and columns.
    """
    if not is_stack(param) or "momentum" not in entry:
        return entry
    slices, height, _ = param.shape
    width = height * matrix_shape(param).columns
    by_slice = _scales(entry, "left", "row_moments", slices)
    within = _scales(entry, "right", "column_moments", width).view(height, -1)
    sides = ("left_", "right_", "orthogonalise")
    return {name: value for name, value in entry.items() if not name.startswith(sides)} | {
        "row_moments": by_slice.outer(_relative(within.mean(1))).flatten(),
        "column_moments": within.mean(0),
    }


def _scales(entry: dict[str, Any], side: str, name: str, size: int) -> Tensor:
    """A side's own, or else those that its dense factor implies."""
    scales: Tensor | None = entry.get(name)
    if scales is not None:
        return scales
    return _relative(entry[f"{side}_moments"].diagonal(dim1=1, dim2=2).flatten()[:size])


def _relative(squares: Tensor) -> Tensor:
    return squares / squares.mean().clamp_min(1e-30)


def with_todays_factors(entry: dict[str, Any], param: Tensor, limit: int) -> dict[str, Any]:
    """Up to format 10, spectral weights had a right factor and not scales.

    Up to format 6, the same holds for a very long side of a thin matrix.
    Up to format 5, factors were wider, and a long side of rows had only scales. Up to format 4,
    every side had scales, and a dense factor held only correlations. An orthogonaliser that no
    longer fits is left to the next review.
    """
    entry = {name: value for name, value in entry.items() if name != "orthogonaliser"}
    orthogonalised = entry.pop("orthogonalised_root", None)
    matrix = matrix_shape(param)
    sides = ("left", "row_moments", matrix.rows), ("right", "column_moments", matrix.columns)
    for (side, scales, size), width in zip(sides, matrix.widths(limit), strict=True):
        if width == 1:
            if entry.pop(f"{side}_root", None) is not None:
                entry[scales] = _scales(entry, side, scales, size)
                for name in (
                    f"{side}_moments",
                    f"{side}_steadiness",
                    *["stretch"] * (side == "right"),
                ):
                    entry.pop(name, None)
            continue
        old, squares = entry.get(f"{side}_moments"), entry.pop(scales, None)
        if squares is not None:
            old = squares.new_ones(1, 1, 1) if old is None else old
            roots = squares.view(-1, old.shape[2]).sqrt()
            old = roots[:, :, None] * old * roots[:, None]
            old /= old.diagonal(dim1=1, dim2=2).sum().clamp_min(1e-30)
        elif old is None or old.shape[2] == width:
            continue
        moments = entry[f"{side}_moments"] = _in_blocks(old, width)
        matrices = damped(moments[None])[0]
        weights = input_weights(matrices) if side == "right" else 1.0
        entry[f"{side}_root"] = inverse_root(matrices) * weights
    if (root := entry.get(f"{matrix.orthogonalised_side(limit)}_root")) is not None:
        fits = orthogonalised is not None and orthogonalised.numel() == root.numel()
        entry["orthogonalised_root"] = orthogonalised.reshape_as(root) if fits else root
    return entry


def _in_blocks(blocks: Tensor, width: int) -> Tensor:
    """The diagonal blocks of `width` of the block-diagonal matrix that has these `blocks`."""
    count, old, _ = blocks.shape
    size = count * old + -count * old % width
    missing = math.ceil(size / old) - count  # blocks of zeros, for the last one to reach into
    blocks = pad(blocks, (0, 0, 0, 0, 0, missing))
    rows = torch.arange(size, device=blocks.device).view(-1, width, 1)
    return blocks[rows // old, rows % old, rows.mT % old] * (rows // old == rows.mT // old)
