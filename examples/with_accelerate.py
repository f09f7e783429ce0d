"""Hugging Face Accelerate. Its `step` returns nothing, so the loss comes from `last_step`."""

import torch
from accelerate import Accelerator
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import torch_nc

x = torch.randn(2000, 4)
data = TensorDataset(x, x.sin().sum(1, keepdim=True))
model = nn.Sequential(nn.Linear(4, 32), nn.Tanh(), nn.Linear(32, 1))
ours = torch_nc.KroneckerCubic(model.parameters())

accelerator = Accelerator()
model, optimizer, loader = accelerator.prepare(model, ours, DataLoader(data, 64, shuffle=True))
for _ in range(10):
    for inputs, targets in loader:

        def closure(inputs: Tensor = inputs, targets: Tensor = targets) -> Tensor:
            loss = nn.functional.mse_loss(model(inputs), targets)
            accelerator.backward(loss)
            return loss

        optimizer.step(closure)
accelerator.print(f"loss {ours.last_step.loss_before:.4f}")
