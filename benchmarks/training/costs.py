"""What a step without a closure costs beside fused AdamW: operations, time and peak memory."""

import argparse
import multiprocessing
import time
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.utils._python_dispatch import TorchDispatchMode

import torch_nc
from benchmarks.measure import clock, describe, peak_memory
from benchmarks.training.networks import LanguageModel, encoder

CYCLE = 34  # early steps, with eight of KroneckerCubic's reviews and one renewal of its roots
BEFORE = 83  # steps before the cycle, whose reviews do not yet rescale rows


def optimizer_for(name: str, params: Iterable[Tensor]) -> torch.optim.Optimizer:
    if name == "AdamW":
        return torch.optim.AdamW(params, fused=True)
    return torch_nc.KroneckerCubic(params)


class Operations(TorchDispatchMode):
    """The names of the dispatched operations, views included."""

    def __init__(self) -> None:
        super().__init__()
        self.names: list[str] = []

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.names.append(func.overloadpacket.__name__)
        return func(*args, **(kwargs or {}))


def operations(name: str, depth: int, device: str = "cpu") -> list[str]:
    """Those of one cycle, on a transformer of 12 tensors a layer."""
    params = list(encoder(16, depth).to(device).parameters())
    optimizer = optimizer_for(name, params)
    for p in params:
        p.grad = torch.randn_like(p)
    for _ in range(BEFORE):
        optimizer.step()
    with Operations() as seen:
        for _ in range(CYCLE):
            optimizer.step()
    return seen.names


def _resnet(batch: int, device: str) -> tuple[nn.Module, Callable[[], Tensor]]:
    from torchvision.models import resnet18

    model, labels = resnet18().to(device), torch.randint(1000, (batch,), device=device)
    images = torch.randn(batch, 3, 224, 224, device=device)
    return model, lambda: cross_entropy(model(images), labels)


def _transformer(batch: int, device: str) -> tuple[nn.Module, Callable[[], Tensor]]:
    model = LanguageModel(2048, 128, 384, 6).to(device)
    text = torch.randint(2048, (batch, 129), device=device)
    return model, lambda: cross_entropy(model(text[:, :-1]).flatten(0, 1), text[:, 1:].flatten())


MODELS = {"resnet18": _resnet, "transformer": _transformer}


def measure(model_name: str, name: str, batch: int, device: str) -> tuple[float, float, float]:
    """Seconds for a gradient and for a step, and the process's peak MiB."""
    torch.set_num_threads(1)
    torch.manual_seed(0)
    model, loss = MODELS[model_name](batch, device)
    optimizer = optimizer_for(name, model.parameters())

    def seconds(action: Callable[[], object], repeats: int = 1) -> float:
        now = time.process_time if device == "cpu" else lambda: clock(device)
        start = now()
        for _ in range(repeats):
            action()
        return (now() - start) / repeats

    for _ in range(2):
        optimizer.zero_grad()
        gradient = seconds(lambda: loss().backward())
        optimizer.step()
    seconds(optimizer.step, BEFORE - 2)
    return gradient, seconds(optimizer.step, CYCLE), peak_memory(device)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="*", default=list(MODELS))
    parser.add_argument("--batch", type=int, default=32)
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args(argv)
    torch.set_num_threads(1)
    names = "AdamW", "KroneckerCubic"
    print(describe(args.device))
    for depth in (6, 24):
        counts = {name: len(operations(name, depth, args.device)) / CYCLE for name in names}
        print(f"operations per step, {12 * depth} tensors: {counts}")
    for model in args.models:
        # A process for each, so that neither inherits the other's peak.
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            found = [pool.apply(measure, (model, n, args.batch, args.device)) for n in names]
        (first, adam, base), (second, ours, peak) = found
        gradient = (first + second) / 2
        print(
            f"{model}: gradient {gradient:.2f} s, step {ours:.3f} s against {adam:.3f} s, whole "
            f"{(gradient + ours) / (gradient + adam):.2f}x; {peak:.0f} MiB against {base:.0f}, "
            f"{peak / base:.2f}x"
        )


if __name__ == "__main__":
    main()
