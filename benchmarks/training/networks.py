"""The networks of the training benchmark."""

import math
from itertools import pairwise

import torch
from torch import Tensor, nn

from examples.models import mlp


class Residual(nn.Sequential):
    def forward(self, hidden: Tensor) -> Tensor:
        return hidden + super().forward(hidden)


def residual_mlp(inputs: int, width: int, outputs: int) -> nn.Sequential:
    def block() -> nn.Module:
        up, down = nn.Linear(width, 2 * width), nn.Linear(2 * width, width)
        return Residual(nn.LayerNorm(width), up, nn.GELU(), down)

    head = nn.LayerNorm(width), nn.Linear(width, outputs)
    return nn.Sequential(nn.Linear(inputs, width), block(), block(), *head)


def batch_norm_cnn() -> nn.Module:
    def conv(inputs: int, outputs: int, stride: int) -> list[nn.Module]:
        layer = nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False)
        return [layer, nn.BatchNorm2d(outputs), nn.ReLU()]

    body = *conv(1, 12, 2), *conv(12, 24, 2), Residual(*conv(24, 24, 1)), *conv(24, 48, 2)
    return nn.Sequential(*body, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(48, 10))


def encoder(width: int, depth: int) -> nn.ModuleList:
    return nn.ModuleList(
        nn.TransformerEncoderLayer(width, 4, 4 * width, 0.0, batch_first=True, norm_first=True)
        for _ in range(depth)
    )


class LanguageModel(nn.Module):
    """A causal transformer."""

    def __init__(self, vocabulary: int, context: int, width: int, depth: int) -> None:
        super().__init__()
        self.tokens, self.positions = nn.Embedding(vocabulary, width), nn.Embedding(context, width)
        self.blocks = encoder(width, depth)
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, vocabulary))

    def forward(self, text: Tensor) -> Tensor:
        mask = nn.Transformer.generate_square_subsequent_mask(text.shape[1], text.device)
        hidden = self.tokens(text) + self.positions.weight
        for block in self.blocks:
            hidden = block(hidden, mask, is_causal=True)
        return self.head(hidden)


class VisionTransformer(nn.Module):
    """For 28 x 28 images, in 16 patches."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.patches = nn.Conv2d(1, width, 7, 7)
        self.positions = nn.Parameter(torch.zeros(1, 16, width))
        self.blocks = nn.Sequential(*encoder(width, 2))
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 10))

    def forward(self, images: Tensor) -> Tensor:
        hidden = self.patches(images).flatten(2).mT + self.positions
        return self.head(self.blocks(hidden).mean(1))


class Recurrent(nn.Module):
    """A recurrent layer that returns its outputs alone."""

    def __init__(self, kind: type[nn.LSTM | nn.GRU], inputs: int, width: int) -> None:
        super().__init__()
        self.layer = kind(inputs, width, batch_first=True)

    def forward(self, sequence: Tensor) -> Tensor:
        return self.layer(sequence)[0]


class Autoencoder(nn.Module):
    """A variational autoencoder that returns each image's negative evidence bound."""

    def __init__(self, pixels: int, width: int, latent: int) -> None:
        super().__init__()
        self.encode, self.decode = (
            nn.Sequential(nn.Linear(a, width), nn.ReLU(), nn.Linear(width, b))
            for a, b in ((pixels, 2 * latent), (latent, pixels))
        )

    def forward(self, images: Tensor) -> Tensor:
        mean, log_variance = self.encode(images).chunk(2, 1)
        logits = self.decode(mean + torch.randn_like(mean) * (log_variance / 2).exp())
        error = nn.functional.binary_cross_entropy_with_logits(logits, images, reduction="none")
        return error.sum(1) + (mean.square() + log_variance.exp() - 1 - log_variance).sum(1) / 2


class SineNetwork(nn.Module):
    """With the initialisation of Sitzmann et al."""

    def __init__(self, widths: list[int]) -> None:
        super().__init__()
        self.layers = nn.ModuleList(nn.Linear(a, b) for a, b in pairwise(widths))
        for k, (layer, inputs) in enumerate(zip(self.layers, widths, strict=False)):
            reach = math.sqrt(6 / inputs) / 30 if k else 1 / inputs
            nn.init.uniform_(layer.weight, -reach, reach)

    def forward(self, hidden: Tensor) -> Tensor:
        *body, head = self.layers
        for layer in body:
            hidden = torch.sin(30 * layer(hidden))
        return head(hidden)


