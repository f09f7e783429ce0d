"""The data of the training benchmark, the same for every seed. Only MNIST is read from disk."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import affine_grid, grid_sample

from examples.mnist_data import load_mnist


def _generator() -> torch.Generator:
    return torch.Generator().manual_seed(0)


def _shuffled(rows: Tensor) -> Tensor:
    return rows[torch.randperm(len(rows), generator=_generator())]


def _windows(tokens: Iterable[int], length: int) -> Tensor:
    return torch.tensor(list(tokens)).unfold(0, length, length)


@cache
def digits(root: str) -> tuple[Tensor, Tensor]:
    images, labels = load_mnist(root, download=False)[0]
    return images, labels


@cache
def small_digits(root: str, degrees: float = 0.0) -> tuple[Tensor, Tensor]:
    """Flat images of 14 x 14 pixels, turned by `degrees`."""
    images, labels = digits(root)
    return turned(images, degrees), labels


def turned(images: Tensor, degrees: float) -> Tensor:
    """As flat images of 14 x 14 pixels."""
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    turn = torch.tensor([[cos, -sin, 0], [sin, cos, 0]]).expand(len(images), 2, 3)
    grid = affine_grid(turn, [len(images), 1, 14, 14], align_corners=False)
    return grid_sample(images, grid, align_corners=False).flatten(1)


@cache
def inked_points(root: str) -> tuple[Tensor, Tensor]:
    """Each digit as 32 of its pixels' places, drawn in proportion to their ink."""
    images, labels = digits(root)
    ink = images.flatten(1) - images.min()
    pixels = torch.multinomial(ink, 32, replacement=True, generator=_generator())
    return torch.stack([pixels // 28, pixels % 28], 2) / 13.5 - 1, labels


def _reference() -> str:
    """The language reference that ships with Python, without its repeated paragraphs."""
    from pydoc_data.topics import topics

    paragraphs = dict.fromkeys("\n\n".join(topics.values()).split("\n\n"))
    return re.sub(r"\s+", " ", " ".join(paragraphs))


@cache
def characters(length: int) -> Tensor:
    """Windows of the reference that do not overlap."""
    return _shuffled(_windows(_reference().encode("ascii", "ignore"), length))


def reference_windows(encode: Callable[[str], list[int]], length: int) -> Tensor:
    """The same, of a model's own tokens."""
    return _shuffled(_windows(encode(_reference()), length))


def _modules() -> list[str]:
    files = sorted(Path(re.__file__).parent.parent.glob("*.py"))[:120]
    return [file.read_text(errors="ignore") for file in files]


def _source() -> str:
    return " ".join(_modules())


def module_windows(encode: Callable[[str], list[int]], length: int) -> tuple[Tensor, Tensor]:
    """Windows of tokens from ten long modules of the standard library, and which each is from."""
    texts = sorted(_modules(), key=len)[-10:]
    windows = [_windows(encode(text), length)[:500] for text in texts]
    labels = [torch.full((len(part),), k) for k, part in enumerate(windows)]
    return _shuffled(torch.cat(windows)), _shuffled(torch.cat(labels))


@cache
def words(vocabulary: int, length: int) -> Tensor:
    """Windows of tokens from the source of Python's standard library."""
    tokens = re.findall(r"[a-z]+|[^\sa-z]", _source().lower())
    common = Counter(tokens).most_common(vocabulary - 1)
    number = {token: k for k, (token, _) in enumerate(common, 1)}
    return _shuffled(_windows((number.get(t, 0) for t in tokens), length))


@cache
def teacher_classes() -> tuple[Tensor, Tensor]:
    """Correlated features, with labels drawn from a random network's ten probabilities."""
    generator = _generator()
    hidden = x = torch.randn(64_000, 32, generator=generator)
    for width in (48, 48):
        weight = torch.randn(hidden.shape[1], width, generator=generator)
        hidden = torch.tanh(1.3 * hidden @ weight / math.sqrt(len(weight)))
    logits = 1.5 * hidden @ torch.randn(48, 10, generator=generator)
    mixing = torch.randn(32, 32, generator=generator) / math.sqrt(32) + torch.eye(32)
    return x @ mixing, torch.multinomial(logits.softmax(1), 1, generator=generator)[:, 0]


@cache
def subject_classes(count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Those features, mixed in each subject's own way, the subjects, and the labels."""
    generator, (x, labels) = _generator(), teacher_classes()
    mixings = torch.randn(count, 32, 32, generator=generator) / 16 + torch.eye(32)
    subject = torch.randint(count, labels.shape, generator=generator)
    return (x @ mixings)[subject, torch.arange(len(x))], subject, labels


@cache
def raw_table() -> tuple[Tensor, Tensor]:
    """Columns whose sizes run from 0.1 to 100, some far off centre, and a target near 500."""
    generator = _generator()
    unit = torch.randn(44_000, 10, generator=generator)
    target = 500 + 200 * unit[:, :3].sin().sum(1) + 50 * unit[:, 5] * unit[:, 9]
    columns = (unit + torch.tensor([0, 2, 0, 4, 0, 0, 3, 0, 1, 0])) * torch.logspace(-1, 2, 10)
    return columns, target + 20 * torch.randn(len(unit), generator=generator)


@cache
def signed_sums() -> tuple[Tensor, Tensor]:
    """Sequences, and the sum of one channel with the signs of another."""
    sequences = torch.randn(44_000, 12, 3, generator=_generator())
    return sequences, (sequences[..., 0] * sequences[..., 1].sign()).sum(1)


@cache
def picture() -> tuple[Tensor, Tensor]:
    """Points of a square, and a brightness with waves and sharp edges."""
    generator = _generator()
    points = 2 * torch.rand(64_000, 2, generator=generator) - 1
    frequencies = torch.randn(2, 24, generator=generator) * torch.logspace(0.3, 1.3, 24)
    waves = torch.sin(points @ frequencies + torch.arange(24))
    return points, waves.mean(1) * 2 + 0.3 * waves[:, :4].sum(1).sign()


@cache
def spheres() -> tuple[Tensor, Tensor]:
    """Points of a cube, and their signed distance from a heap of spheres."""
    generator = _generator()
    points, centres = (2 * torch.rand(n, 3, generator=generator) - 1 for n in (100_000, 40))
    radii = 0.1 + 0.2 * torch.rand(40, generator=generator)
    return points, (torch.cdist(points, centres) - radii).amin(1)


@cache
def ratings(users: int, items: int) -> tuple[Tensor, Tensor]:
    """Noisy entries of a matrix of rank 8. Some items are far more popular than others."""
    generator, count = _generator(), 400_000
    user = torch.randint(users, (count,), generator=generator)
    item = (items * torch.rand(count, generator=generator) ** 2).long()
    left, right = (torch.randn(n, 8, generator=generator) for n in (users, items))
    noise = 0.5 * torch.randn(count, generator=generator)
    return torch.stack([user, item], 1), (left[user] * right[item]).sum(1) + noise


@cache
def source_characters(length: int) -> Tensor:
    """Windows of the source of Python's standard library."""
    text = re.sub(r"\s+", " ", _source())[:1_500_000]
    return _shuffled(_windows(text.encode("ascii", "ignore"), length))


@cache
def graphs() -> tuple[Tensor, Tensor, Tensor]:
    """Nodes, edges, and an energy that depends on neighbours and on theirs."""
    generator, count = _generator(), 40_000
    nodes = torch.randn(count, 10, 4, generator=generator)
    edges = (torch.rand(count, 10, 10, generator=generator) < 0.25).float().triu(1)
    edges = edges + edges.mT
    near = (edges @ nodes).tanh()
    energy = (nodes[..., 0] * near[..., 1] + (edges @ near)[..., 2].cos()).sum(1)
    return nodes, edges, energy + 0.3 * torch.randn(count, generator=generator)


@cache
def curved_cloud() -> Tensor:
    """Points near a surface of three dimensions in eight."""
    generator = _generator()
    latent = torch.randn(100_000, 3, generator=generator)
    waves = torch.sin(latent @ torch.randn(3, 8, generator=generator) + torch.arange(8))
    return 3 * waves + 0.3 * torch.randn(waves.shape, generator=generator)


@cache
def chaotic_series() -> tuple[Tensor, Tensor]:
    """Noisy windows of Mackey and Glass's delay equation, and its value 24 steps later."""
    generator = _generator()
    values = list(0.5 + torch.rand(31, 60_000, generator=generator))
    for _ in range(250):
        values.append(0.9 * values[-1] + 0.2 * values[-31] / (1 + values[-31] ** 10))
    windows = torch.stack(values[-88:-24:2], 1)[:, None]
    return windows + 0.02 * torch.randn(windows.shape, generator=generator), values[-1]


@cache
def burgers_waves() -> tuple[Tensor, Tensor]:
    """Smooth periodic waves, and where Burgers' equation takes them in one unit of time."""
    modes, interval = torch.arange(33.0), 0.01
    spectra = torch.randn(10_000, 1, 33, dtype=torch.cfloat, generator=_generator())
    spectra *= 100 / (4 + modes**2)
    first = torch.fft.irfft(spectra)
    for _ in range(100):
        transport = 0.5j * modes * torch.fft.rfft(torch.fft.irfft(spectra).square())
        spectra = (spectra - interval * transport) * torch.exp(-0.1 * interval * modes**2)
    return first, torch.fft.irfft(spectra)


@cache
def clicks(fields: int, levels: int) -> tuple[Tensor, Tensor]:
    """Categories with long tails, and whether their pairwise effects led to a click."""
    generator, count = _generator(), 600_000
    ids = (levels * torch.rand(count, fields, generator=generator) ** 3).long()
    ids += levels * torch.arange(fields)
    effects = torch.randn(fields * levels, 3, generator=generator)[ids]
    pairs = (effects.sum(1).square() - effects.square().sum(1)).sum(1)
    logits = 0.15 * pairs + 0.4 * effects[..., 0].sum(1) - 1
    return ids, torch.bernoulli(logits.sigmoid(), generator=generator)
