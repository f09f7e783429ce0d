"""A set of samples that every evaluation sees in the same chunks, with the same randomness."""

import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor


class RandomState:
    """The global generators of torch (CPU and `device`), Python and NumPy."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._cpu, self._python = torch.get_rng_state(), random.getstate()
        self._numpy = sys.modules.get("numpy.random")
        self._numpy_state = self._numpy.get_state(legacy=False) if self._numpy else None
        self._backend = None if device.type == "cpu" else torch.get_device_module(device)
        self._backend_state = self._backend.get_rng_state(device) if self._backend else None

    def restore(self) -> None:
        torch.set_rng_state(self._cpu)
        random.setstate(self._python)
        if self._numpy:
            self._numpy.set_state(self._numpy_state)
        if self._backend:
            self._backend.set_rng_state(self._backend_state, self._device)


@dataclass(frozen=True)
class Share:
    """This process's part of a global batch that a DataLoader delivered."""

    total: int
    offset: int
    length: int
    weight: float = 1.0  # of each sample: 0 for padding, a fraction if every rank has them all


@dataclass
class Batch:
    """`indices` is None where the closure brings its own data."""

    indices: Tensor | None = None
    groups: int = 1  # evaluated apart, so that their spread gives a variance
    chunk_size: int | None = None
    partial: bool = False  # known to be less than the whole data set
    share: Share | None = None
    _randomness: RandomState | None = None

    @property
    def size(self) -> int | None:
        if self.indices is not None:
            return len(self.indices)
        return self.share.total if self.share else None

    @property
    def fits(self) -> bool:
        """Whether all of its graphs may be held at once."""
        return self.indices is None or len(self.indices) <= (self.chunk_size or len(self.indices))

    @contextmanager
    def replayed(self, device: torch.device) -> Iterator[None]:
        """The first use draws from the global generators; later ones repeat those draws."""
        current = RandomState(device)
        if self._randomness is None:
            self._randomness = current
            yield
            return
        self._randomness.restore()
        try:
            yield
        finally:
            current.restore()
