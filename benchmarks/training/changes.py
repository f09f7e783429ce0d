"""Train on problems that change during the run, and judge on the problem as it ends."""

from collections.abc import Callable
from functools import partial

from torch import Tensor, nn
from torch.nn.functional import cross_entropy, mse_loss

from benchmarks.training import data, networks, tuned_race
from benchmarks.training.task import Progress, Task
from examples.models import mlp

LATE = 0.85  # the part of the time after which a sudden change comes
ENTRANTS = "AdamW", "AdamW, constant", "Schedule-free", "Ours", "Ours, no schedule"


def _digits(root: str, change: Callable[[Tensor, Tensor, float], tuple[Tensor, Tensor]]) -> Task:
    model, progress = mlp([196, 96, 96, 10], nn.ReLU), Progress()

    def loss(images: Tensor, labels: Tensor) -> Tensor:
        images, labels = change(images, labels, progress.part)
        return cross_entropy(model(images), labels)

    columns = data.small_digits(root)
    return Task(model, loss, columns, 64, len(columns[0]) // 12, progress=progress)


def _inverted(images: Tensor, labels: Tensor, part: float) -> tuple[Tensor, Tensor]:
    return (images.flip(1) if part > LATE else images), labels


def _corrupt(images: Tensor, labels: Tensor, part: float) -> tuple[Tensor, Tensor]:
    return images, (labels.roll(1) if LATE < part < LATE + 0.02 else labels)


def _turning(images: Tensor, labels: Tensor, part: float) -> tuple[Tensor, Tensor]:
    return data.turned(images.view(-1, 1, 14, 14), 180 * part), labels


def _stages(root: str) -> Task:
    parts = networks.residual_mlp(196, 64, 32), nn.Linear(32, 196), nn.Linear(32, 10)
    (encoder, decoder, head), progress = parts, Progress()

    def loss(images: Tensor, labels: Tensor) -> Tensor:
        code, late = encoder(images), progress.part > LATE
        terms = mse_loss(decoder(code), images), cross_entropy(head(code), labels)
        return (1 - late) * terms[0] + late * terms[1]

    columns = data.small_digits(root)
    return Task(nn.ModuleList(parts), loss, columns, 64, len(columns[0]) // 12, progress=progress)


def _curriculum(root: str) -> Task:
    model = nn.Sequential(networks.Recurrent(nn.LSTM, 3, 32), nn.Linear(32, 1))
    progress = Progress()

    def loss(sequences: Tensor) -> Tensor:
        x = sequences if progress.part > LATE else sequences[:, :4]
        return mse_loss(model(x)[:, -1, 0], (x[..., 0] * x[..., 1].sign()).sum(1))

    return Task(model, loss, data.signed_sums()[:1], 64, 4000, progress=progress)


def _frames(root: str) -> Task:
    model, progress = networks.SineNetwork([2, 64, 64, 1]), Progress()

    def loss(points: Tensor, brightness: Tensor) -> Tensor:
        return mse_loss(model(points + 0.1 * (progress.part > LATE))[:, 0], brightness)

    return Task(model, loss, data.picture(), 256, 4000, progress=progress)


def _new_users(root: str) -> Task:
    users, items = model = nn.ModuleList([nn.Embedding(1200, 16), nn.Embedding(1500, 16)])
    progress = Progress()
    for table in model.parameters():
        nn.init.normal_(table, std=0.1)

    def loss(pairs: Tensor, ratings: Tensor) -> Tensor:
        known = pairs[:, 0] < (1200 if progress.part > LATE else 800)
        errors = (users(pairs[:, 0]) * items(pairs[:, 1])).sum(1) - ratings
        return errors.square().mul(known).mean()

    return Task(model, loss, data.ratings(1200, 1500), 1024, 10_000, progress=progress)


TASKS: tuned_race.Tasks = {
    "inverted": (partial(_digits, change=_inverted), 0.004),
    "stages": (_stages, 0.008),
    "curriculum": (_curriculum, 0.016),
    "frames": (_frames, 0.002),
    "new-users": (_new_users, 0.016),
    "turning": (partial(_digits, change=_turning), 0.004),
    "corrupt": (partial(_digits, change=_corrupt), 0.004),
}


def main(argv: list[str] | None = None) -> None:
    tuned_race.main(__doc__, TASKS, ENTRANTS, 4.0, argv)


if __name__ == "__main__":
    main()
