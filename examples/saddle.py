"""Leave an exact saddle, where the gradient is zero and first-order methods stay."""

import torch

import torch_nc

p = torch.zeros(2, dtype=torch.float64, requires_grad=True)


def loss() -> torch.Tensor:
    return p[0] ** 2 - p[1] ** 2 + p[1] ** 4


print("smallest eigenvalue at the start:", torch_nc.certify([p], loss).min_eigenvalue)
result = torch_nc.minimize(torch_nc.NewtonCG([p]), loss)
print(f"{result.reason.value} at {loss().item():.6f}")
