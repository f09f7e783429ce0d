"""KroneckerCubic's state of older formats, as today's per-parameter state."""

from typing import Any

from torch import Tensor

from torch_nc.core.minibatch.pack import matrix_shape
from torch_nc.objective.shards import local
from torch_nc.solvers.whitening import damped, factor_widths, inverse_root, shorter_side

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
    shapes = [matrix_shape(params[k]) for k in positions]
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


def with_scales_in_factors(entry: dict[str, Any], param: Tensor, limit: int) -> dict[str, Any]:
    """Up to format 4, every side had scales, and a dense factor held only correlations.

    The orthogonaliser was kept apart from the root. The next review makes a new one.
    """
    if "row_moments" not in entry:
        return entry
    entry = {name: value for name, value in entry.items() if name != "orthogonaliser"}
    rows, columns = matrix_shape(param)
    sides = ("left", "row_moments"), ("right", "column_moments")
    for (side, scales), width in zip(sides, factor_widths(rows, columns, limit), strict=True):
        if width == 1:
            continue
        roots = entry.pop(scales).view(-1, width).sqrt()
        correlations = entry.get(f"{side}_moments", roots.new_ones(width).diag())
        moments = roots[:, :, None] * correlations * roots[:, None]
        moments /= moments.diagonal(dim1=1, dim2=2).sum().clamp_min(1e-30)
        entry[f"{side}_moments"] = moments
        entry[f"{side}_root"] = inverse_root(damped(moments[None])[0])
    if short := shorter_side(rows, columns, limit):
        entry["orthogonalised_root"] = entry[f"{short}_root"][0]
    return entry
