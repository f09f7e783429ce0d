"""Berahas, Bollapragada and Dong, section 5: NCAS, NC, TRAS and SGAS; the sensitivity sweep."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks.papers import common, settings
from benchmarks.papers.data import keel
from torch_nc import Status

TARGET = 1e-5
MAX_STEPS = 400
SWEEP = {
    "curvature_threshold": [1e-1, 1e-2, 1e-3, 1e-4],
    "cg_tolerance": [1e-2, 1e-4, 1e-6, 1e-8],
    "max_cg_iters": [0, 1, 5, 10, 100],
    "noise_ratio": [0.1, 0.5, 0.9, 0.999],
    "max_growth": [1.1, 1.5, 2, 5, 10],
}


class Problem:
    def __init__(self, data: str, loss: str) -> None:
        self.features, self.labels = keel(data)
        self.n, self.loss = len(self.labels), loss
        self.x = self.features.new_zeros(self.features.shape[1]).requires_grad_()

    def losses(self, idx: Tensor | slice = slice(None)) -> Tensor:
        square = (self.features[idx] @ self.x - self.labels[idx]).square()
        if self.loss == "robust":
            return square / (1 + square)
        return 1 - (1 - square.clamp(max=6) / 6) ** 3

    def sampled(self, idx: Tensor) -> Tensor:
        return self.losses(idx)

    def grad_norm(self) -> float:
        return torch.autograd.grad(self.losses().mean(), self.x)[0].norm().item()


def run(data: str, loss: str, name: str, seed: int, budget: float, **changes: Any) -> common.Curve:
    """The true gradient norm against passes, weighting loss, gradient and product 1, 2 and 4."""
    problem = Problem(data, loss)
    optimizer = settings.berahas(name, [problem.x], problem.n, seed, **changes)
    curve = [(0.0, problem.grad_norm())]
    while curve[-1][0] < budget and curve[-1][1] > TARGET and len(curve) < MAX_STEPS:
        optimizer.step(problem.losses if name == "NC" else problem.sampled)
        counts = optimizer.counts
        cost = counts.loss_samples + 2 * counts.gradient_samples + 4 * counts.product_samples
        curve.append((cost / problem.n, problem.grad_norm()))
        if optimizer.last_step.status in (Status.STALLED, Status.CONVERGED):
            break
    return curve


def summarise(curves: list[common.Curve]) -> str:
    passes = np.median([c[-1][0] if c[-1][1] <= TARGET else math.inf for c in curves])
    return (
        f"{passes:.0f} passes" if math.isfinite(passes) else f"gradient {common.final(curves):.0e}"
    )


def main(argv: list[str] | None = None) -> None:
    args = common.parser(__doc__).parse_args(argv)
    budget, seeds = 5 if args.quick else 1200, common.seeds(args)
    comparison = {
        f"{data}, {loss}": {
            name: [run(data, loss, name, s, budget) for s in ([0] if name == "NC" else seeds)]
            for name in ("NCAS", "NC", "TRAS", "SGAS")
        }
        for loss in ("robust", "tukey")
        for data in (["australian"] if args.quick else ["australian", "mushroom", "splice"])
    }
    sweep = {
        option: {
            str(value): [
                run("australian", "robust", "NCAS", s, budget, **{option: value}) for s in seeds
            ]
            for value in (values[-1:] if args.quick else values)
        }
        for option, values in SWEEP.items()
    }
    for name, panels in (("comparison", comparison), ("sensitivity", sweep)):
        common.plot(args.out / f"berahas_{name}.png", panels, "weighted passes", "gradient norm")
    summary = {
        title: {label: summarise(curves) for label, curves in lines.items()}
        for title, lines in (comparison | sweep).items()
    }
    common.report(args.out / "berahas.json", summary)


if __name__ == "__main__":
    main()
