"""Every private name of torch and Lightning in use. Each has a test that says when it changes.

This module imports nothing of the package, so any layer may use it.
"""

import math
import sys
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction
from torch.autograd.graph import _engine_run_backward
from torch.overrides import has_torch_function

foreach_addcmul_ = torch._foreach_addcmul_
foreach_copy_ = torch._foreach_copy_
foreach_lerp_ = torch._foreach_lerp_
foreach_mul = torch._foreach_mul
foreach_mul_ = torch._foreach_mul_
foreach_norm = torch._foreach_norm
foreach_zero_ = torch._foreach_zero_
# From a gradient, values and 0: the gradient where the values are not zero, in one pass.
hardshrink_backward = torch.ops.aten.hardshrink_backward.grad_input
# Inside, autograd does not look at operations, and writes do not count in a tensor's version.
below_autograd = torch._C._AutoDispatchBelowADInplaceOrView

Setting = tuple[object, str, object]  # an attribute, and a value for it

_FABRIC = "lightning.fabric.wrappers", "lightning_fabric.wrappers"
_ATTENTION = [
    (getattr(torch._C, f"_get_{name}_sdp_enabled"), getattr(torch._C, f"_set_sdp_use_{name}"))
    for name in ("math", "flash", "mem_efficient", "cudnn", "overrideable")
]
_ONLY_MATH = (True, False, False, False, False)

# Older releases do not show `torch.autograd.backward` to function modes.
BACKWARD_SEEN_BY_MODES = "handle_torch_function" in torch.autograd.backward.__code__.co_names


def function_mode_enabled() -> bool:
    return torch._C._is_torch_function_mode_enabled()


def function_modes_disabled() -> AbstractContextManager[object]:
    context: AbstractContextManager[object] = torch._C.DisableTorchFunction()
    return context


def is_functorch_wrapped(tensor: Tensor) -> bool:
    return torch._C._functorch.is_functorch_wrapped_tensor(tensor)


def is_sharded(param: Tensor) -> bool:
    sharded = type(param).__name__ in ("DTensor", "ShardedTensor")
    return sharded or hasattr(param, "_fsdp_flattened") or hasattr(param, "_is_flat_param")


def view_base(value: object) -> Tensor | None:
    """The tensor that `value` is a view of, if it is one."""
    return getattr(value, "_base", None)


def buffers_of(module: nn.Module) -> dict[str, Tensor | None]:
    """The module's own table of buffers; writing to it runs no registration hook."""
    return module._buffers


def next_node_number() -> int:
    """The number that this thread's next autograd node will have."""
    return int(torch._C._autograd._get_sequence_nr())


def node_number(node: Any) -> int:
    return int(node._sequence_nr())


def gradient_size(node: Any) -> int:
    """The numbers in the gradients that a node is given."""
    return sum(math.prod(m.shape) for m in node._input_metadata if not m.is_nested_tensor)


def saved(node: Any, name: str) -> Any:
    """What a built-in node kept for its backward pass, by the argument's name."""
    return getattr(node, f"_saved_{name}")


def is_custom_node(node: Any) -> bool:
    """Whether a Function, in Python or C++, made it."""
    return isinstance(node, BackwardCFunction) or "::CppNode<" in node.name()


def is_torch_own(node: Any) -> bool:
    """Whether torch wrote this custom node's backward, and does not just wrap an op or a hook."""
    module = node._forward_cls.__module__ if hasattr(node, "_forward_cls") else ""
    wrappers = "torch._library", "torch.nn.modules._functions"
    return module.startswith("torch.") and not module.startswith(wrappers)


def is_reentrant_checkpoint(node: Any) -> bool:
    return type(node).__name__ == "CheckpointFunctionBackward"


def is_error_node(node: Any) -> bool:
    """Whether this is the node that `once_differentiable` leaves, which raises when run."""
    return node is not None and node.name() == "torch::autograd::Error"


def grad(
    outputs: Sequence[Tensor],
    inputs: Sequence[Tensor],
    seeds: Sequence[Tensor],
    retain: bool,
    create_graph: bool = False,
) -> Sequence[Tensor | None]:
    """`autograd.grad` with `allow_unused`, less the checks that cost a fifth of a small pass."""
    if has_torch_function((*outputs, *inputs)):
        return torch.autograd.grad(outputs, inputs, seeds, retain, create_graph, allow_unused=True)
    return _engine_run_backward(
        tuple(outputs), tuple(seeds), retain, create_graph, tuple(inputs), True, False
    )


def version(tensor: Tensor) -> int:
    """How often it has been written to, other than through `.data`."""
    return tensor._version


def set_version(tensor: Tensor, count: int) -> None:
    context: Any = torch.autograd.grad_mode._unsafe_preserve_version_counter(tensor)
    context.prev_version, context.prev_versions = count, (count,)  # torch 2.6 has the first
    context.__exit__()


def gradient_hooks(tensor: Tensor) -> list[Callable[[Tensor], Tensor | None]]:
    return list(hooks.values()) if (hooks := tensor._backward_hooks) else []


def accumulation_hooks(tensor: Tensor) -> list[Callable[[Tensor], None]]:
    return list(hooks.values()) if (hooks := tensor._post_accumulate_grad_hooks) else []


# Like `torch.compiler.disable`, which would import the compiler along with this package.
never_compiled = torch._compile._disable_dynamo


def is_compiled(module: nn.Module) -> bool:
    """Whether this is the wrapper that `torch.compile` puts around a module."""
    return "_orig_mod" in module._modules


def has_joined(model: nn.Module) -> bool:
    """Whether a DistributedDataParallel model has been given to `join`."""
    config: Any = model._join_config
    return bool(config.enable)


def is_replicate_class(kind: type) -> bool:
    return any(c.__module__ == "torch.distributed._composable.replicate" for c in kind.__mro__)


def replicate_no_sync(model: nn.Module) -> tuple[object, str]:
    """The object and attribute that turn off a `replicate` model's gradient averaging."""
    from torch.distributed._composable.replicate import replicate

    contract: Any = replicate
    return contract.state(model), "_no_sync"


def trainer_of(module: object) -> Any:
    """The Trainer that runs a LightningModule, or None for anything else."""
    trainer = getattr(module, "_trainer", None)
    return trainer if hasattr(trainer, "fit_loop") else None


def skips_backward(trainer: Any) -> bool:
    return bool(trainer.fit_loop._skip_backward)


def fabric_in_backward() -> list[Setting]:
    """Fabric's note, under either of its names, that it is running a backward pass."""
    return [(sys.modules[n], "_in_fabric_backward", True) for n in _FABRIC if n in sys.modules]


# The public ways to do the next three things take longer than a small closure.


@cache
def force_eager() -> Setting:
    """As `torch.compiler.set_stance("force_eager")`."""
    from torch._dynamo import eval_frame

    return eval_frame, "_stance", eval_frame.DynamoStance("force_eager")


def swap_attention_kernels(enabled: Sequence[bool] = _ONLY_MATH) -> list[bool]:
    """By default as `sdpa_kernel(SDPBackend.MATH)`. Returns what undoes it."""
    found = []
    for (get, put), flag in zip(_ATTENTION, enabled, strict=True):
        found.append(get())
        put(flag)
    return found


def global_forward_pre_hooks() -> dict[Any, Any]:
    """The table that `register_module_forward_pre_hook` adds to."""
    return nn.modules.module._global_forward_pre_hooks
