"""Small problems, and ways to compare weights and states."""

import torch
from torch import nn
from torch.nn.functional import mse_loss

import torch_nc

OPTIMIZERS = [
    value
    for value in map(vars(torch_nc).get, torch_nc.__all__)
    if isinstance(value, type) and issubclass(value, torch.optim.Optimizer)
]


def point(*values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


def saddle(p):
    """Has a saddle at the origin, and minima of -0.25."""
    return p[0] ** 2 - p[1] ** 2 + p[1] ** 4


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


class Regression:
    """A small network on 100 samples; the same for every call with the same seed."""

    def __init__(self, *middle, dtype=torch.float64, seed=0):
        torch.manual_seed(seed)
        self.model = nn.Sequential(nn.Linear(4, 6), *middle, nn.Tanh(), nn.Linear(6, 1))
        self.model.to(dtype)
        self.x = torch.randn(100, 4, dtype=dtype)
        self.y = self.x[:, 0].sin() + self.x[:, 1] * self.x[:, 2]

    def params(self):
        return list(self.model.parameters())

    def losses(self, idx=slice(None)):
        return (self.model(self.x[idx])[:, 0] - self.y[idx]).square()

    def loss(self):
        return self.losses().mean()

    def per_sample(self, idx):
        return self.losses(idx)

    def mean(self, idx):
        return self.losses(idx).mean()

    def weights(self):
        return flat(self.params())


def flat(tensors):
    return torch.cat([t.detach().reshape(-1) for t in tensors])


def train(optimizer, closure, steps):
    return [optimizer.step(closure).item() for _ in range(steps)]


def descend(opt, loss, steps):
    """The losses of the ordinary loop."""
    losses = []
    for _ in range(steps):
        opt.zero_grad()
        (value := loss()).backward()
        opt.step()
        losses.append(value.item())
    return torch.tensor(losses)


def fit(model, loss, x, y, batches):
    """Train by KroneckerCubic on each row of indices, and leave the averaged weights in `model`."""
    optimizer = torch_nc.KroneckerCubic(model.parameters())
    for rows in batches:
        optimizer.zero_grad()
        loss(model(x[rows]), y[rows]).backward()
        optimizer.step()
    optimizer.eval()


def balances(*tensors):
    """After one step, from each tensor's shape and sensitivity."""
    params = [torch.full(shape, 0.1, requires_grad=True) for shape, _ in tensors]
    opt = torch_nc.KroneckerCubic(params)
    sum(s * p.norm() for p, (_, s) in zip(params, tensors, strict=True)).backward()
    opt.step()
    return [opt.state[p]["balance"].item() for p in params]


def unexplained(build, seed, inputs=1.0, targets=1.0):
    """The share of a regression's variance that is left after 500 steps in those units."""
    torch.manual_seed(seed)
    x, model = torch.randn(4000, 6), build()
    x, y = inputs * x, targets * (x @ torch.randn(6, 3) / 2).sin().sum(1, keepdim=True)
    fit(model, mse_loss, x, y, torch.randint(len(x), (500, 128)))
    return (mse_loss(model(x), y) / y.var()).item()


def solve(optimizer, closure, max_steps=1000):
    return torch_nc.minimize(optimizer, closure, max_steps=max_steps, progress=False)


def same(a, b):
    """Whether two nests of containers and tensors are equal bit for bit."""
    if isinstance(a, torch.Tensor):
        return a.dtype == b.dtype and torch.equal(a, b)
    if isinstance(a, dict):
        return a.keys() == b.keys() and all(same(a[key], b[key]) for key in a)
    if isinstance(a, list | tuple):
        return len(a) == len(b) and all(map(same, a, b))
    return a == b


def dense_hessian(loss, params):
    """By one backward pass per row, with none of the package's code."""
    grads = torch.autograd.grad(loss, params, create_graph=True, materialize_grads=True)
    rows = [
        flat(torch.autograd.grad(g, params, retain_graph=True, materialize_grads=True))
        if g.requires_grad
        else torch.zeros_like(flat(params))
        for g in torch.cat([g.reshape(-1) for g in grads])
    ]
    return torch.stack(rows)
