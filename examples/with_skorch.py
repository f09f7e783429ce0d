"""skorch. It passes its own default `lr` of 0.01 unless told otherwise."""

import torch
from skorch import NeuralNetRegressor
from torch import nn

import torch_nc

x = torch.randn(2000, 4)
y = x.sin().sum(1, keepdim=True)
model = nn.Sequential(nn.Linear(4, 32), nn.Tanh(), nn.Linear(32, 1))
net = NeuralNetRegressor(model, optimizer=torch_nc.KroneckerCubic, lr=1.0, max_epochs=10)
net.fit(x.numpy(), y.numpy())
print(f"loss {net.history[-1, 'train_loss']:.4f}")
