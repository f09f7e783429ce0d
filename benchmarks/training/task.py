"""What a task is, and its usual kinds."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, mse_loss


@dataclass
class Progress:
    """The part of its time that a run has spent, for a loss that changes with it."""

    part: float = 0.0


@dataclass(frozen=True)
class Task:
    """`loss` takes rows of `columns`. The last `held_out` rows are never trained on."""

    model: nn.Module
    loss: Callable[..., Tensor]
    columns: tuple[Tensor, ...]
    batch_size: int
    held_out: int
    source: "Task | None" = None  # what the model was pre-trained on
    progress: Progress = field(default_factory=Progress)

    @property
    def size(self) -> int:
        return len(self.columns[0]) - self.held_out

    def to(self, device: str) -> "Task":
        self.model.to(device)
        columns = tuple(column.to(device) for column in self.columns)
        return replace(self, columns=columns, source=self.source and self.source.to(device))

    def loss_on(self, rows: Tensor) -> Tensor:
        return self.loss(*(column[rows] for column in self.columns))

    def batches(self, seed: int) -> Iterator[Tensor]:
        generator, count = torch.Generator().manual_seed(seed), self.size // self.batch_size
        while True:
            order = torch.randperm(self.size, generator=generator)
            yield from order[: count * self.batch_size].view(count, -1)

    @torch.no_grad()
    def renew_statistics(self) -> None:
        if any(getattr(module, "track_running_stats", False) for module in self.model.modules()):
            for _, rows in zip(range(40), self.batches(0), strict=False):
                self.loss_on(rows)

    @torch.no_grad()
    def held_out_loss(self) -> float:
        chunks = (self.size + torch.arange(self.held_out)).split(250)
        self.model.eval()
        with torch.random.fork_rng():
            torch.manual_seed(0)
            total = sum(self.loss_on(chunk).item() * len(chunk) for chunk in chunks)
        self.model.train()
        return total / self.held_out


def classifier(model: nn.Module, columns: tuple[Tensor, ...], batch: int, held_out: int) -> Task:
    return Task(model, lambda x, y: cross_entropy(model(x), y), columns, batch, held_out)


def regression(model: nn.Module, columns: tuple[Tensor, ...], batch: int) -> Task:
    def loss(x: Tensor, y: Tensor) -> Tensor:
        return mse_loss(model(x).flatten(1)[:, -1], y)

    return Task(model, loss, columns, batch, 4000)


def next_character(model: nn.Module, windows: Tensor, batch: int) -> Task:
    def loss(text: Tensor) -> Tensor:
        return cross_entropy(model(text[:, :-1]).flatten(0, 1), text[:, 1:].flatten())

    return Task(model, loss, (windows,), batch, 500)
