"""The tasks. Each builder draws its weights from torch's global generator."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from functools import cache, partial

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy, mse_loss, normalize

from benchmarks.training import data, layouts, networks, tables
from benchmarks.training.task import Task, classifier, next_character, regression
from examples.models import mlp


def _lstm(root: str) -> Task:
    model = nn.Sequential(networks.Recurrent(nn.LSTM, 3, 32), nn.Linear(32, 1))
    return regression(model, data.signed_sums(), 64)


def _gru(root: str) -> Task:
    layers = nn.Embedding(128, 32), networks.Recurrent(nn.GRU, 32, 96), nn.Linear(96, 128)
    return next_character(nn.Sequential(*layers), data.characters(33), 32)


def _factorisation(root: str) -> Task:
    users, items = model = nn.ModuleList([nn.Embedding(6000, 16), nn.Embedding(1500, 16)])
    for table in model.parameters():
        nn.init.normal_(table, std=0.1)

    def loss(pairs: Tensor, rating: Tensor) -> Tensor:
        return mse_loss((users(pairs[:, 0]) * items(pairs[:, 1])).sum(1), rating)

    return Task(model, loss, data.ratings(6000, 1500), 1024, 10_000)


def _words(root: str, count: int = 2000, features: int = 32, width: int = 96) -> Task:
    body = mlp([4 * features, width, count], nn.Tanh)
    model = nn.Sequential(nn.Embedding(count, features), nn.Flatten(), body)
    windows = data.words(count, 5)
    return classifier(model, (windows[:, :-1], windows[:, -1]), 256, 5000)


def _vae(root: str, width: int = 128, latent: int = 16) -> Task:
    model = networks.Autoencoder(784, width, latent)
    return Task(model, lambda x: model(x).mean(), (data.digits(root)[0].flatten(1),), 128, 2000)


def _denoiser(root: str) -> Task:
    model = networks.Denoiser(8)

    def loss(images: Tensor) -> Tensor:
        return mse_loss(model(images + 0.5 * torch.randn_like(images)), images)

    return Task(model, loss, data.digits(root)[:1], 16, 500)


@cache
def _pretrained(root: str) -> nn.Sequential:
    """A classifier of upright digits, trained by AdamW on the first half of them."""
    images, labels = (column[: len(column) // 2] for column in data.small_digits(root))
    with torch.random.fork_rng(), torch.enable_grad():
        torch.manual_seed(0)
        task = classifier(networks.residual_mlp(196, 96, 10), (images, labels), 128, 0)
        optimizer = torch.optim.AdamW(task.model.parameters(), fused=True)
        steps = task.size // 25
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 5e-3, steps)
        for _, rows in zip(range(steps), task.batches(0), strict=False):
            optimizer.zero_grad()
            task.loss_on(rows).backward()
            optimizer.step()
            schedule.step()
    return task.model


def _turned(model: nn.Module, root: str, degrees: float) -> Task:
    """A sixth of the digits, which pre-training did not see, turned and with dropped pixels."""
    columns = tuple(column[-len(column) // 6 :] for column in data.small_digits(root, degrees))
    task = classifier(nn.Sequential(nn.Dropout(0.2), model), columns, 64, len(columns[0]) // 2)
    return replace(task, source=classifier(model, data.small_digits(root), 64, task.held_out))


def _adapters(root: str) -> Task:
    model = deepcopy(_pretrained(root)).requires_grad_(False)
    for parent, k in [(model, 0), *((block, k) for block in model[1:3] for k in (1, 3))]:
        parent[k] = networks.LowRankAdapter(parent[k], 8)
    return _turned(model, root, 45)


def _gpt(root: str) -> Task:
    model = networks.TiedLanguageModel(128, 24, 64, 1)
    return next_character(model, data.source_characters(25), 16)


def _autoencoder(root: str, widths: tuple[int, ...] = (196, 96, 48, 12)) -> Task:
    model = mlp([*widths, *widths[-2::-1]], nn.Tanh)
    return Task(model, lambda x: mse_loss(model(x), x), data.small_digits(root)[:1], 256, 4000)


def _graph(root: str) -> Task:
    model = networks.GraphNetwork(4, 48)
    return Task(model, lambda x, a, y: mse_loss(model(x, a), y), data.graphs(), 64, 3000)


def _flow(root: str) -> Task:
    model = networks.Flow(8, 48, 4)
    return Task(model, lambda x: model(x).mean(), (data.curved_cloud(),), 256, 5000)


def _contrastive(root: str) -> Task:
    """Match the top half of each digit in a batch with its bottom half."""
    top, bottom = model = nn.ModuleList(mlp([98, 128, 32], nn.ReLU) for _ in range(2))

    def loss(images: Tensor) -> Tensor:
        scores = normalize(top(images[:, :98])) @ normalize(bottom(images[:, 98:])).T
        return cross_entropy(20 * scores, torch.arange(len(images), device=images.device))

    return Task(model, loss, data.small_digits(root)[:1], 250, 4000)


def _clicks(root: str) -> Task:
    model = nn.Sequential(nn.Embedding(3000, 8), nn.Flatten(), mlp([48, 96, 48, 1], nn.ReLU))
    nn.init.normal_(model[0].weight, std=0.01)

    def loss(ids: Tensor, clicked: Tensor) -> Tensor:
        return binary_cross_entropy_with_logits(model(ids)[:, 0], clicked)

    return Task(model, loss, data.clicks(6, 500), 512, 20_000)


def _diffusion(root: str, width: int = 48) -> Task:
    """Predict the noise in a mixture of a point and noise, given the angle of the mixture."""
    model = networks.residual_mlp(10, width, 8)

    def loss(points: Tensor) -> Tensor:
        noise, angle = torch.randn_like(points), torch.rand_like(points[:, :1]) * torch.pi / 2
        mixed = angle.cos() * points / 2 + angle.sin() * noise
        return mse_loss(model(torch.cat([mixed, angle.cos(), angle.sin()], 1)), noise)

    return Task(model, loss, (data.curved_cloud(),), 256, 20_000)


def _wide_mlp(root: str) -> Task:
    model = nn.Sequential(nn.Flatten(), nn.Dropout(0.3), mlp([784, 512, 512, 10], nn.ReLU))
    images, labels = data.digits(root)
    return classifier(model, (images, labels), 128, len(labels) // 12)


def _wide_lstm(root: str) -> Task:
    layers = nn.Embedding(128, 64), networks.Recurrent(nn.LSTM, 64, 384), nn.Linear(384, 128)
    return next_character(nn.Sequential(*layers), data.source_characters(25), 16)


# The method was designed on these,
DESIGN: dict[str, Callable[[str], Task]] = {
    "mlp": lambda _: classifier(
        networks.residual_mlp(32, 64, 10), data.teacher_classes(), 128, 4000
    ),
    "cnn": lambda root: classifier(networks.batch_norm_cnn(), data.digits(root), 64, 3000),
    "transformer": lambda _: next_character(
        networks.LanguageModel(128, 32, 48, 2), data.characters(33), 16
    ),
    "lstm": _lstm,
    "factorisation": _factorisation,
    "vae": _vae,
    "sine": lambda _: regression(networks.SineNetwork([2, 96, 96, 96, 1]), data.picture(), 512),
    "table": lambda _: regression(mlp([10, 64, 64, 1], nn.ReLU), data.raw_table(), 128),
    "fine-tuning": lambda root: _turned(deepcopy(_pretrained(root)), root, 10),
    "gru": _gru,
    "words": _words,
    "denoiser": _denoiser,
    "vit": lambda root: classifier(networks.VisionTransformer(32), data.digits(root), 32, 2000),
    "adapters": _adapters,
    "contrastive": _contrastive,
    "skip-gram": tables.skip_gram,
    "splats": tables.splats,
    "grids": tables.grids,
}
# and no choice in it rests on these.
HELD_OUT: dict[str, Callable[[str], Task]] = {
    "gpt": _gpt,
    "autoencoder": _autoencoder,
    "graph": _graph,
    "flow": _flow,
    "forecast": lambda _: regression(networks.dilated_convolutions(24), data.chaotic_series(), 64),
    "clicks": _clicks,
    "diffusion": _diffusion,
    "points": lambda root: classifier(networks.PointNetwork(48), data.inked_points(root), 48, 3000),
    "relations": tables.relations,
    "volume": tables.volume,
}
# Wider layers, on which a step's products cost as much as a gradient's.
WIDE_DESIGN: dict[str, Callable[[str], Task]] = {
    "wide-mlp": _wide_mlp,
    "wide-transformer": lambda _: next_character(
        networks.LanguageModel(128, 32, 192, 2), data.source_characters(33), 16
    ),
    "wide-lstm": _wide_lstm,
    "wide-vae": partial(_vae, width=400, latent=20),
    "wide-words": partial(_words, count=5000, features=128, width=256),
    "wide-sine": lambda _: regression(
        networks.SineNetwork([2, 256, 256, 256, 1]), data.picture(), 256
    ),
}
WIDE_HELD_OUT: dict[str, Callable[[str], Task]] = {
    "wide-vit": lambda root: classifier(
        networks.VisionTransformer(160), data.digits(root), 32, 2000
    ),
    "wide-autoencoder": partial(_autoencoder, widths=(196, 500, 250, 30)),
    "wide-diffusion": partial(_diffusion, width=256),
}
# Many matrices in one tensor.
LAYOUTS: dict[str, Callable[[str], Task]] = {
    "experts": layouts.experts,
    "ensemble": layouts.ensemble,
    "subjects": layouts.subjects,
    "operator": layouts.operator,
}
SMALL, WIDE = DESIGN | HELD_OUT, WIDE_DESIGN | WIDE_HELD_OUT
TASKS = SMALL | WIDE | LAYOUTS


def seconds(name: str) -> float:
    """The time that each entrant gets."""
    return 8.0 if name in WIDE else 4.0


def build(name: str, seed: int, root: str, device: str = "cpu") -> Task:
    """The task `name`, with the same start for every optimizer given the same seed."""
    torch.manual_seed(seed)
    return TASKS[name](root).to(device)
