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
NEAR = -OPTIMUM / 20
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


def saddle(rate: float, batch: int, hessian_batch: int, seed: int, budget: float) -> common.Curve:
    """The gap against oracle calls: for SGD if `hessian_batch` is 0, else for the cubic method.

    A run that comes near the minimum within `budget` goes on for as long again.
    """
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

    curve, cost, end = [(0, -OPTIMUM)], batch + INNER * hessian_batch, None
    while curve[-1][0] < (end or budget):
        if hessian_batch:
            cubic.step(closure)
        else:
            (x.grad,) = torch.autograd.grad(closure(), x)
            sgd.step()
        curve.append((curve[-1][0] + cost, w_shape(x.detach()).item() - OPTIMUM))
        if end is None and curve[-1][1] <= NEAR:
            end = 2 * curve[-1][0]
    return curve


def arrival(curve: common.Curve) -> float:
    """Calls until the gap is first small, if it stays so in the median."""
    near = [k for k, (_, gap) in enumerate(curve) if gap <= NEAR]
    settled = near and np.median([gap for _, gap in curve[near[0] :]]) <= NEAR
    return curve[near[0]][0] if settled else math.inf


def saddles(args: argparse.Namespace) -> tuple[common.Panels, dict[str, str]]:
    """The paper's grid, less the rates that diverge or cannot arrive within the budget."""
    rates, batches = ([0.03], [300]) if args.quick else ([0.03, 0.01, 0.003], [300, 100, 30, 10])
    lines, summary = {}, {}
    for name, hessian_batches in (("SGD", [0]), ("cubic", batches[::-1])):
        fewest, budget = math.inf, 4000 if args.quick else 1_500_000
        for setting in product(rates, batches, hessian_batches):
            curves = [saddle(*setting, seed, min(budget, fewest)) for seed in common.seeds(args)]
            calls = np.median(list(map(arrival, curves)))
            if calls < fewest or name not in lines:
                fewest, lines[name] = calls, curves
                summary[f"saddle, {name}"] = f"{calls:.0f} calls at {setting}"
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

    curve = common.timed(step, measure, seconds, 1 if args.quick else 15)
    return curve, [(mark, loss) for mark, (_, loss) in zip(marks, curve, strict=True)]


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__, mnist=True)
    parser.add_argument("--seconds", type=float, default=30, help="per autoencoder run")
    args = parser.parse_args(argv)
    panels, summary = saddles(args)
    common.plot(args.out / "tripuraneni_saddle.png", panels, "oracle calls", "gap to the minimum")
    seconds, by_time, by_calls = 0.05 if args.quick else args.seconds, {}, {}
    for name, rates in {
        "cubic": [3e-4, 1e-3],  # larger rates saturate the outputs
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
        calls, shared = (np.median([c[-1][0] for c in by_calls[k]]) for k in (name, "cubic"))
        early = np.median([np.interp(shared, *zip(*c, strict=True)) for c in by_calls[name]])
        summary[f"autoencoder, {name}"] = (
            f"{common.final(by_time[name]):.1f} after {calls:.0f} calls, "
            f"{early:.1f} after {shared:.0f}, at rate {rate}"
        )
    for axis, lines in (("seconds", by_time), ("oracle calls", by_calls)):
        path = args.out / f"tripuraneni_autoencoder_{axis.split()[-1]}.png"
        common.plot(path, {"deep autoencoder": lines}, axis, "loss")
    common.report(args.out / "tripuraneni.json", summary)


if __name__ == "__main__":
    main()
