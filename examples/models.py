"""The networks that the examples and the benchmarks share."""

import math
from itertools import pairwise

import torch
from torch import Tensor, nn


def mlp(widths: list[int], activation: type[nn.Module]) -> nn.Sequential:
    """Linear layers with `activation` between them."""
    layers = [layer for a, b in pairwise(widths) for layer in (nn.Linear(a, b), activation())]
    return nn.Sequential(*layers[:-1])


def autoencoder() -> nn.Module:
    """The deep autoencoder of Tripuraneni et al.; predicting the mean image scores 52.7."""
    widths = [784, 512, 256, 128, 32, 128, 256, 512, 784]
    return nn.Sequential(nn.Flatten(), *mlp(widths, nn.Softplus), nn.Sigmoid())


def reconstruction_error(model: nn.Module, images: Tensor) -> Tensor:
    """Squared error summed over pixels, averaged over images."""
    return nn.functional.mse_loss(model(images), images.flatten(1), reduction="sum") / len(images)


def cnn() -> nn.Module:
    """Two 5x5 convolutions with ReLU and max-pooling, then one linear layer."""
    return nn.Sequential(
        nn.Conv2d(1, 16, 5),
        nn.ReLU(),
        nn.MaxPool2d(2),
        nn.Conv2d(16, 32, 5),
        nn.ReLU(),
        nn.MaxPool2d(2),
        nn.Flatten(),
        nn.Linear(512, 10),
    )


def derivative(values: Tensor, points: Tensor) -> Tensor:
    """The gradient of each value at its own point, itself differentiable."""
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0]


class Poisson:
    """Poisson's equation on the unit square, with solution sin(pi x) sin(2 pi y)."""

    def __init__(self, device: str = "cpu") -> None:
        self.model = mlp([2, 32, 32, 1], nn.Tanh).double().to(device)
        self.interior = torch.rand(512, 2, dtype=torch.float64).to(device).requires_grad_()
        along = torch.rand(128, dtype=torch.float64)
        across = (torch.arange(128) % 2).double()
        edges = torch.stack([along, across], 1)
        self.boundary = torch.cat([edges[:64], edges[64:].flip(1)]).to(device)
        self.source = 5 * math.pi**2 * self.solution(self.interior.detach())

    @staticmethod
    def solution(points: Tensor) -> Tensor:
        return torch.sin(math.pi * points[:, 0]) * torch.sin(2 * math.pi * points[:, 1])

    def loss(self) -> Tensor:
        points = self.interior
        slope = derivative(self.model(points), points)
        laplacian = derivative(slope[:, 0], points)[:, 0] + derivative(slope[:, 1], points)[:, 1]
        residual = (laplacian + self.source).square().mean()
        return residual + 100 * self.model(self.boundary).square().mean()

    @torch.no_grad()
    def error(self) -> float:
        """Relative L2 error against the true solution, on a 101 x 101 grid."""
        axis = torch.linspace(0, 1, 101).to(self.boundary)
        grid = torch.cartesian_prod(axis, axis)
        truth = self.solution(grid)
        return float((self.model(grid)[:, 0] - truth).norm() / truth.norm())
