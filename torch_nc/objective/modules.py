"""Watches the modules that a closure runs, since an optimizer is given only their parameters."""

import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torch_nc.objective.team import Team, TeamFound

# torch.compile's wrapper warns about any global hook, though ours is harmless to it.
_HOOK_WARNING = ("ignore", re.compile(r"Using `torch\.compile\(module\)`"), UserWarning, None, 0)


def _writable(tensor: Tensor) -> bool:
    if nn.parameter.is_lazy(tensor) or tensor.layout != torch.strided or tensor.is_inference():
        return False
    if torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        return False
    return all(step or size < 2 for step, size in zip(tensor.stride(), tensor.shape, strict=True))


class Buffers:
    """Makes buffers advance once per step: every call starts from the same values,
    and only the first call's changes are kept."""

    def __init__(self) -> None:
        self._slots: list[tuple[nn.Module | None, str]] = []
        self._before: list[tuple[Tensor, Tensor]] = []
        self._after: list[tuple[Tensor, Tensor]] | None = None
        self._seen: set[int] = set()

    def track(self, tensor: Tensor | None, owner: nn.Module | None = None, name: str = "") -> None:
        if tensor is None or id(tensor) in self._seen:
            return
        with torch._C.DisableTorchFunction():
            if _writable(tensor):
                self._seen.add(id(tensor))
                self._slots.append((owner, name))
                self._before.append((tensor, tensor.detach().clone()))

    def end_call(self) -> None:
        if self._after is None:
            now = [
                old if owner is None else owner._buffers[name]
                for (owner, name), (old, _) in zip(self._slots, self._before, strict=True)
            ]
            self._after = [
                before if tensor is None else (tensor, tensor.detach().clone())
                for tensor, before in zip(now, self._before, strict=True)
            ]

    def rewind(self) -> None:
        self._put(self._before)

    def advance(self, valid: Tensor | None = None) -> None:
        """Keep the first call's changes, if the on-device flag `valid` allows."""
        after = self._after or []
        if valid is not None:
            after = [
                (tensor, torch.where(valid.to(new.device), new, old))
                if new.shape == old.shape
                else (tensor, new)
                for (tensor, new), (_, old) in zip(after, self._before, strict=False)
            ]
        self._put(after + self._before[len(after) :])

    def _put(self, entries: list[tuple[Tensor, Tensor]]) -> None:
        for (owner, name), (tensor, value) in zip(self._slots, entries, strict=True):
            if owner is not None:
                owner._buffers[name] = tensor
            if tensor.shape == value.shape:
                tensor.data.copy_(value)
            else:
                tensor.data = value.clone()


class ModuleWatch:
    """What one closure call shows of its model."""

    def __init__(self, buffers: Buffers, team: Team, known: set[nn.Module]) -> None:
        self.recurrent = False
        self.inputs: int | None = None  # rows that the outermost module was given
        self._buffers, self._team, self._known = buffers, team, known
        self._outermost: nn.Module | None = None
        self._silenced: dict[DistributedDataParallel, tuple[bool, bool]] = {}
        self._thread = threading.get_ident()

    @contextmanager
    def active(self) -> Iterator[None]:
        # catch_warnings would make the closure's own once-only warnings repeat on every call.
        filters: Any = warnings.filters
        handle = nn.modules.module.register_module_forward_pre_hook(self._visit)
        try:
            filters.insert(0, _HOOK_WARNING)
            yield
        finally:
            handle.remove()
            if _HOOK_WARNING in filters:
                filters.remove(_HOOK_WARNING)
            for model, flags in self._silenced.items():
                model.require_backward_grad_sync, model.require_forward_param_sync = flags

    def _visit(self, module: nn.Module, args: tuple[Any, ...]) -> None:
        if threading.get_ident() != self._thread:
            return
        if self._outermost is None or module is self._outermost:
            self._outermost = module
            if args and isinstance(args[0], Tensor) and args[0].ndim:
                self.inputs = (self.inputs or 0) + len(args[0])
        if module._buffers and module not in self._known:
            self._known.add(module)
            for name, buffer in module._buffers.items():
                self._buffers.track(buffer, module, name)
        if isinstance(module, nn.RNNBase):
            self.recurrent = True
        elif isinstance(module, DistributedDataParallel):
            self._silence(module)

    def _silence(self, model: DistributedDataParallel) -> None:
        """Stop DDP's own collectives: ranks may call the closure unequally often."""
        if model.static_graph:
            raise ValueError(
                "DistributedDataParallel(static_graph=True) is not supported; drop it."
            )
        if self._team.group is None:
            raise TeamFound(model.process_group)
        flags = model.require_backward_grad_sync, model.require_forward_param_sync
        self._silenced.setdefault(model, flags)
        model.require_backward_grad_sync = model.require_forward_param_sync = False
