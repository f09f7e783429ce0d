"""Tripuraneni et al., section 5: the noisy W-shaped saddle, and the deep autoencoder."""

import argparse
import math
from itertools import product

import numpy as np
import torch
from torch import Tensor

from benchmarks.papers import common
from benchmarks.papers.oracle import noise
from benchmarks.race import tasks
from torch_nc import FixedSampler, StochasticCubic

OPTIMUM = -2 / 375
INNER = 10


def w_shape(x: Tensor) -> Tensor:
    """Appendix C.1, with epsilon = 0.01 and L = 5."""
    t, root = x[0].abs(), 0.1
    if t <= root:
        w = -root * x[0] ** 2 + t**3 / 3
    elif t <= 5 * root:
        w = -(root**2) * t + root**3 / 3
    else:
        w = root * (t - 6 * root) ** 2 + (t - 6 * root) ** 3 / 3 + OPTIMUM
    return w + 10 * x[1] ** 2


def saddle(rate: float, batch: int, hessian_batch: int, seed: int, budget: int) -> common.Curve:
    """The gap against oracle calls: for SGD if `hessian_batch` is 0, else for the cubic method."""
    x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    generator = torch.Generator().manual_seed(seed)
    # l only decides on the Cauchy step, which at the true value of 20 is never taken.
    cubic = StochasticCubic(
        [x],
        subsolver="gradient",
        hessian_lipschitz=1,
        gradient_lipschitz=20,
        subsolver_step=rate,
        seed=seed,
    )
    sgd = torch.optim.SGD([x], rate)

    def closure() -> Tensor:
        return w_shape(x) + noise(x, generator, 0, batch**-0.5, max(hessian_batch, 1) ** -0.5)

    curve, cost = [(0, -OPTIMUM)], batch + INNER * hessian_batch
    for calls in range(cost, budget + 1, cost):
        if hessian_batch:
            cubic.step(closure)
        else:
            (x.grad,) = torch.autograd.grad(closure(), x)
            sgd.step()
        curve.append((calls, w_shape(x.detach()).item() - OPTIMUM))
    return curve


def arrival(curve: common.Curve) -> float:
    """Calls until the gap first falls to a tenth, if it stays there in the median."""
    near = [k for k, (_, gap) in enumerate(curve) if gap <= -OPTIMUM / 10]
    settled = near and np.median([gap for _, gap in curve[near[0] :]]) <= -OPTIMUM / 5
    return curve[near[0]][0] if settled else math.inf


def saddles(args: argparse.Namespace) -> tuple[common.Panels, dict[str, str]]:
    budget, seeds = 2000 if args.quick else 100_000, common.seeds(args)
    grids = {
        "SGD": list(product([0.003, 0.01, 0.03], [100, 300], [0])),
        "cubic": list(product([0.001, 0.003, 0.01], [300], [10, 30])),
    }
    grids["cubic"] += [(0.03, 300, 10)]
    grids["SGD"] += [(0.05, 300, 0)]
    lines, summary = {}, {}
    for name, grid in grids.items():
        runs = {
            s: [saddle(*s, seed, budget) for seed in seeds]
            for s in grid[: 1 if args.quick else None]
        }
        scores = {s: (np.median(list(map(arrival, c))), common.final(c)) for s, c in runs.items()}
        best = min(scores, key=scores.__getitem__)
        lines[name] = runs[best]
        summary[f"saddle, {name}"] = (
            f"{scores[best][0]:.0f} calls, gap {scores[best][1]:.1e}, at {best}"
        )
    return {"W-shaped saddle": lines}, summary


def autoencoder(
    args: argparse.Namespace, name: str, rate: float, seed: int, seconds: float
) -> tuple[common.Curve, common.Curve]:
    """The loss against seconds, and against oracle calls. Batches are 100 and 10, and rho is 1."""
    task = tasks.build("autoencoder", seed, args.data, "cpu")
    params, calls, marks = list(task.model.parameters()), 0, []
    if name == "cubic":
        sampler = FixedSampler(task.size, batch_size=100, hessian_batch_size=10, seed=seed)
        options = {"hessian_lipschitz": 1, "gradient_lipschitz": 100, "subsolver_step": rate}
        optimizer = StochasticCubic(params, sampler=sampler, subsolver="gradient", **options)
    else:
        optimizer = {"SGD": torch.optim.SGD, "AdaGrad": torch.optim.Adagrad}[name](params, rate)

    def step() -> None:
        nonlocal calls
        calls += 100 + (INNER * 10 if name == "cubic" else 0)
        if name == "cubic":
            optimizer.step(task.loss)
        else:
            optimizer.zero_grad()
            task.loss(torch.randint(task.size, (100,))).backward()
            optimizer.step()

    def measure() -> float:
        marks.append(calls)
        with torch.no_grad():
            return task.loss(torch.arange(1000)).nan_to_num(math.inf).item()

    curve = common.timed(step, measure, seconds, 1 if args.quick else 8)
    return curve, [(mark, loss) for mark, (_, loss) in zip(marks, curve, strict=True)]


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__, mnist=True)
    parser.add_argument("--seconds", type=float, default=8, help="per autoencoder run")
    args = parser.parse_args(argv)
    panels, summary = saddles(args)
    common.plot(args.out / "tripuraneni_saddle.png", panels, "oracle calls", "gap to the minimum")
    seconds, by_time, by_calls = 0.05 if args.quick else args.seconds, {}, {}
    for name, rates in {
        "cubic": [1e-3, 3e-3],
        "SGD": [1e-2, 3e-2],
        "AdaGrad": [3e-3, 1e-2],
    }.items():
        first = {
            r: autoencoder(args, name, r, 0, seconds) for r in rates[: 1 if args.quick else None]
        }
        rate = min(first, key=lambda r, first=first: first[r][0][-1][1])
        runs = [
            first[rate],
            *(autoencoder(args, name, rate, s, seconds) for s in common.seeds(args)[1:]),
        ]
        by_time[name], by_calls[name] = zip(*runs, strict=True)
        calls = by_calls[name][0][-1][0]
        summary[f"autoencoder, {name}"] = (
            f"{common.final(by_time[name]):.1f} at {rate}, {calls} calls"
        )
    for axis, lines in (("seconds", by_time), ("oracle calls", by_calls)):
        path = args.out / f"tripuraneni_autoencoder_{axis.split()[-1]}.png"
        common.plot(path, {"deep autoencoder": lines}, axis, "loss")
    common.report(args.out / "tripuraneni.json", summary)


if __name__ == "__main__":
    main()
