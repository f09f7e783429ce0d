"""What a GPU needs, checked without one."""

import pytest
import torch
import torch._dynamo  # torch 2.6 cannot import it later, while the default device is "meta"
from torch.overrides import TorchFunctionMode

import torch_nc
from benchmarks.training.costs import CYCLE, Operations, operations
from tests.helpers import OPTIMIZERS, Regression, train
from torch_nc.capture.randomness import Draws, Replay
from torch_nc.solvers.cg import conjugate_gradient
from torch_nc.solvers.cubic_krylov import KrylovCubic
from torch_nc.solvers.lanczos import leftmost_eigenpair
from torch_nc.solvers.matrix_functions import newton_schulz

READS = {"item", "tolist", "numpy", "cpu", "equal", "nonzero", "__bool__", "__float__", "__int__"}


class HostReads(TorchFunctionMode):
    count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.count += getattr(func, "__name__", "") in READS
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("method", OPTIMIZERS)
@pytest.mark.parametrize("sampler", [None, torch_nc.AdaptiveSampler, torch_nc.BernsteinSampler])
def test_nothing_is_made_on_the_default_device(method, sampler):
    def weights(default):
        problem = Regression(torch.nn.BatchNorm1d(6))
        with torch.device(default):
            opt = method(
                problem.params(),
                lr=0.9,
                weight_decay=1e-3,
                sampler=sampler and sampler(100, batch_size=32, hessian_batch_size=16, seed=0),
            )
            train(opt, problem.per_sample if sampler else problem.loss, 12)
            opt.load_state_dict(opt.state_dict())
            torch_nc.certify(problem.params(), problem.loss, max_iters=40)
        return problem.weights()

    assert torch.equal(weights("meta"), weights("cpu"))


@pytest.mark.parametrize("solver", ["cg", "lanczos", "cubic"])
def test_one_host_read_per_iteration(solver):
    values, start = torch.logspace(0, 5, 300).double(), torch.ones(300).double()
    with HostReads() as reads:
        if solver == "cg":
            conjugate_gradient(
                values.mul, start, max_iters=40, tolerance=0, preconditioner=start.mul
            )
        elif solver == "lanczos":
            leftmost_eigenpair(values.mul, start, max_iters=40, tolerance=0)
        else:
            KrylovCubic(values.mul, start, None, max_iters=40, tolerance=0).solve(1e-3)
    assert 40 <= reads.count <= 41


def test_products_add_no_host_read():
    def reads(iterations):
        problem = Regression()
        options = {"cg_tolerance": 0, "safeguard": False}
        opt = torch_nc.NewtonCG(
            problem.params(), weight_decay=9, max_cg_iters=iterations, **options
        )
        with HostReads() as counter:
            opt.step(problem.loss)
        return counter.count - opt.counts.product_calls

    assert reads(3) == reads(7)


@pytest.mark.parametrize("style", ["loop", "sampler"])
def test_most_kronecker_steps_with_a_closure_read_nothing(style):
    problem, silent = Regression(torch.nn.BatchNorm1d(6)), 0
    sampler = torch_nc.FixedSampler(100, batch_size=32) if style == "sampler" else None
    opt = torch_nc.KroneckerCubic(problem.params(), sampler=sampler, weight_decay=1e-3)
    for _ in range(100):
        idx = torch.randint(100, (32,))
        with HostReads() as reads:
            opt.step(problem.mean if sampler else lambda idx=idx: problem.mean(idx))
        silent += reads.count == 0
    assert silent > 80


def test_a_step_from_grad_has_few_operations_whatever_the_depth():
    shallow, deep = (operations("KroneckerCubic", depth) for depth in (2, 6))
    assert len(shallow) == len(deep) <= 150 * CYCLE


@pytest.mark.parametrize(("width", "device"), [(64, "cpu"), (256, "meta")])
def test_blocks_of_columns_add_no_operations_with_the_depth(width, device):
    def count(depth):
        params = [
            torch.ones(width, 4 * width, device=device).requires_grad_() for _ in range(depth)
        ]
        opt = torch_nc.KroneckerCubic(params)
        for p in params:
            p.grad = torch.randn_like(p)
        opt.step()
        with Operations() as seen:
            for _ in range(4):
                opt.step()
        return len(seen.names)

    assert count(2) == count(5)


def test_a_step_from_grad_runs_where_no_value_can_be_read():
    params = list(torch.nn.TransformerEncoderLayer(16, 2, 300, device="meta").parameters())
    opt = torch_nc.KroneckerCubic(params, weight_decay=0.1, bounds=(-1, 1))
    for p in params:
        p.grad = torch.empty_like(p)
    with Operations() as seen:
        for _ in range(4):
            opt.step()
        for entry in opt.state.values():
            entry["step"] = 268  # then come the verdicts on constraints and on a restart
        for _ in range(2):
            opt.step()
    assert "baddbmm" in seen.names
    assert not [name for name in seen.names if "eigh" in name or "scalar_dense" in name]
    assert {t.dtype for t in opt.state[params[0]].values() if torch.is_tensor(t)} == {torch.float32}


class Precisions(Operations):
    """The precision in force at each matrix product."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket.__name__.endswith("mm"):
            self.names.append(torch.get_float32_matmul_precision())
        return func(*args, **(kwargs or {}))


def test_factors_are_exact_where_the_user_allows_tf32():
    torch.manual_seed(0)
    low_rank, p = torch.randn(3, 64, 2), torch.randn(8, 8, requires_grad=True)
    matrices = low_rank @ low_rank.mT / 2 + 0.003 * torch.eye(64)
    p.grad = torch.randn(8, 8)
    torch.set_float32_matmul_precision("high")
    try:
        with Precisions() as seen:
            roots = newton_schulz(matrices, 0.003)
            torch_nc.KroneckerCubic([p]).step()
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert set(seen.names) == {"highest"}
    values, vectors = torch.linalg.eigh(matrices.double())
    expected = vectors * values.rsqrt()[:, None] @ vectors.mT
    assert (roots - expected).norm() < 1e-2 * expected.norm()


def test_replay_covers_the_generator_of_the_device(monkeypatch):
    """A CPU generator stands in for the device's; the conformance suite uses the real one."""
    stand_in, device = torch.Generator(), torch.device("cuda", 1)
    monkeypatch.setattr(torch.cuda, "get_rng_state", lambda d: {device: stand_in}[d].get_state())
    monkeypatch.setattr(
        torch.cuda, "set_rng_state", lambda s, d: {device: stand_in}[d].set_state(s)
    )
    first, source = Replay(), Draws()
    draws = [
        source.run(lambda: torch.rand((), generator=stand_in).item(), replay, device)
        for replay in (first, Replay(), first, Replay())
    ]
    assert draws[0] == draws[2]
    assert len(set(draws)) == 3
