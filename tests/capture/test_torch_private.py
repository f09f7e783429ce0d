"""Each private torch name still does what the package relies on."""

import sys
import warnings

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.autograd.function import once_differentiable
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.parallel import DistributedDataParallel
from torch.overrides import BaseTorchFunctionMode
from torch.utils.checkpoint import checkpoint

from tests.helpers import point
from torch_nc.capture import torch_private as private


class Once(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return 2 * x

    @staticmethod
    @once_differentiable
    def backward(ctx, grad):
        return 2 * grad


def foreach():
    targets = [torch.zeros(2)]
    private.foreach_copy_(targets, [torch.ones(2)])
    private.foreach_mul_(targets, [torch.tensor(3.0)])
    private.foreach_addcmul_(targets, [torch.full((2,), 0.5)], [torch.tensor([2.0])])
    private.foreach_lerp_(targets, [torch.zeros(2)], [torch.tensor([0.25])])
    return targets[0].tolist() == [3, 3] and private.foreach_norm(targets, 1)[0] == 6


def masking():
    values = torch.tensor([1.0, 2.0, 3.0])
    private.hardshrink_backward(values, torch.tensor([-1e-30, 0.0, 5.0]), 0.0, grad_input=values)
    return values.tolist() == [1, 0, 3]


def dispatch():
    x = point(1.0)
    with private.below_autograd():
        inside = 2 * x
    return not inside.requires_grad and (2 * x).requires_grad


def modes():
    with BaseTorchFunctionMode():
        with private.function_modes_disabled():
            hidden = private.function_mode_enabled()
        return private.function_mode_enabled() and not hidden


def backward_under_modes():
    seen, loss = [], point(1.0).sum()

    class Recorder(BaseTorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            seen.append(func)
            return func(*args, **(kwargs or {}))

    with Recorder():
        torch.autograd.backward(loss)
    return (torch.autograd.backward in seen) == private.BACKWARD_SEEN_BY_MODES


def functorch():
    seen = []
    torch.func.vmap(lambda x: seen.append(private.is_functorch_wrapped(x)) or x)(torch.ones(2))
    return seen == [True] and not private.is_functorch_wrapped(torch.ones(2))


def sharding():
    from torch.distributed.fsdp import FlatParameter

    return private.is_sharded(FlatParameter(torch.ones(2))) and not private.is_sharded(point(1.0))


def views():
    base = torch.ones(3)
    return private.view_base(base[1:]) is base and private.view_base(base) is None


def buffers():
    module, other = nn.BatchNorm1d(2), torch.ones(2)
    private.buffers_of(module)["running_mean"] = other
    return module.running_mean is other


def node_numbers():
    before = point(1.0).sin()
    first = private.next_node_number()
    return private.node_number(before.grad_fn) < first <= private.node_number(before.cos().grad_fn)


def gradient_sizes():
    return private.gradient_size((point(1.0, 2.0) * torch.ones(3, 1)).grad_fn) == 6


def saved_arguments():
    x = point(1.0)
    node, row = (x**2).grad_fn, x[None]
    product = torch.addmm(x, row, row).grad_fn
    kept = private.saved(node, "self") is x and private.saved(product, "mat1") is row
    return kept and private.saved(node, "exponent") == 2


def custom_nodes():
    x = point(1.0)
    y = Once.apply(x)
    (grad,) = torch.autograd.grad(y, x, point(1.0), create_graph=True)
    return (
        private.is_custom_node(y.grad_fn)
        and not private.is_torch_own(y.grad_fn)
        and private.is_error_node(grad.grad_fn)
        and private.is_reentrant_checkpoint(checkpoint(torch.sin, x, use_reentrant=True).grad_fn)
    )


def engine():
    x, unused = point(2.0), point(1.0)
    slope, none = private.grad([x**3], [x, unused], [torch.ones_like(x)], True, True)
    (bend,) = private.grad([slope], [x], [torch.ones_like(x)], False)
    return (slope.item(), bend.item(), none, x.grad, bend.grad_fn) == (12, 12, None, None, None)


def versions():
    x = torch.ones(2)
    before = private.version(x)
    x.data.add_(1)
    x.add_(1)
    written = private.version(x)
    private.set_version(x, before)
    return (written, private.version(x)) == (before + 1, before)


def hooks():
    x, module, seen = point(1.0), nn.Identity(), []
    x.register_hook(torch.sin)
    x.register_post_accumulate_grad_hook(print)
    with nn.modules.module.register_module_forward_pre_hook(lambda *_: None):
        table = private.global_forward_pre_hooks()
        table[next(reversed(table))] = lambda module, _: seen.append(module)
        module(x)
    found = private.gradient_hooks(x), private.accumulation_hooks(x)
    return found == ([torch.sin], [print]) and seen == [module]


def compiler():
    owner, name, value = private.force_eager()
    with torch.compiler.set_stance("force_eager"):
        same = getattr(owner, name) == value
    is_compiling = private.never_compiled(lambda: torch.compiler.is_dynamo_compiling())
    hidden = not torch.compile(lambda: is_compiling(), backend="eager")()
    model = nn.Sequential(nn.Identity())
    wrapped = private.is_compiled(torch.compile(model, backend="eager"))
    return same and hidden and wrapped and not private.is_compiled(model)


def attention():
    with sdpa_kernel(SDPBackend.MATH):
        public = private.swap_attention_kernels()
    found = private.swap_attention_kernels()
    ours = private.swap_attention_kernels(found)
    known = len(torch.nn.attention._backend_names)  # torch 2.6 lacks the last, of other devices
    return ours[:known] == public[:known] and torch.backends.cuda.flash_sdp_enabled()


def custom_ops():
    @torch.library.custom_op("torch_nc_tests::double", mutates_args=())
    def double(x: torch.Tensor) -> torch.Tensor:
        return 2 * x

    double.register_autograd(lambda ctx, grad: 2 * grad)
    node = double(point(1.0)).grad_fn
    own = checkpoint(torch.sin, point(1.0), use_reentrant=True).grad_fn
    return (
        private.is_custom_node(node)
        and not private.is_torch_own(node)
        and private.is_torch_own(own)
    )


def data_parallel():
    from torch.distributed._composable import replicate

    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    try:
        model, replica = DistributedDataParallel(nn.Linear(1, 1)), replicate(nn.Linear(1, 1))
        before = private.has_joined(model)
        with model.join():
            joined = private.has_joined(model)
        replica.set_requires_gradient_sync(False)
        silent = getattr(*private.replicate_no_sync(replica))
        kinds = [private.is_replicate_class(type(m)) for m in (model, replica)]
        return joined and not before and silent and kinds == [False, True]
    finally:
        dist.destroy_process_group()


def lightning_names():
    lightning = pytest.importorskip("lightning")
    module, trainer = lightning.LightningModule(), lightning.Trainer(logger=False)
    module.trainer = trainer
    flags = [getattr(owner, name) for owner, name, _ in private.fabric_in_backward()]
    known = private.trainer_of(module) is trainer and private.trainer_of(nn.Identity()) is None
    return known and not private.skips_backward(trainer) and set(flags) == {False}


CHECKS = [
    *(foreach, modes, backward_under_modes, functorch, sharding, views, buffers, node_numbers),
    *(saved_arguments, custom_nodes, engine, versions, hooks, compiler, attention, custom_ops),
    *(gradient_sizes, data_parallel, lightning_names, masking, dispatch),
]


@pytest.mark.parametrize("check", CHECKS, ids=lambda check: check.__name__)
def test_torch_still_behaves_as_assumed(check, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    warnings.simplefilter("ignore")
    message = (
        f"torch {torch.__version__} changed a private name behind '{check.__name__}'. "
        "Adapt torch_nc/capture/torch_private.py."
    )
    try:
        holds = check()
    except (AttributeError, ImportError, TypeError) as error:
        pytest.fail(f"{message} ({error})")
    assert holds, message
