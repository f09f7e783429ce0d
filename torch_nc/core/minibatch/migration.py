"""KroneckerCubic's flat state of formats 1 and 2, as per-parameter state."""

from typing import Any

from torch import Tensor

from torch_nc.core.minibatch.pack import matrix_shape
from torch_nc.objective.shards import local

_NOISE_SHARE = 0.25  # of a gradient's size, that its momentum has in pure noise
_KEPT = ("steps", "probe_at", "tested_at", "full_batch", "end_loss", "repeated")


def per_parameter(records: dict[str, Any], params: list[Tensor]) -> dict[int, dict[str, Any]]:
    """The step count, momentum and gains carry over, and `records` keeps only the rest.

    The old factors belong to another preconditioner. The next gradients replace them, as they
    would have anyway, and the average starts at the next step's weights.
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
