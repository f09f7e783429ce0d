"""Tasks whose parameters are tables, points or grids, which start much unlike a layer."""

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, grid_sample, softplus

from benchmarks.training import data
from benchmarks.training.task import Task, regression
from examples.models import mlp


class Splats(nn.Module):
    """A sum of Gaussian blobs in the plane."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.centres = nn.Parameter(2 * torch.rand(count, 2) - 1)
        self.log_widths = nn.Parameter(torch.full((count, 2), -2.0))
        self.heights = nn.Parameter(torch.zeros(count, 1))

    def forward(self, points: Tensor) -> Tensor:
        squares = ((points[:, None] - self.centres) / self.log_widths.exp()).square().sum(2)
        return squares.clamp_max(30).neg().exp() @ self.heights  # no subnormal numbers


class FeatureGrids(nn.Module):
    """Interpolated features at several resolutions, which start near zero, and a small network."""

    def __init__(self, dimensions: int, sides: list[int]) -> None:
        super().__init__()
        self.grids = nn.ParameterList(1e-4 * torch.randn(1, 2, *[n] * dimensions) for n in sides)
        self.head = mlp([2 * len(sides), 32, 1], nn.ReLU)

    def forward(self, points: Tensor) -> Tensor:
        places = points.view(*[1] * points.shape[1], *points.shape)
        found = [grid_sample(grid, places, align_corners=True) for grid in self.grids]
        return self.head(torch.cat(found, 1).view(-1, len(points)).T)


def skip_gram(root: str) -> Task:
    """Tell a token's successor from another one in the batch."""
    centres, contexts = model = nn.ModuleList(nn.Embedding(2000, 32) for _ in range(2))

    def loss(pairs: Tensor) -> Tensor:
        centre, context = centres(pairs[:, 0]), contexts(pairs[:, 1])
        true, false = (centre * context).sum(1), (centre * context.roll(1, 0)).sum(1)
        return (softplus(-true) + softplus(false)).mean()

    return Task(model, loss, (data.words(2000, 2),), 512, 5000)


def splats(root: str) -> Task:
    return regression(Splats(200), data.picture(), 256)


def grids(root: str) -> Task:
    return regression(FeatureGrids(2, [8, 16, 32, 64]), data.picture(), 512)


def relations(root: str) -> Task:
    """Complete a triple: the middle token scales the first one's embedding to match the last's."""
    ends, middles = model = nn.ModuleList(nn.Embedding(500, 32) for _ in range(2))

    def loss(triples: Tensor) -> Tensor:
        query = ends(triples[:, 0]) * middles(triples[:, 1])
        return cross_entropy(query @ ends.weight.T, triples[:, 2])

    return Task(model, loss, (data.words(500, 3),), 256, 5000)


def volume(root: str) -> Task:
    return regression(FeatureGrids(3, [6, 12, 24]), data.spheres(), 512)