class Denoiser(nn.Module):
    """A U-Net of one level."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.last = nn.Conv2d(1, width, 3, 1, 1), nn.Conv2d(width, 1, 3, 1, 1)
        self.inner = Residual(
            nn.Conv2d(width, 2 * width, 3, 2, 1),
            nn.GroupNorm(4, 2 * width),
            nn.SiLU(),
            nn.Conv2d(2 * width, 2 * width, 3, 1, 1),
            nn.SiLU(),
            nn.ConvTranspose2d(2 * width, width, 2, 2),
        )

    def forward(self, images: Tensor) -> Tensor:
        return self.last(self.inner(self.first(images).relu()).relu())


class LowRankAdapter(nn.Module):
    """A frozen layer plus a product of two thin matrices, one of which starts at zero."""

    def __init__(self, layer: nn.Linear, rank: int) -> None:
        super().__init__()
        self.layer = layer.requires_grad_(False)
        self.down = nn.Linear(layer.in_features, rank, bias=False)
        self.up = nn.Linear(rank, layer.out_features, bias=False)
        nn.init.zeros_(self.up.weight)

    def forward(self, hidden: Tensor) -> Tensor:
        return self.layer(hidden) + self.up(self.down(hidden))


class TiedLanguageModel(nn.Module):
    """A causal transformer with weights of size 0.02, whose embedding is also its head."""

    def __init__(self, vocabulary: int, context: int, width: int, depth: int) -> None:
        super().__init__()
        self.body = LanguageModel(vocabulary, context, width, depth)
        self.body.head[1].weight = self.body.tokens.weight
        for p in self.parameters():
            if p.ndim > 1:
                nn.init.normal_(p, std=0.02)

    def forward(self, text: Tensor) -> Tensor:
        return self.body(text)


class GraphNetwork(nn.Module):
    """Three rounds of message passing, and a sum over the nodes."""

    def __init__(self, features: int, width: int) -> None:
        super().__init__()
        self.first = nn.Linear(features, width)
        self.rounds = nn.ModuleList(nn.Linear(2 * width, width) for _ in range(3))
        self.head = nn.Linear(width, 1)

    def forward(self, nodes: Tensor, edges: Tensor) -> Tensor:
        hidden = self.first(nodes)
        for layer in self.rounds:
            hidden = hidden + layer(torch.cat([hidden, edges @ hidden], 2)).relu()
        return self.head(hidden).sum((1, 2))


class Flow(nn.Module):
    """Affine couplings that start as the identity. Returns each point's negative log density."""

    def __init__(self, features: int, width: int, depth: int) -> None:
        super().__init__()
        widths = [features // 2, width, width, features]
        self.couplings = nn.ModuleList(mlp(widths, nn.SiLU) for _ in range(depth))
        for coupling in self.couplings:
            for p in coupling[-1].parameters():
                nn.init.zeros_(p)

    def forward(self, points: Tensor) -> Tensor:
        (kept, moved), volume = points.chunk(2, 1), 0
        for coupling in self.couplings:
            shift, scale = coupling(kept).chunk(2, 1)
            scale = 2 * scale.tanh()
            kept, moved, volume = (moved - shift) * scale.exp(), kept, volume + scale.sum(1)
        return (torch.cat([kept, moved], 1).square() + math.log(2 * math.pi)).sum(1) / 2 - volume


def dilated_convolutions(width: int) -> nn.Module:
    """From 32 values of a series to one."""
    layers: list[nn.Module] = []
    for k in range(5):
        layers += [nn.Conv1d(width if k else 1, width, 2, dilation=2**k), nn.ELU()]
    return nn.Sequential(*layers, nn.Conv1d(width, 1, 1))


class PointNetwork(nn.Module):
    """Features of each point in a set, their maximum, and a classifier."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.each, self.head = (
            mlp([2, width, 2 * width], nn.ReLU),
            mlp([2 * width, width, 10], nn.ReLU),
        )

    def forward(self, points: Tensor) -> Tensor:
        return self.head(self.each(points).amax(1))
