from math import ceil, log

import numpy as np
import pytest
from numpy.linalg import norm
from scipy.optimize import brentq

from benchmarks.papers import settings
from tests.papers.problem import Draws, RobustRegression
from torch_nc import AdaptiveCubic, BernsteinSampler, FixedSampler

ALPHA, BETA, ETA, GAMMA = 0.1, 0.5, 0.8, 2


def bounds(problem, x):
    hessians = problem.hessians(x, problem.all)
    return norm(problem.gradients(x, problem.all), axis=1).max(), norm(hessians, axis=(1, 2)).max()


def spectral_gradient(g, h, sigma):
    """Barzilai-Borwein steps from the Cauchy point, under a non-monotone search, until (2.4)."""

    def model(s):
        return g @ s + s @ h @ s / 2 + sigma * norm(s) ** 3 / 3

    s, r, values, rate = 0 * g, g, [0.0], -1
    while norm(r) > BETA * norm(g):
        if rate <= 0:
            rate = max(np.roots([sigma * norm(r) ** 3, r @ h @ r, -r @ r]))
        while model(s - rate * r) > max(values[-10:]) - 1e-4 * rate * r @ r:
            rate /= 2
        move = -rate * r
        s = s + move
        values.append(model(s))
        new = g + h @ s + sigma * norm(s) * s
        rate, r = move @ move / (move @ (new - r)), new
    return s


def algorithms_2_1_and_4_1(problem, first_size, events):
    n, dimension = problem.n, len(problem.start)
    draws, x, sigma, flag = Draws(FixedSampler(n, seed=3)), problem.start, 0.1, 1

    def needed(kappa, tau, d):
        return 4 * kappa / tau * (2 * kappa / tau + 1 / 3) * log(d / (1 - 0.8))

    def size(*arguments):
        return min(n, ceil(needed(*arguments) - 1e-6))

    kappas, kappa = bounds(problem, x), None
    tau_0 = brentq(
        lambda t: needed(kappas[0], t, dimension + 1) - first_size, 1e-6, 1e3, xtol=1e-15
    )
    c = brentq(lambda t: needed(kappas[1], t, 2 * dimension) - n / 10, 1e-6, 1e3, xtol=1e-15)
    while True:
        kappas, tau = bounds(problem, x), tau_0
        while True:
            batch = draws.gradient(n if first_size == n else size(kappas[0], tau, dimension + 1))
            g = problem.g(x, batch)
            kappa = kappa or 4 * tau_0 * (sigma / norm(g)) ** 2 * (1 + 1e-12)
            if len(batch) == n or tau <= kappa * (1 - BETA) ** 2 * (norm(g) / sigma) ** 2:
                break
            events.add("refined")
            tau /= 2
        tight = ALPHA * (1 - BETA) * norm(g)
        h = problem.h(x, draws.hessian(size(kappas[1], c if flag else tight, 2 * dimension)))
        s = spectral_gradient(g, h, sigma)
        decrease = problem.f(x, problem.all) - problem.f(x + s, problem.all)
        if norm(s) < 1 and flag and c > tight:
            events.add("step 4")
            flag = 0
        elif decrease / -(g @ s + s @ h @ s / 2) >= ETA:
            x, sigma, flag = x + s, max(1e-5, sigma / GAMMA), int(norm(s) >= 1)
        else:
            events.add("rejected")
            sigma *= GAMMA
        yield x


@pytest.mark.parametrize("first_size", [800, 2000], ids=["SARC", "ARC-Dynamic"])
def test_algorithms_2_1_and_4_1(first_size):
    problem, events = RobustRegression(n=2000), set()
    sampler = BernsteinSampler(
        problem.n,
        batch_size=first_size,
        gradient_bound=lambda: bounds(problem, problem.x.detach().numpy())[0],
        hessian_bound=lambda: bounds(problem, problem.x.detach().numpy())[1],
        seed=3,
    )
    opt = AdaptiveCubic([problem.x], sampler=sampler, **settings.SARC)
    problem.follows(opt, algorithms_2_1_and_4_1(problem, first_size, events), 14)
    assert events == {"step 4", "rejected", *["refined"] * (first_size < problem.n)}
