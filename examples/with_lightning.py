"""Lightning, with a batch that grows."""

import lightning
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_nc

x = torch.randn(2000, 4)
data = TensorDataset(x, x.sin().sum(1, keepdim=True))
sampler = torch_nc.AdaptiveSampler(len(data))


class Regressor(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(4, 32), nn.Tanh(), nn.Linear(32, 1))

    def training_step(self, batch: list[torch.Tensor], index: int) -> torch.Tensor:
        # Ending in mean() shows the per-sample losses to the sampler's variance test.
        return (self.net(batch[0]) - batch[1]).square().mean()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch_nc.KroneckerCubic(self.parameters(), sampler=sampler)


model = Regressor()
trainer = lightning.Trainer(max_epochs=10, devices=1, logger=False, enable_checkpointing=False)
trainer.fit(model, DataLoader(data, batch_sampler=sampler))
print(f"loss {model.training_step(data.tensors, 0):.4f}, batch size {sampler.batch_size}")
