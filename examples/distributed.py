"""Data parallelism: `torchrun --standalone --nproc-per-node 2 examples/distributed.py`."""

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import torch_nc

dist.init_process_group("gloo")
torch.manual_seed(0)  # every rank holds the same data, and is given its own indices
x = torch.randn(2000, 4)
y = x.sin().sum(1, keepdim=True)
model = DistributedDataParallel(nn.Sequential(nn.Linear(4, 32), nn.Tanh(), nn.Linear(32, 1)))

optimizer = torch_nc.KroneckerCubic(model.parameters(), sampler=torch_nc.AdaptiveSampler(len(x)))
for _ in range(300):
    loss = optimizer.step(lambda idx: nn.functional.mse_loss(model(x[idx]), y[idx]))
if dist.get_rank() == 0:
    print(f"loss {loss:.4f}")
dist.destroy_process_group()
