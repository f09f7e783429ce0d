"""Tasks that keep many matrices in one tensor, each as inputs by outputs."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, gelu, mse_loss, silu

from benchmarks.training import data, networks
from benchmarks.training.task import Task, next_character


def _stack(slices: int, inputs: int, outputs: int) -> nn.Parameter:
    return nn.Parameter((2 * torch.rand(slices, inputs, outputs) - 1) / inputs**0.5)


class Experts(nn.Module):
    """A feed-forward layer that sends each token to the best two of its experts."""

    def __init__(self, count: int, width: int) -> None:
        super().__init__()
        self.router = nn.Linear(width, count, bias=False)
        self.up, self.down = _stack(count, width, 2 * width), _stack(count, 2 * width, width)

    def forward(self, hidden: Tensor) -> Tensor:
        tokens = hidden.flatten(0, 1)
        scores, chosen = self.router(tokens).topk(2)
        order = chosen.flatten().argsort()
        groups = tokens[order // 2].split(chosen.flatten().bincount().tolist())
        found = [
            silu(x @ up) @ down for x, up, down in zip(groups, self.up, self.down, strict=False)
        ]
        weighed = torch.cat(found) * scores.softmax(1).flatten()[order, None]
        return torch.zeros_like(tokens).index_add(0, order // 2, weighed).view_as(hidden)


class Ensemble(nn.Module):
    """Networks that run side by side. Each takes its own slice of the inputs."""

    def __init__(self, count: int, widths: list[int]) -> None:
        super().__init__()
        self.biases = nn.ParameterList(torch.zeros(count, 1, n) for n in widths[1:])
        self.weights = nn.ParameterList(_stack(count, *pair) for pair in pairwise(widths))

    def forward(self, hidden: Tensor) -> Tensor:
        for k, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            hidden = bias.baddbmm(silu(hidden) if k else hidden, weight)
        return hidden


class SubjectLayer(nn.Module):
    """A matrix for each subject, as in decoders of brain signals."""

    def __init__(self, subjects: int, inputs: int, outputs: int) -> None:
        super().__init__()
        self.weights = _stack(subjects, inputs, outputs)

    def forward(self, signals: Tensor, subject: Tensor) -> Tensor:
        return signals[:, None].bmm(self.weights.index_select(0, subject))[:, 0]


class FourierLayer(nn.Module):
    """A complex matrix for each of the lowest modes, as in Li et al.'s Fourier neural operator.

    They are kept as real pairs, since fused AdamW takes no complex numbers.
    """

    def __init__(self, width: int, modes: int) -> None:
        super().__init__()
        self.spectral = nn.Parameter(torch.rand(width, width, modes, 2) / width**2)
        self.local = nn.Conv1d(width, width, 1)

    def forward(self, hidden: Tensor) -> Tensor:
        weights = torch.view_as_complex(self.spectral)
        low = torch.fft.rfft(hidden)[..., : weights.shape[2]]
        mixed = torch.fft.irfft(torch.einsum("bim,iom->bom", low, weights), hidden.shape[2])
        return gelu(mixed + self.local(hidden))


def experts(root: str) -> Task:
    def block() -> nn.Module:
        return networks.Residual(nn.LayerNorm(48), Experts(8, 48))

    body = networks.LanguageModel(128, 32, 48, 1)
    body.head = nn.Sequential(block(), block(), *body.head)
    return next_character(body, data.source_characters(33), 32)


def ensemble(root: str) -> Task:
    model = Ensemble(5, [32, 64, 64, 64, 1])

    def loss(series: Tensor, later: Tensor) -> Tensor:
        return mse_loss(model(series.view(5, -1, 32)).flatten(), later)

    return Task(model, loss, data.chaotic_series(), 640, 4000)


def subjects(root: str) -> Task:
    own, shared = model = nn.ModuleList(
        [SubjectLayer(12, 32, 32), networks.residual_mlp(32, 64, 10)]
    )

    def loss(signals: Tensor, subject: Tensor, labels: Tensor) -> Tensor:
        return cross_entropy(shared(own(signals, subject)), labels)

    return Task(model, loss, data.subject_classes(12), 256, 4000)


def operator(root: str) -> Task:
    head = nn.Conv1d(24, 48, 1), nn.GELU(), nn.Conv1d(48, 1, 1)
    model = nn.Sequential(nn.Conv1d(1, 24, 1), *(FourierLayer(24, 12) for _ in range(3)), *head)
    return Task(
        model, lambda now, later: mse_loss(model(now), later), data.burgers_waves(), 20, 1000
    )
