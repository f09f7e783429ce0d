"""KroneckerCubic without a closure. Run as a module, this is one of two ranks."""

import math
import sys
from datetime import timedelta
from itertools import pairwise
from unittest.mock import patch

import torch
import torch.distributed as dist
from torch import nn

import torch_nc
from tests.helpers import flat
from torch_nc.core.minibatch import schedule
from torch_nc.solvers import whitening
from torch_nc.steps import extrapolation, restart

WRAPPERS = ["ddp", "fsdp", "process_group"]


class Experts(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(3, 7, 16) / 4)

    def forward(self, x):
        return (x @ self.weight).tanh().sum(0)[:, :7]


class Lookup(nn.Module):
    """Of a table, one process has only rows that are missed, and the other hardly any."""

    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(303, 7) / 4)

    def forward(self, x):
        return (x @ self.weight[:140].T).tanh().unflatten(1, (7, 20)).mean(2) + x


@patch.multiple(schedule, FIRST_SLOW_TICK=4, LEAST_SLOW_INTERVAL=4, FIRST_CONSTRAINED_TICK=8)
@patch.multiple(restart, AGE=7, JUMP=0.0, CHANCE_GAIN=0.0)  # so that it restarts at step 8
@patch.object(extrapolation, "NOISY", 1.2)  # so that it acts from the start
def run(wrapper=None):
    """Averaged weights, and the matrices inverted.

    Rows split unevenly and inside blocks, one shard is empty, and one side is padded. The
    slices of a stack split unevenly. One layer starts late and misses some steps, and one is
    clamped by hand.
    """
    torch.manual_seed(0)
    layers = [nn.Linear(*pair) for pair in pairwise([5, 7, 301, 7, 7, 135, 135, 189, 257, 1])]
    layers[4:4] = Experts(), Lookup()
    model = nn.Sequential(*(m for layer in layers for m in (layer, nn.Tanh()))).double()
    x, forward, options = torch.randn(12, 16, 5).double(), model, {}
    if wrapper == "ddp":
        forward = nn.parallel.DistributedDataParallel(model)
    elif wrapper == "fsdp":
        from torch.distributed.device_mesh import init_device_mesh
        from torch.distributed.fsdp import fully_shard

        fully_shard(model, mesh=init_device_mesh("cpu", (2,)))
    elif wrapper == "process_group":
        options["process_group"] = dist.group.WORLD
    opt = torch_nc.KroneckerCubic(
        model.parameters(), weight_decay=0.01, bounds=(-0.4, None), **options
    )
    inverted, root = [], whitening.inverse_root

    def counted(matrices):
        inverted.append(len(matrices))
        return root(matrices)

    whitening.inverse_root = counted
    try:
        for k, batch in enumerate(x.chunk(2, 1)[dist.get_rank()] if wrapper else x):
            opt.zero_grad()
            poisoned = k == 5 and (not wrapper or dist.get_rank() == 1)
            loss = (forward(batch)[:, 0] - batch.sum(1).sin()).square().mean()
            (loss * (math.nan if poisoned else 1.0)).backward()
            if k in (0, 3, 6):
                model[2].zero_grad()
            opt.step()
            model[6].weight.data.clamp_(-0.01, 0.01)
            if k == 8:
                opt.load_state_dict(opt.state_dict())
    finally:
        whitening.inverse_root = root
    assert opt.state[model[6].weight]["is_constrained"] == 1
    assert opt.state[model[0].weight]["forgotten"] > 0
    opt.eval()
    whole = [p.full_tensor() if wrapper == "fsdp" else p for p in model.parameters()]
    return flat(whole), sum(inverted)


def resumed(sharded=False):
    """Averages on loading one process's state, and after more steps with a frozen layer."""
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    def train():
        for batch in x:
            opt.zero_grad()
            (model(batch) - batch[:, :3].sin()).square().mean().backward()
            opt.step()

    def averages():
        opt.eval()
        found = flat(p.full_tensor() if sharded else p for p in model.parameters())
        opt.train()
        return found

    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(5, 7), nn.Tanh(), nn.Linear(7, 3)).double()
    x, opt = torch.randn(10, 16, 5).double(), torch_nc.KroneckerCubic(model.parameters())
    train()
    model[0].requires_grad_(False).zero_grad()
    if sharded:
        saved = opt.state_dict()
        fully_shard(model, mesh=init_device_mesh("cpu", (2,)))
        opt = torch_nc.KroneckerCubic(model.parameters())
        opt.load_state_dict(saved)
    loaded = averages()
    train()
    return loaded, averages()


def sharded_columns():
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.tensor import Shard, distribute_tensor

    p = nn.Parameter(distribute_tensor(torch.ones(4, 4), init_device_mesh("cpu", (2,)), [Shard(1)]))
    p.grad = torch.ones_like(p)
    try:
        torch_nc.KroneckerCubic([p]).step()
    except ValueError as error:
        return str(error)
    return ""


if __name__ == "__main__":
    folder, rank = sys.argv[1], int(sys.argv[2])
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", timedelta(seconds=120), 2, rank)
    results = {wrapper: run(wrapper) for wrapper in WRAPPERS} | {"columns": sharded_columns()}
    results["resumed"] = resumed(sharded=True)
    torch.save(results, f"{folder}/{rank}.pt")
    dist.destroy_process_group()
