"""What an optimizer remembers between steps, and how that is saved, loaded and copied."""

from functools import partial
from typing import Any, ClassVar, Generic, TypeVar

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer

from torch_nc.core import codec, migration, saving
from torch_nc.core.convergence import Tolerances
from torch_nc.core.iteration import Progress, S
from torch_nc.core.report import Report
from torch_nc.objective.process_group import DataParallelGroup
from torch_nc.sampling.sampler import Sampler

C = TypeVar("C")


class StatefulOptimizer(Optimizer, Generic[C, S]):
    """`C` holds a method's options and `S` its state.

    A method with `_per_parameter` keeps its tensors in `self.state`, as torch's optimizers do.
    The others work on one flat vector, and keep theirs in `S`.
    """

    _per_parameter: ClassVar[bool] = False
    _options: C
    _state: S
    _progress: Progress
    _tolerances: Tolerances
    _sampler: Sampler | None
    _ranks: DataParallelGroup
    _placement: tuple[torch.device, torch.dtype] | None = None  # of the tensors in `_state`
    _report: Report | None = None

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        self._reserve()

    def state_dict(self) -> dict[str, Any]:
        """A copy of everything needed to resume, the sampler's position included."""
        self._reserve()
        # As the first hook, so that the user's hooks see all of it.
        with self.register_state_dict_post_hook(lambda _, saved: self._save(saved), prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore state and options. A state that does not fit is refused and changes nothing."""
        staged: list[tuple[saving.Contents, dict[Any, Any]]] = []

        def stage(_: Optimizer, saved: dict[str, Any]) -> dict[str, Any]:
            staged.append(self._read(saved))
            # torch would cast per-parameter tensors to the weights' dtype, so it gets none.
            return {"state": {}, "param_groups": self._completed(saved["param_groups"])}

        # The user's hooks choose what is read, and then see it in place.
        with (
            self.register_load_state_dict_pre_hook(stage),
            self.register_load_state_dict_post_hook(lambda _: self._load(*staged[0]), prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        ours = "options state progress tolerances sampler ranks placement report"
        return {**super().__getstate__(), **{f"_{k}": getattr(self, f"_{k}") for k in ours.split()}}

    def _upgrade(
        self, records: dict[str, Any], version: int, saved: dict[str, Any]
    ) -> dict[Any, dict[str, Any]]:
        """Edit an older format's `records`, and return the entries of `saved` that change.

        This is for changes that `migration.CHANGES`, already applied, cannot express.
        """
        return {}

    def _reserve(self) -> None:
        """Mark the record's place, which `torch.distributed.checkpoint` looks for.

        It fetches only the keys that a group has, and answers an empty `state` with a step that
        has no closure. A user who empties `state` thereby resets the method, as with torch's own.
        """
        if self._per_parameter:
            self.param_groups[0][saving.KEY] = None
            return
        if not self.state:
            self._state = type(self._state)()
        for stale in [p for p, entry in self.state.items() if not entry]:
            del self.state[stale]
        if params := [p for group in self.param_groups for p in group["params"]]:
            self.state.setdefault(params[0], {})

    def _positions(self, groups: list[dict[str, Any]]) -> dict[Any, Tensor]:
        """The parameters, by the keys that saved `groups` have for them."""
        keys = (key for group in groups for key in group["params"])
        params = (p for group in self.param_groups for p in group["params"])
        return dict(zip(keys, params, strict=False))

    def _save(self, saved: dict[str, Any]) -> None:
        state = saved["state"] = codec.map_tensors(Tensor.clone, saved["state"])
        home = saved["param_groups"][0]
        if not self._per_parameter:
            # A distributed checkpoint wants a tensor for every trained parameter, and drops the
            # entries of frozen ones.
            params = self._positions(saved["param_groups"])
            for key, p in params.items():
                state.setdefault(key, {})["size"] = torch.tensor([p.numel()], device=p.device)
            home = state[max(params, key=lambda key: params[key].requires_grad)]
        home[saving.KEY] = saving.pack(self._contents())
        saved["format_version"] = saving.FORMAT_VERSION

    def _read(self, saved: dict[str, Any]) -> tuple[saving.Contents, dict[Any, Any]]:
        """Copies of the record and the per-parameter state. Nothing changes yet."""
        current = self._contents()
        record = saving.find(saved, current)
        records, state = record["records"], saved["state"]
        if older := record["format_version"] < saving.FORMAT_VERSION:
            records = codec.map_tensors(Tensor.clone, records)
            migration.rename_fields(records, current.optimizer)
            state = {**state, **self._upgrade(records, record["format_version"], saved)}
        params, entries = self._positions(saved["param_groups"]), {}
        ours = () if self._per_parameter else (saving.KEY, "size")
        for key, entry in state.items():
            if (p := params.get(key)) is None:
                entries[key] = entry
            elif kept := {name: value for name, value in entry.items() if name not in ours}:
                entries[p] = codec.map_tensors(partial(Tensor.to, device=p.device, copy=True), kept)
        return saving.unpack(records, current, older=older), entries

    def _completed(self, groups: list[dict[str, Any]]) -> list[dict[str, Any]]:
        """Saved groups, in which options that came with a later release keep today's values."""
        return [
            {**{key: ours[key] for key in self.defaults if key in ours}, **theirs}
            for ours, theirs in zip(self.param_groups, groups, strict=True)
        ]

    def _load(self, loaded: saving.Contents, entries: dict[Any, Any]) -> None:
        self.state.update(entries)
        self._reserve()
        self._options, self._tolerances = loaded.options, loaded.tolerances
        self._state, self._progress = loaded.state, loaded.progress
        self._placement = self._report = None
        if self._sampler is not None and loaded.sampler is not None:
            self._sampler.resume(loaded.sampler)

    def _contents(self) -> saving.Contents:
        sampler = self._sampler
        return saving.Contents(
            next(c.__name__ for c in type(self).__mro__ if c.__module__.startswith("torch_nc.")),
            None if sampler is None else f"{type(sampler).__name__}({sampler.n})",
            [[list(p.shape) for p in group["params"]] for group in self.param_groups],
            self._options,
            self._tolerances,
            self._state,
            self._progress,
            None if sampler is None else sampler.state,
        )
