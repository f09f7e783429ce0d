"""Random symmetric systems of every awkward kind."""

import torch
from hypothesis import strategies as st


@st.composite
def systems(draw, kinds=("definite", "singular", "indefinite"), gradients=("any", "zero")):
    generator = torch.Generator().manual_seed(draw(st.integers(0, 10_000)))
    size, kind = draw(st.integers(1, 12)), draw(st.sampled_from(kinds))

    def normal(*shape):
        return torch.randn(*shape, generator=generator, dtype=torch.float64)

    values = normal(size).abs().add(0.1).sort().values
    if kind == "singular":
        values[: size // 2 + 1] = 0
    elif kind == "indefinite":
        values -= values[size // 2] + 0.05
    basis = torch.linalg.qr(normal(size, size)).Q
    weights, style = normal(size), draw(st.sampled_from(gradients))
    if style == "zero":
        weights.zero_()
    elif style == "hard":
        weights[0] = 0
        weights *= 0.01
    scale = draw(st.sampled_from([1e-8, 1.0, 1e8]))
    factor = normal(size, size)
    metric = factor @ factor.T / size + torch.eye(size)
    return scale * (basis * values) @ basis.T, scale * basis @ weights, metric, scale
