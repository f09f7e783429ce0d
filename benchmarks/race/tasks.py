"""The problems of the race. Each builder draws its weights from torch's global generator."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, mse_loss

from benchmarks.race.networks import CharTransformer, LastState, resnet
from examples import models
from examples.mnist_data import Digits, load_mnist


@dataclass(frozen=True)
class Task:
    """A model and its loss, which takes indices if `size` is set and nothing otherwise."""

    model: nn.Module
    loss: Callable[..., Tensor]
    size: int | None = None
    watched: int = 10_000
    quality: Callable[[], dict[str, float]] = dict

    def training_loss(self) -> float:
        """The full loss, or the loss on the first `watched` samples in evaluation mode."""
        if self.size is None:
            return self.loss().item()
        self.model.eval()
        chunks = torch.arange(min(self.watched, self.size)).split(250)
        with torch.no_grad():
            total = sum(self.loss(chunk).item() * len(chunk) for chunk in chunks)
        self.model.train()
        return total / sum(map(len, chunks))


@cache
def _mnist(data: str, device: str) -> tuple[Digits, Digits]:
    return load_mnist(data, device, download=False)


def _autoencoder(data: str, device: str) -> Task:
    images = _mnist(data, device)[0].images
    model = models.autoencoder().to(device)
    return Task(model, lambda i: models.reconstruction_error(model, images[i]), len(images), 5000)


def _classifier(model: nn.Module, data: str, device: str) -> Task:
    (images, labels), test = _mnist(data, device)
    model.to(device)

    @torch.no_grad()
    def quality() -> dict[str, float]:
        model.eval()
        guesses = torch.cat([model(chunk).argmax(1) for chunk in test.images.split(250)])
        model.train()
        return {"test accuracy": 100 * (guesses == test.labels).float().mean().item()}

    return Task(
        model, lambda i: cross_entropy(model(images[i]), labels[i]), len(images), quality=quality
    )


def _transformer(data: str, device: str) -> Task:
    """Next-character prediction on the language reference that ships with Python."""
    from pydoc_data.topics import topics

    text = torch.tensor(list("".join(topics.values()).encode("ascii", "ignore")))
    windows = text.unfold(0, 33, 8)
    windows = windows[torch.randperm(len(windows), generator=torch.Generator().manual_seed(0))]
    windows = windows.to(device)
    model = CharTransformer(128, 32).to(device)

    def loss(indices: Tensor) -> Tensor:
        batch = windows[indices]
        return cross_entropy(model(batch[:, :-1]).flatten(0, 1), batch[:, 1:].flatten())

    return Task(model, loss, len(windows), 2000)


def _factorisation(data: str, device: str) -> Task:
    """600,000 noisy entries of a 20,000 x 2,000 matrix of rank 8, fitted at rank 16."""
    rows, columns = (torch.randint(n, (600_000,)) for n in (20_000, 2000))
    values = (torch.randn(20_000, 8)[rows] * torch.randn(2000, 8)[columns]).sum(1)
    rows, columns, values = (t.to(device) for t in (rows, columns, torch.normal(values, 0.1)))
    model = nn.ModuleList([nn.Embedding(20_000, 16), nn.Embedding(2000, 16)])
    for table in model.parameters():
        nn.init.normal_(table, std=0.1)
    left, right = model.to(device).children()

    def loss(i: Tensor) -> Tensor:
        return mse_loss((left(rows[i]) * right(columns[i])).sum(1), values[i])

    return Task(model, loss, len(values))


def _regression(model: nn.Module, inputs: Tensor, targets: Tensor, device: str) -> Task:
    model, inputs, targets = model.to(device), inputs.to(device), targets.to(device)
    return Task(model, lambda i: mse_loss(model(inputs[i])[:, 0], targets[i]), len(inputs))


def _recurrent(data: str, device: str) -> Task:
    """An LSTM that sums one channel of a sequence, with the signs of another."""
    inputs = torch.randn(20_000, 12, 3)
    targets = (inputs[..., 0] * inputs[..., 1].sign()).sum(1)
    return _regression(LastState(3, 32), inputs, targets, device)


def _unscaled(data: str, device: str) -> Task:
    """A small ReLU network on raw columns, whose sizes run from 0.1 to 100."""
    unit = torch.randn(20_000, 10)
    targets = 500 + 200 * unit[:, :3].sin().sum(1) + 50 * unit[:, 5] * unit[:, 9]
    model = models.mlp([10, 64, 64, 1], nn.ReLU)
    return _regression(model, unit * torch.logspace(-1, 2, 10), targets, device)


def _poisson(data: str, device: str) -> Task:
    problem = models.Poisson(device)
    return Task(problem.model, problem.loss, quality=lambda: {"relative error": problem.error()})


def _burgers(data: str, device: str) -> Task:
    """Viscous Burgers' equation on [-1, 1] x [0, 1], starting from -sin(pi x)."""
    model = models.mlp([2, 20, 20, 20, 1], nn.Tanh).double().to(device)
    points = torch.rand(1224, 2, dtype=torch.float64).to(device)
    points[:, 0] = 2 * points[:, 0] - 1
    interior, edge = points[:1024].clone().requires_grad_(), points[1024:]
    edge[:100, 1] = 0
    edge[100:, 0] = edge[100:, 0].sign()
    target = -torch.sin(math.pi * edge[:, 0])

    def loss() -> Tensor:
        u = model(interior)[:, 0]
        u_x, u_t = models.derivative(u, interior).unbind(1)
        residual = u_t + u * u_x - 0.1 / math.pi * models.derivative(u_x, interior)[:, 0]
        return residual.square().mean() + (model(edge)[:, 0] - target).square().mean()

    return Task(model, loss)


def _wide_regression(data: str, device: str) -> Task:
    """A full-batch float32 fit with 100,000 parameters."""
    model = models.mlp([4, 222, 222, 222, 1], nn.Tanh).to(device)
    inputs = (2 * torch.rand(1024, 4) - 1).to(device)
    a, b, c, d = inputs.unbind(1)
    target = torch.sin(3 * a) * torch.cos(2 * b) + c * d * torch.exp(a)
    return Task(model, lambda: (model(inputs)[:, 0] - target).square().mean())


# Gradients of about a millisecond, where the fixed cost of a step weighs most.
CHEAP: dict[str, Callable[[str, str], Task]] = {
    "factorisation": _factorisation,
    "recurrent": _recurrent,
    "unscaled": _unscaled,
}
MINI_BATCH: dict[str, Callable[[str, str], Task]] = {
    "autoencoder": _autoencoder,
    "cnn": lambda data, device: _classifier(models.cnn(), data, device),
    "transformer": _transformer,
    "resnet": lambda data, device: _classifier(resnet(), data, device),
    **CHEAP,
}
FULL_BATCH: dict[str, Callable[[str, str], Task]] = {
    "poisson": _poisson,
    "burgers": _burgers,
    "wide-regression": _wide_regression,
}


def build(name: str, seed: int, data: str, device: str) -> Task:
    """The task `name`, with the same start for every optimizer given the same seed."""
    torch.manual_seed(seed)
    return {**MINI_BATCH, **FULL_BATCH}[name](data, device)
