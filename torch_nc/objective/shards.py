"""Parameters whose rows are spread over processes, as `fully_shard` leaves them."""

import sys
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


def is_distributed(tensor: Tensor) -> bool:
    # Importing DTensor takes a second, and nobody has one until it is imported.
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(tensor, module.DTensor)


def local(tensor: Any) -> Tensor:
    """This process's part, as real numbers."""
    part: Tensor = tensor.to_local() if is_distributed(tensor) else tensor
    return torch.view_as_real(part.resolve_conj()) if part.is_complex() else part


def spread_like(part: Tensor, param: Any) -> Tensor:
    """`part` as this process's share of a tensor that is laid out like `param`."""
    if not is_distributed(param):
        return part
    layout = {"shape": param.shape, "stride": torch.empty(param.shape, device="meta").stride()}
    whole: Tensor = sys.modules["torch.distributed.tensor"].DTensor.from_local(
        part, param.device_mesh, param.placements, run_check=False, **layout
    )
    return whole


def own_share(tensor: Tensor, param: Tensor) -> Tensor:
    """`tensor` laid out like the distributed `param`, if it is still whole."""
    if is_distributed(tensor):
        return tensor
    shards = Shards.of(param, None)
    part = tensor[shards.rows(len(tensor), 1)[0]] if shards.split else tensor
    return spread_like(part.clone(), param)


@dataclass(frozen=True)
class Shards:
    """The processes that share the work on a parameter, and whether each has only some rows."""

    group: Any = None
    split: bool = False

    @classmethod
    def of(cls, param: Any, replicas: Any) -> "Shards":
        """`replicas` is the group, if any, whose processes all hold an ordinary parameter."""
        if not is_distributed(param):
            return cls(replicas)
        cuts = [(k, cut) for k, cut in enumerate(param.placements) if not cut.is_replicate()]
        if not cuts:
            return cls(replicas)
        if len(cuts) > 1 or type(cuts[0][1]).__name__ != "Shard" or not cuts[0][1].is_shard(0):
            raise ValueError(
                f"A DTensor parameter is placed as {param.placements}. Only rows may be sharded, "
                "as fully_shard does by default; tensor parallelism is not supported."
            )
        return cls(param.device_mesh.get_group(cuts[0][0]), split=True)

    def rows(self, length: int, unit: int) -> tuple[slice, int]:
        """This process's part of `length` runs of `unit` rows, and the longest part's size."""
        if not self.split:
            return slice(0, length * unit), length * unit
        chunk, rank = -(-length // self.group.size()), self.group.rank()
        start, stop = (unit * min(length, k * chunk) for k in (rank, rank + 1))
        return slice(start, stop), unit * chunk

    def total(self, tensor: Tensor) -> Tensor:
        """The sum over the shards, in place."""
        if self.split:
            dist.all_reduce(tensor, group=self.group)
        return tensor

    def whole(self, stack: Tensor, rows: int, chunk: int) -> Tensor:
        """All `rows` of a stack of matrices, of which each process has at most `chunk`."""
        if not self.split:
            return stack
        padded = torch.nn.functional.pad(stack, (0, 0, 0, chunk - stack.shape[1])).contiguous()
        parts = [torch.empty_like(padded) for _ in range(self.group.size())]
        dist.all_gather(parts, padded, group=self.group)
        return torch.cat(parts, 1)[:, :rows]

    def turns(self, first: int) -> slice:
        """Which of a series of jobs are this process's, if `first` others came before them."""
        if self.group is None:
            return slice(None)
        return slice((self.group.rank() - first) % self.group.size(), None, self.group.size())

    def merge(self, results: Tensor) -> None:
        """Fill in the others' jobs, which this process has left at zero."""
        if self.group is not None:
            dist.all_reduce(results, group=self.group)
