"""di Serafino et al., section 7: noisy convex problems, and regularised logistic regression."""

import argparse
import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from benchmarks.papers import common, settings
from benchmarks.papers.data import keel, libsvm
from benchmarks.papers.oracle import noise
from torch_nc import FixedSampler, LineSearchNewton, NewtonCG, StochasticLBFGS, minimize


def minimum(loss: Callable[[Tensor], Tensor], size: int) -> float:
    x = torch.zeros(size, dtype=torch.float64, requires_grad=True)
    minimize(NewtonCG([x], preconditioner=None, max_cg_iters=500), lambda: loss(x), progress=False)
    return loss(x).item()


def convex(size: int, condition: float) -> Callable[[Tensor], Tensor]:
    """(7.1), with the eigenvectors of A given by three reflections."""
    torch.manual_seed(0)
    values = torch.logspace(0, math.log10(condition), size).double()
    mirrors = torch.nn.functional.normalize(torch.randn(3, size).double())

    def loss(x: Tensor) -> Tensor:
        turned = x - 1
        for v in mirrors:
            turned = turned - 2 * (v @ turned) * v
        return values @ (x.exp() - x + turned.square())

    return loss


def noisy(
    args: argparse.Namespace, condition: float, share: float
) -> dict[str, list[common.Curve]]:
    size, sigma = 20 if args.quick else 1000, share * condition
    loss = convex(size, condition)
    best = minimum(loss, size)

    def run(name: str, seed: int) -> common.Curve:
        generator = torch.Generator().manual_seed(seed)
        x = (5 * torch.randn(size, generator=generator).double()).requires_grad_()
        optimizer = LineSearchNewton([x], **settings.LSOS[name])
        return common.timed(
            lambda: optimizer.step(lambda: loss(x) + noise(x, generator, sigma, sigma, sigma)),
            lambda: abs(loss(x).item() - best),
            0.02 if args.quick else args.seconds,
        )

    return {name: [run(name, seed) for seed in common.seeds(args)] for name in settings.LSOS}


def logistic(
    args: argparse.Namespace, features: Tensor, labels: Tensor
) -> dict[str, list[common.Curve]]:
    n, size = features.shape

    def losses(x: Tensor, idx: Tensor | slice = slice(None)) -> Tensor:
        return torch.nn.functional.softplus(-labels[idx] * (features[idx] @ x)) + x @ x / (2 * n)

    best = minimum(lambda x: losses(x).mean(), size)

    def run(history: int, first: float, seed: int) -> common.Curve:
        x = features.new_zeros(size).requires_grad_()
        optimizer = StochasticLBFGS(
            [x],
            sampler=FixedSampler(n, batch_size=math.isqrt(n), seed=seed),
            history_size=history,
            initial_step=first,
            max_table_bytes=2**32,
            **settings.LSOS_BFGS,
        )
        return common.timed(
            partial(optimizer.step, lambda idx: losses(x, idx)),
            lambda: max(losses(x).mean().item() - best, 1e-16),
            0.02 if args.quick else args.seconds,
        )

    lines = {}
    for name, history in (("LSOS-BFGS", 10), ("line-search SAGA", 0)):
        trials = {
            t: run(history, t, 0) for t in ([0.1] if args.quick else [1, 0.5, 0.1, 0.05, 0.01])
        }
        first = min(trials, key=lambda t, trials=trials: trials[t][-1][1])
        lines[name] = [trials[first], *(run(history, first, s) for s in common.seeds(args)[1:])]
    return lines


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--libsvm", help="a two-class LIBSVM file to use for logistic regression")
    parser.add_argument("--seconds", type=float, default=4.0, help="per run")
    args = parser.parse_args(argv)
    names = ["australian"] if args.quick else ["australian", "mushroom", "splice"]
    sets = (
        {args.libsvm: libsvm(args.libsvm)} if args.libsvm else {name: keel(name) for name in names}
    )
    cases = [(1e2, 1e-3)] if args.quick else [(c, s) for c in (1e2, 1e4) for s in (1e-3, 1e-2)]
    panels = {f"condition {c:g}, noise {s:.1%}": noisy(args, c, s) for c, s in cases}
    panels |= {name: logistic(args, *data) for name, data in sets.items()}
    common.plot(args.out / "di_serafino.png", panels, "seconds", "error in the loss", columns=4)
    summary = {
        title: {label: float(f"{common.final(curves):.2g}") for label, curves in lines.items()}
        for title, lines in panels.items()
    }
    common.report(args.out / "di_serafino.json", summary)


if __name__ == "__main__":
    main()
