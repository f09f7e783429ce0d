"""The saved format: torch's own layout, with one record for the optimizer as a whole.

`torch.distributed.checkpoint` keeps only "state" and "param_groups", so the record travels inside
them. It also loads key by key into a fresh optimizer's state, whose record has fewer fields and
other shapes. So the record is saved under two fixed keys: as JSON, and a tuple of its tensors.
"""

import json
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torch_nc.core import codec
from torch_nc.core.iteration import Progress
from torch_nc.sampling.sampler import SamplerState

FORMAT_VERSION = 14
KEY = "torch_nc"
_TENSOR = "$tensor"
_RECORDS = ("options", "tolerances", "state", "progress", "sampler")


@dataclass(frozen=True)
class Contents:
    optimizer: str
    sampler_kind: str | None
    shapes: list[list[list[int]]]  # of each group's parameters
    options: Any
    tolerances: Any
    state: Any
    progress: Progress
    sampler: SamplerState | None

    @property
    def identity(self) -> dict[str, Any]:
        """What a saved state must have been made for."""
        return {
            "optimizer": self.optimizer,
            "sampler": self.sampler_kind,
            "parameter shapes": self.shapes,
        }


def pack(contents: Contents) -> dict[str, Any]:
    tensors: list[Tensor] = []

    def refer(tensor: Tensor) -> dict[str, Any]:
        tensors.append(tensor.flatten())  # a full state dict cannot load an unexpected scalar
        return {_TENSOR: len(tensors) - 1, "shape": tensor.shape}

    records = {name: codec.encode(getattr(contents, name)) for name in _RECORDS}
    record = {"format_version": FORMAT_VERSION, "made_for": contents.identity, "records": records}
    return {"json": json.dumps(record, default=refer), "tensors": tuple(tensors)}


def _parsed(packed: dict[str, Any]) -> Any:
    def resolve(item: dict[str, Any]) -> Any:
        return packed["tensors"][item[_TENSOR]].view(item["shape"]) if _TENSOR in item else item

    try:
        return json.loads(packed["json"], object_hook=resolve)
    except (LookupError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError("The saved state is damaged. Load an intact checkpoint.") from error


def find(saved: dict[str, Any], current: Contents) -> dict[str, Any]:
    """The record in a state dict of any format, or an error that says why it does not fit."""
    homes = [*saved.get("param_groups", ()), *saved.get("state", {}).values()]
    packed = (_parsed(home[KEY]) for home in homes if isinstance(home, dict) and home.get(KEY))
    record = next(packed, saved)  # formats 1 and 2 have it at the top
    version = saved.get("format_version", record.get("format_version"))
    if version is not None and version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"The state has format version {version}, and this release reads "
            f"versions 1 to {FORMAT_VERSION}. Upgrade torch_nc."
        )
    whole = {"state", "param_groups"} <= saved.keys()
    if not (whole and {"format_version", "made_for", "records"} <= record.keys()):
        raise ValueError(
            f"This is not the state_dict of a torch_nc optimizer. {current.optimizer} cannot "
            "continue from it; load only the model's weights."
        )
    for key, ours in current.identity.items():
        if (theirs := record["made_for"].get(key)) != ours:
            raise ValueError(
                f"The state was saved for {key} {theirs}, not {ours}. Build the optimizer as it "
                "was then, or load only the model's weights."
            )
    return record


def unpack(records: dict[str, Any], current: Contents, *, older: bool) -> Contents:
    """Decode `records` for the optimizer that now holds `current`."""
    decoded = {
        name: codec.decode(type(getattr(current, name)), records.get(name), Tensor.clone, older)
        for name in _RECORDS
    }
    return replace(current, **decoded)
