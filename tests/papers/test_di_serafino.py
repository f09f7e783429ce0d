import numpy as np
import pytest
from numpy.linalg import norm

from benchmarks.papers import settings
from tests.papers.problem import Draws, RobustRegression
from torch_nc import FixedSampler, LineSearchNewton, StochasticLBFGS


def search(problem, batch, x, d, g, slack, t=1.0):
    while problem.f(x + t * d, batch) > problem.f(x, batch) + 1e-4 * t * g @ d + slack:
        t /= 2
    return t


def inexact_newton(b, g, delta):
    d, r, p = 0 * g, g, -g
    while True:
        a = r @ r / (p @ b @ p)
        d, new = d + a * p, r + a * b @ p
        if norm(new) <= delta * norm(g):
            return d
        p, r = -new + new @ new / (r @ r) * p, new


def lsos(problem, name, min_step, switches):
    """Algorithms 2.1, 4.1 and 5.1, with the gain sequences of section 7.1."""
    draws, x, start = Draws(FixedSampler(problem.n, seed=3)), problem.start, None
    for k in range(1000):
        batch = draws.gradient(60)
        g, b = problem.g(x, batch), problem.h(x, draws.hessian(60))
        delta = max(0.95**k, 1e-6) if name == "LSOS-I" else 1e-6
        d = -g if name == "SGD-LS" else inexact_newton(b, g, delta)
        if name == "SOS":
            start = start or (1 / norm(d), 0)
        if not start:
            t = search(problem, batch, x, d, g, 0.9**k)
            if t * norm(d) < min_step:
                start = min_step / norm(d), k
                switches.append(k)
        if start:
            t = start[0] * 10 / (10 + k - start[1])
        x = x + t * d
        yield x


@pytest.mark.parametrize(
    ("name", "min_step"), [("SOS", 0), ("LSOS", 0.1), ("LSOS", 0), ("LSOS-I", 0.1), ("SGD-LS", 0.1)]
)
def test_line_search_newton(name, min_step):
    problem, switches = RobustRegression(convex=True, start=0.3), []
    options = settings.LSOS[name] | {"min_step": min_step, "gain_horizon": 10}
    opt = LineSearchNewton([problem.x], sampler=FixedSampler(200, batch_size=60, seed=3), **options)
    problem.follows(opt, lsos(problem, name, min_step, switches), 25, 1e-6)
    assert len(switches) == bool(min_step)


def algorithm_7_1(problem, m, interval):
    draws, x = Draws(FixedSampler(problem.n, seed=3)), problem.start
    table, iterates, pairs = problem.gradients(x, problem.all), [], []
    for k in range(1000):
        batch = draws.gradient(20)
        g = (problem.gradients(x, batch) - table[batch]).mean(0) + table.mean(0)
        inverse = eye = np.eye(len(x))
        if pairs and m:
            inverse = eye * (pairs[-1][0] @ pairs[-1][1]) / (pairs[-1][1] @ pairs[-1][1])
            for s, y in pairs[-m:]:
                left = eye - np.outer(s, y) / (s @ y)
                inverse = left @ inverse @ left.T + np.outer(s, s) / (s @ y)
        d = -inverse @ g
        x = x + search(problem, batch, x, d, g, 0.999**k, 0.1) * d
        table[batch] = problem.gradients(x, batch)
        iterates.append(x)
        if len(iterates) % interval == 0 and len(iterates) >= 2 * interval:
            w = np.mean(iterates[-interval:], 0)
            s = w - np.mean(iterates[-2 * interval : -interval], 0)
            pairs.append((s, problem.h(w, draws.hessian(20)) @ s))
        yield x


@pytest.mark.parametrize("m", [0, 3])
def test_algorithm_7_1(m):
    problem = RobustRegression(convex=True, start=0.3)
    options = settings.LSOS_BFGS | {"history_size": m, "initial_step": 0.1}
    opt = StochasticLBFGS([problem.x], sampler=FixedSampler(200, batch_size=20, seed=3), **options)
    problem.follows(opt, algorithm_7_1(problem, m, 5), 45)
