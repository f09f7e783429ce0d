"""Bellavia and Gurioli, section 5: SARC against ARC-Dynamic on sigmoid least squares.

The paper's sets are not public. These have the sizes of its Table 2, and features whose
covariance has the condition number listed there. Their scale gives ARC-Dynamic about the paper's
cost.
"""

import math

import numpy as np
import torch
from torch import Tensor

from benchmarks.papers import common, settings
from torch_nc import AdaptiveCubic, BernsteinSampler

SETS = {
    "Synthetic1": (9000, 2.5e4),
    "Synthetic2": (9000, 1.4e5),
    "Synthetic3": (9000, 4.2e7),
    "Synthetic4": (90_000, 4.1e4),
    "Synthetic6": (90_000, 5e6),
}
TOLERANCE = 5e-3


class Problem:
    def __init__(self, n: int, condition: float, scale: float) -> None:
        torch.manual_seed(0)
        scales = scale * torch.logspace(0, -math.log10(condition) / 2, 100).double()
        rotation = torch.linalg.qr(torch.randn(100, 100).double()).Q
        features = (torch.randn(n + n // 9, 100).double() * scales) @ rotation
        scores = features @ torch.randn(100).double()
        labels = torch.bernoulli((8 * scores / scores.std()).sigmoid())
        self.features, self.labels, self.test = features[:n], labels[:n], (features[n:], labels[n:])
        self.norms = self.features.norm(dim=1)
        self.x = features.new_zeros(100).requires_grad_()

    def losses(self, idx: Tensor) -> Tensor:
        return (self.labels[idx] - (self.features[idx] @ self.x).sigmoid()).square()

    def bound(self, order: int) -> float:
        """The largest norm of a sample's gradient (5.60) or Hessian (5.61)."""
        p = (self.features @ self.x.detach()).sigmoid()
        slope, miss = p * (1 - p), self.labels - p
        factor = 2 * slope * (miss if order == 1 else slope - miss * (1 - 2 * p))
        return (factor.abs() * self.norms**order).max().item()


def run(problem: Problem, exact: bool, seed: int, steps: int) -> tuple[common.Curve, float]:
    """The sampled gradient norm against the paper's cost measure, and the test accuracy.

    An iteration costs one pass for the loss, plus Table 1 with the batches' expected overlap.
    """
    n = len(problem.labels)
    problem.x.data.zero_()
    sampler = BernsteinSampler(
        n,
        batch_size=n if exact else None,
        gradient_bound=lambda: problem.bound(1),
        hessian_bound=lambda: problem.bound(2),
        seed=seed,
    )
    optimizer = AdaptiveCubic([problem.x], sampler=sampler, **settings.SARC)
    curve, cost = [], 1.0
    for _ in range(steps):
        before = optimizer.counts
        optimizer.step(problem.losses)
        info, after = optimizer.last_step, optimizer.counts
        hessian = info.hessian_batch_size or 0
        cost += (after.gradient_samples - before.gradient_samples - hessian) / n
        curve.append((cost, info.grad_norm))
        if info.grad_norm <= TOLERANCE:
            break
        products = after.product_samples - before.product_samples
        cost += 1 + (2 * products + hessian * (1 - info.batch_size / n)) / n
    features, labels = problem.test
    return curve, 100 * ((features @ problem.x > 0) == labels).double().mean().item()


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--scale", type=float, default=10, help="of the widest feature")
    parser.set_defaults(seeds=20)
    args = parser.parse_args(argv)
    panels, summary = {}, {}
    for name, (n, condition) in ({"small": (900, 1e3)} if args.quick else SETS).items():
        problem, panels[name] = Problem(n, condition, args.scale), {}
        for label, exact in (("SARC", False), ("ARC-Dynamic", True)):
            runs = [run(problem, exact, s, 5 if args.quick else 500) for s in common.seeds(args)]
            panels[name][label] = [curve for curve, _ in runs]
            steps, cost, accuracy = np.mean([(len(c), c[-1][0], a) for c, a in runs], 0)
            summary[f"{name}, {label}"] = (
                f"cost {cost:.0f}, {steps:.1f} iterations, {accuracy:.1f}%"
            )
    common.plot(args.out / "bellavia_gurioli.png", panels, "cost measure", "gradient norm")
    common.report(args.out / "bellavia_gurioli.json", summary)


if __name__ == "__main__":
    main()
