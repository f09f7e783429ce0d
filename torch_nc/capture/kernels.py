"""Global settings that a pass needs, each restored on the way out."""

from contextlib import AbstractContextManager, nullcontext

import torch

from torch_nc.capture import torch_private


class Kernels:
    """Run eagerly and, if `twice`, only on kernels that have a second derivative."""

    def __init__(self, *, twice: bool, recurrent: bool) -> None:
        self._twice = twice
        # Fabric would refuse every backward pass that it did not start itself.
        self._settings = [torch_private.force_eager(), *torch_private.fabric_in_backward()]
        if twice and recurrent:
            self._settings.append((torch.backends.cudnn, "enabled", False))

    def __enter__(self) -> None:
        self._found = [(owner, name, getattr(owner, name)) for owner, name, _ in self._settings]
        for setting in self._settings:
            setattr(*setting)
        self._attention = torch_private.swap_attention_kernels() if self._twice else None

    def __exit__(self, *details: object) -> None:
        for setting in self._found:
            setattr(*setting)
        if self._attention:
            torch_private.swap_attention_kernels(self._attention)


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """Keep autocast away from solver arithmetic and backward passes."""
    kind = device.type
    if torch.amp.autocast_mode.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
        return torch.autocast(kind, enabled=False)
    return nullcontext()


class Autocast:
    """The autocast setting around `step`, to be put back for the closure alone."""

    def __init__(self, device: torch.device) -> None:
        self._type = device.type
        enabled = torch.is_autocast_enabled(self._type)
        self._dtype = torch.get_autocast_dtype(self._type) if enabled else None

    def __call__(self) -> AbstractContextManager[object]:
        # The cache holds casts of the weights as they were at the last call.
        torch.clear_autocast_cache()
        return nullcontext() if self._dtype is None else torch.autocast(self._type, self._dtype)
