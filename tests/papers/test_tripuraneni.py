import numpy as np
import pytest
import torch
from numpy.linalg import norm

from tests.papers.problem import Draws, RobustRegression
from torch_nc import FixedSampler, StochasticCubic
from torch_nc.sampling.sampler import seeded


def algorithm_1(problem, size, rho, ell, epsilon, used):
    draws, x, eta = Draws(FixedSampler(problem.n, seed=3)), problem.start, 1 / (20 * ell)
    for t in range(1000):
        g, b = problem.g(x, draws.gradient(size)), problem.h(x, draws.hessian(size))
        if norm(g) >= ell**2 / rho:
            used.add("cauchy")
            bend = g @ b @ g / (rho * g @ g)
            delta = -(-bend + np.sqrt(bend**2 + 2 * norm(g) / rho)) * g / norm(g)
        else:
            used.add("descent")
            zeta = torch.empty(len(x), dtype=torch.float64).normal_(generator=seeded("cpu", 5, t))
            pushed = g + 0.1 * np.sqrt(epsilon * rho) / ell * (zeta / zeta.norm()).numpy()
            delta = 0 * g
            for _ in range(10):
                delta = delta - eta * (pushed + b @ delta + rho / 2 * norm(delta) * delta)
        change = g @ delta + delta @ b @ delta / 2 + rho / 6 * norm(delta) ** 3
        if change >= -np.sqrt(epsilon**3 / rho) / 100:
            used.add("final")
            delta, residual = 0 * g, g
            while norm(residual) > epsilon / 2:
                delta = delta - eta * residual
                residual = g + b @ delta + rho / 2 * norm(delta) * delta
            yield x + delta
            return
        x = x + delta
        yield x


@pytest.mark.parametrize(
    ("size", "rho", "ell", "epsilon", "branches"),
    [(30, 5.0, 1.0, 1e-4, {"cauchy", "descent"}), (200, 0.01, 1.0, 0.02, {"descent", "final"})],
)
def test_algorithms_1_to_3(size, rho, ell, epsilon, branches):
    problem, used = RobustRegression(), set()
    opt = StochasticCubic(
        [problem.x],
        subsolver="gradient",
        hessian_lipschitz=rho,
        gradient_lipschitz=ell,
        perturbation=0.1,
        tolerance=epsilon,
        sampler=FixedSampler(problem.n, batch_size=size, seed=3),
        seed=5,
    )
    problem.follows(opt, algorithm_1(problem, size, rho, ell, epsilon, used), 60)
    assert used == branches
