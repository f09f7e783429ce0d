"""The update of `torch.optim.Muon` with `adjust_lr_fn="match_rms_adamw"`, made fast on a CPU.

torch's works in bfloat16, whose products take up to 40 times longer on a CPU that lacks them.
This one takes the faster precision, orthogonalises equal shapes together, and flattens kernels.
A tensor among `sliced` holds several matrices, and each is orthogonalised alone.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Set

import torch
from torch import Tensor

MOMENTUM, PASSES, QUINTIC = 0.95, 5, (3.4445, -4.775, 2.0315)
CAPABILITIES = getattr(torch.cpu, "get_capabilities", dict)()
HAS_BFLOAT16 = any(CAPABILITIES.get(name) for name in ("amx_bf16", "avx512_bf16"))
LEAST_WORK = 4e6  # the multiplications in a product, from which bfloat16 repays its set-up


def orthogonalised(stack: Tensor) -> Tensor:
    if stack.shape[1] > stack.shape[2]:
        return orthogonalised(stack.mT).mT
    if not stack.is_cpu or (HAS_BFLOAT16 and stack.numel() * stack.shape[1] >= LEAST_WORK):
        stack = stack.bfloat16()
    stack = stack / torch.linalg.vector_norm(stack, dim=(1, 2), keepdim=True).clamp_min_(1e-7)
    for _ in range(PASSES):
        gram = stack.bmm(stack.mT)
        higher = gram.baddbmm(gram, gram, beta=QUINTIC[1], alpha=QUINTIC[2])
        stack = stack.baddbmm(higher, stack, beta=QUINTIC[0])
    return stack


class Muon(torch.optim.Optimizer):
    def __init__(
        self,
        params: Iterable[Tensor],
        lr: float,
        weight_decay: float,
        sliced: Set[Tensor] = frozenset(),
    ) -> None:
        super().__init__(params, {"lr": lr, "weight_decay": weight_decay})
        by_shape = defaultdict(list)
        for p in self.param_groups[0]["params"]:
            by_shape[p.shape, p in sliced].append(p)
        self.stacks = [
            (same, torch.stack(same).detach().zero_().flatten(0, int(is_sliced)))
            for (_, is_sliced), same in by_shape.items()
        ]

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        lr, decay = (self.param_groups[0][key] for key in ("lr", "weight_decay"))
        for params, momentum in self.stacks:
            gradients = torch.stack([p.grad for p in params]).view_as(momentum)
            momentum.lerp_(gradients, 1 - MOMENTUM)
            steps = orthogonalised(gradients.lerp_(momentum, MOMENTUM).flatten(2))
            length = 0.2 * lr * math.sqrt(max(steps.shape[1:]))
            for p, step in zip(params, steps.chunk(len(params)), strict=True):
                p.mul_(1 - lr * decay).sub_(step.reshape_as(p), alpha=length)
