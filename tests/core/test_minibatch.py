"""KroneckerCubic's step from `.grad`."""

import copy
import math
import warnings

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

from examples.models import mlp
from tests.helpers import Regression, fit, flat, same
from torch_nc import KroneckerCubic, Status
from torch_nc.steps import pursuit

pytestmark = pytest.mark.filterwarnings("ignore:Converting a tensor")


def loop(opt, loss, steps, first=0):
    for k in range(first, first + steps):
        opt.zero_grad()
        loss(torch.arange(20) + 20 * (k % 5)).backward()
        opt.step()


def trained(steps, dtype=torch.float64, **options):
    problem = Regression(dtype=dtype)
    opt = KroneckerCubic(problem.params(), **options)
    loop(opt, problem.mean, steps)
    return problem, opt


def dense_side(state, side, scales, root):
    if f"{side}_root" not in state:
        return state[scales].rsqrt().diag()
    size = state["momentum"].shape[side == "right"]
    return torch.block_diag(*(state[f"{side}_root"] if root is None else root))[:size, :size]


@pytest.mark.parametrize(
    ("shape", "limit"),
    [
        *((shape, 1024) for shape in [(5, 7), (7, 5), (6, 6), (257, 2), (2, 257), (3, 258)]),
        *((shape, 4) for shape in [(8, 12), (12, 8), (9, 9), (6, 7), (8, 7)]),
    ],
)
@pytest.mark.parametrize("steps", [8, 9])
def test_the_step_is_the_dense_kronecker_product_orthogonalised(shape, limit, steps, monkeypatch):
    monkeypatch.setattr(pursuit, "SPEED", 0.0)
    torch.manual_seed(0)
    p = torch.randn(shape, dtype=torch.float64, requires_grad=True)
    opt = KroneckerCubic([p], max_factor_size=limit)
    for _ in range(steps):
        p.grad, before = torch.randn_like(p), p.detach().clone()
        old = copy.deepcopy(opt.state.get(p))
        opt.step()
    state, size = opt.state[p], p.grad.square().mean().sqrt()
    gradient = p.grad / max(old["gradient_size"], size)
    beta = 0.9 - 0.4 / (1 + steps / 24)
    assert_close(state["momentum"], beta * old["momentum"] + (1 - beta) * gradient)
    ahead = (beta * state["momentum"] + (1 - beta) * gradient).flatten()

    def product(root=None):
        wide = shape[0] < shape[1]
        left = dense_side(state, "left", "row_moments", root if wide else None)
        right = dense_side(state, "right", "column_moments", None if wide else root)
        return torch.kron(left.contiguous(), right.T.contiguous())

    expected, step = product(state["orthogonalised_root"]) @ ahead, (before - p.detach()).flatten()
    assert_close(step / step.norm(), expected / expected.norm())
    assert opt.last_step.step_norm == pytest.approx(step.norm().item())
    assert opt.last_step.grad_norm == pytest.approx(p.grad.norm().item())
    if steps == 8:  # a review, so the orthogonaliser and the agreement are this step's own
        whitened = (product() @ ahead).square().mean().sqrt()
        ratio = whitened / state["whitened_size"]
        assert_close(state["agreement"], max(ratio, ratio.sqrt() / 2).clamp_max(1))
        values, vectors = torch.linalg.eigh(product())
        half = vectors * values.sqrt() @ vectors.T
        short, count = int(shape[0] >= shape[1]), len(state["orthogonalised_root"])
        blocks = (half @ ahead).view(shape).chunk(count, short)
        parts = [torch.linalg.svd(block, full_matrices=False) for block in blocks]
        polar = half @ torch.cat([u @ v * s.norm(4) for u, s, v in parts], short).flatten()
        tolerance = 0.07 if all(s[-1] > s[0] / 10 for _, s, _ in parts) else 0.3
        assert (step / step.norm() - polar / polar.norm()).norm() < tolerance


@pytest.mark.parametrize("limit", [3, 9])
@pytest.mark.parametrize(("steps", "weight"), [(20, 1 / 6), (41, 0.19), (45, 0.0)])
def test_each_factor_learns_from_the_gradient_with_the_other_side_whitened(steps, weight, limit):
    torch.manual_seed(0)
    p = torch.randn(6, 9, dtype=torch.float64, requires_grad=True)
    opt = KroneckerCubic([p], max_factor_size=limit)
    for _ in range(steps):
        p.grad, old = torch.randn_like(p), copy.deepcopy(opt.state.get(p))
        opt.step()
    left, right = (torch.block_diag(*old[f"{side}_root"]) for side in ("left", "right"))
    for side, samples in {"left": (p.grad @ right).T, "right": left @ p.grad}.items():
        newest = torch.stack([s.T @ s for s in samples.split(limit, 1)]) / samples.square().sum()
        assert_close(opt.state[p][f"{side}_moments"], old[f"{side}_moments"].lerp(newest, weight))
        means = old[f"{side}_moments"].diagonal(dim1=1, dim2=2)
        steadiness = (newest.diagonal(dim1=1, dim2=2) * means.sum() / means).clamp_max(1)
        expected = old[f"{side}_steadiness"].lerp(steadiness, weight and 1 / (1 + steps // 4))
        assert_close(opt.state[p][f"{side}_steadiness"], expected)


@pytest.mark.parametrize(
    ("size", "peak", "gain"),
    [
        pytest.param(0.01, 0.01, 100 * 3000**0.3, id="small"),
        pytest.param(0.0, 0.0, 0.3**-0.5, id="absent"),
        pytest.param(1e-4, 0.3, 0.3**-0.5, id="seldom large"),
    ],
)
def test_a_small_input_gets_longer_steps_and_a_rare_one_does_not(size, peak, gain):
    torch.manual_seed(0)
    p = torch.randn(40, 30, requires_grad=True)
    opt = KroneckerCubic([p])
    for step in range(1, 65):
        p.grad = torch.randn_like(p)
        p.grad[:, 0] *= peak if step in (4, 32) else size
        opt.step()
    gains = opt.state[p]["right_root"][0].diagonal()
    assert (gains[0] / gains.median()).item() == pytest.approx(gain, rel=0.15)


@pytest.mark.parametrize(
    ("size", "stretch"), [(1.0, 1.0), (1e-2, 0.75 + 3000**0.3 / 4), (0.0, 1.0)]
)
def test_the_stretch_is_the_mean_boost_of_the_columns_in_use(size, stretch):
    torch.manual_seed(0)
    p = torch.randn(40, 40).div(8).requires_grad_()
    opt = KroneckerCubic([p])
    for _ in range(64):
        p.grad = torch.randn_like(p)
        p.grad[:, 30:] *= size
        opt.step()
    assert opt.state[p]["stretch"].item() == pytest.approx(stretch, rel=0.1)


@pytest.mark.parametrize("width", [256, 257, 2 * 263])
def test_correlated_inputs_are_whitened_whatever_their_number(width):
    torch.manual_seed(0)
    causes = torch.randn(2000, 8)
    x = (causes * torch.logspace(0, -1.5, 8)) @ torch.randn(8, width)
    y, model = causes.sum(1, keepdim=True), nn.Linear(width, 1)
    fit(model, nn.functional.mse_loss, x, y, torch.randint(len(x), (150, 32)))
    assert nn.functional.mse_loss(model(x), y) < 5e-4 * y.var()


@pytest.mark.parametrize("shape", [(1, 24, 24), (3, 24, 24)])
def test_a_grid_of_which_a_batch_sees_few_cells_is_fitted(shape):
    torch.manual_seed(0)
    grid, truth = torch.zeros(shape, requires_grad=True), torch.randn(shape) / 2
    opt = KroneckerCubic([grid])
    for places in 2 * torch.rand(700, 1, 1, 32, 2) - 1:
        opt.zero_grad()
        errors = nn.functional.grid_sample((grid - truth)[None], places, align_corners=True)
        errors.square().mean().backward()
        opt.step()
    opt.eval()
    assert nn.functional.mse_loss(grid, truth) < 0.01 * truth.var()


def test_the_bound_on_a_gain_lets_the_first_steps_grow_with_the_matrix():
    torch.manual_seed(0)
    p = torch.randn(8, 8).div(8).requires_grad_()
    opt, slope = KroneckerCubic([p]), torch.randn(8, 8)
    for _ in range(72):
        p.grad = slope.clone()
        opt.step()
    assert opt.state[p]["gain"] == 1.5
    assert opt.state[p]["size"] > 2 * opt.state[p]["least_size"]


def test_no_gain_lifts_the_step_of_a_matrix_that_is_always_going_downhill_past_a_tenth(monkeypatch):
    monkeypatch.setattr(pursuit, "SPEED", 0.0)
    torch.manual_seed(0)
    p, slope = torch.randn(6, 6, requires_grad=True), torch.randn(6, 6)
    opt, shares = KroneckerCubic([p]), []
    for _ in range(200):
        p.grad, size = slope.clone(), p.norm().item()
        opt.step()
        shares.append(opt.last_step.step_norm / size)
    assert opt.state[p]["gain"] > 2
    assert 0.04 < max(shares[100:]) < 0.1


def test_one_hot_columns_are_learnt_beside_columns_in_large_units():
    torch.manual_seed(0)
    levels, effects = (60 * torch.rand(4000) ** 3).long(), torch.randn(60)
    x = torch.cat([nn.functional.one_hot(levels, 60), 100 * torch.randn(4000, 2)], 1)
    y, model = (effects[levels] + x[:, -1] / 100)[:, None], mlp([62, 16, 1], nn.ReLU)
    fit(model, nn.functional.mse_loss, x, y, torch.randint(4000, (400, 32)))
    assert nn.functional.mse_loss(model(x), y) < 0.1 * effects[levels].var()


@pytest.mark.parametrize(("offset", "batch", "excess"), [(5.0, 32, 1.2), (6.5, 16, 4)])
def test_rare_events_are_learnt_and_very_rare_ones_do_not_diverge(offset, batch, excess):
    """The second case, with an event in one batch of 16, is underrated: a known limit."""
    torch.manual_seed(0)
    x, model = torch.randn(20_000, 10), mlp([10, 16, 1], nn.ReLU)
    truth, loss = x[:, :1] + x[:, 1:2].sin() - offset, nn.BCEWithLogitsLoss()
    y = torch.bernoulli(truth.sigmoid())
    fit(model, loss, x, y, torch.randint(len(x), (600, batch)))
    assert loss(model(x), y) < excess * loss(truth, y)


def test_a_run_whose_first_gradients_were_huge_does_not_stall():
    problem = Regression()
    opt = KroneckerCubic(problem.params())
    loop(opt, lambda idx: 1e8 * problem.mean(idx), 1)
    loop(opt, problem.mean, 400, 1)
    assert opt.last_step.step_norm > trained(401)[1].last_step.step_norm / 100


@pytest.mark.parametrize("options", [{}, {"weight_decay": 0.1, "lr": 0.5}, {"bounds": (-0.4, 0.4)}])
def test_a_closure_on_mini_batches_takes_the_same_steps(options):
    expected, problem = Regression(), Regression()
    for p in expected.params() + problem.params():
        p.data.clamp_(-0.4, 0.4)
    loop(KroneckerCubic(expected.params(), **options), expected.mean, 40)
    opt = KroneckerCubic(problem.params(), **options)
    for k in range(40):
        opt.step(lambda k=k: problem.mean(torch.arange(20) + 20 * (k % 5)))
    if "bounds" in options:  # a closure also drops the gradients that press on a bound
        assert problem.weights().abs().max() == expected.weights().abs().max() == 0.4
    else:
        assert_close(problem.weights(), expected.weights())


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(-40, 40))
def test_the_unit_of_the_loss_does_not_matter(power):
    problem = Regression(dtype=torch.float32)
    loop(KroneckerCubic(problem.params()), lambda idx: 2.0**power * problem.mean(idx), 12)
    assert_close(problem.weights(), trained(12, torch.float32)[0].weights())


def test_but_for_balance_and_annealing_equal_shapes_step_as_they_would_alone(monkeypatch):
    monkeypatch.setattr("torch_nc.steps.annealing.LEAST", 1.0)
    monkeypatch.setattr("torch_nc.steps.balance.MOST_SENSITIVITY", 1e9)
    torch.manual_seed(0)
    shapes = [(6, 4), (3,), (6, 2, 2), (3,), (), (300, 5), (1, 9), *[(70, 300), (260, 130)] * 2]
    together = [torch.randn(shape, dtype=torch.float64).requires_grad_() for shape in shapes]
    alone = copy.deepcopy(together)
    optimizers = [KroneckerCubic(together), *(KroneckerCubic([p]) for p in alone)]
    for _ in range(9):
        for p, q in zip(together, alone, strict=True):
            p.grad = q.grad = torch.randn_like(p)
        for opt in optimizers:
            opt.step()
    assert_close(flat(together), flat(alone))


@pytest.mark.parametrize(
    ("shape", "balance"), [((1, 1), 1), ((1, 5), 1), ((5, 1), 1), ((2, 2), 0.125)]
)
def test_only_a_true_matrix_is_a_yardstick_for_the_balance(shape, balance):
    other, scalar = torch.ones(shape, requires_grad=True), torch.ones((), requires_grad=True)
    opt = KroneckerCubic([other, scalar])
    (other.sum() + 1e3 * scalar).backward()
    opt.step()
    assert opt.state[scalar]["balance"] == balance


@pytest.mark.parametrize(
    ("shape", "size", "limited"),
    [
        pytest.param((9, 1), 0.5, False, id="sine layer"),
        pytest.param((3, 9), 5.0, False, id="Fourier features"),
        pytest.param((2, 9), 0.1, True, id="head"),
        pytest.param((9, 4), 0.5, True, id="wider"),
        pytest.param((9,), 0.5, True, id="bias"),
    ],
)
def test_the_balance_cuts_only_frequencies_without_limit(shape, size, limited):
    usual = [torch.ones(5, 5, requires_grad=True) for _ in range(200)]
    tensor = torch.full(shape, size, requires_grad=True)
    opt = KroneckerCubic([*usual, tensor])
    (sum(usual).norm() + 500 * tensor.norm() / size).backward()
    opt.step()
    assert opt.state[tensor]["balance"] == pytest.approx(1 / 8 if limited else 1.65 / 500, 0.05)


def test_a_sensitive_matrix_that_keeps_going_downhill_soon_takes_back_its_cut():
    # Such is a new head behind adapters.
    torch.manual_seed(0)
    adapter, head = (torch.randn(6, 64).div(8).requires_grad_() for _ in range(2))
    opt = KroneckerCubic([adapter, head])
    for _ in range(32):
        opt.zero_grad()
        (adapter.sum() + 200 * head.sum()).backward()
        opt.step()
    assert opt.state[head]["balance"] == 1 / 8
    # It has risen until the step is a tenth of the head's size.
    state = opt.state[head]
    length = 0.3 / 1.8**0.5 * (state["size"] / state["least_size"]) ** -0.2 * state["agreement"] / 8
    assert state["gain"] > 4
    assert state["gain"] * length == pytest.approx(0.1, rel=0.02)
    assert opt.state[adapter]["gain"] < 1.2


@pytest.mark.parametrize(
    ("trained", "fresh", "gain"),
    [
        (3, [], 1 / 128),
        (3, [(64, 96)], 1 / 128),
        (3, [(64, 64)], 1 / 16),
        (3, [(64, 96), (10, 64)], 1 / 16),
        (3, [(10, 64)], 1 / 16),
        (3, [(1, 64)], 1 / 16),
        (79, [(10, 64)], 1 / 64),
        (120, [(10, 64)], 1 / 128),
        (0, [(64, 64)] * 2, 1),
    ],
)
def test_a_trained_network_starts_most_gently_if_deep_or_without_a_new_head(trained, fresh, gain):
    torch.manual_seed(0)
    body = torch.randn(trained, 64, 96) + torch.randn(trained, 64, 4) @ torch.randn(4, 96)
    params = [p.div(16).requires_grad_() for p in (*body, *map(torch.randn, [*fresh, (64,)]))]
    opt = KroneckerCubic(params)
    sum(p.square().sum() for p in params).backward()
    opt.step()
    assert {opt.state[p]["least_gain"].item() for p in params} == {gain}


def first_step(start):
    """Its root mean square, over the ramp's first fraction."""
    p = start.clone().requires_grad_()
    opt, p.grad = KroneckerCubic([p]), torch.randn_like(p)
    opt.step()
    fraction = 0.3 / 8 / (1 + 1 / 40) ** 0.5 * opt.state[p]["agreement"]
    return ((p - start).square().mean().sqrt() / fraction).item()


@pytest.mark.parametrize(
    ("shape", "size", "scale"),
    [
        *(((100, 16), size, 0.06) for size in (0.0, 1e-4)),
        *(((100, 16), size, size) for size in (1e-3, 0.2)),
        *(((100, 16), size, 0.25) for size in (0.3, 2.0)),
        ((100, 16), 80.0, 10.0),
        *(((16, 1), size, min(size, 0.6)) for size in (0.58, 1.0)),
        ((10_000, 4), 1e-4, 0.006),
        *((shape, 1e-4, 0.03) for shape in [(10_000, 3), (1, 2, 64, 64)]),
    ],
)
def test_steps_follow_a_start_unless_it_is_negligible_or_large(shape, size, scale):
    start = size * torch.randn(shape, dtype=torch.float64).sign()
    assert first_step(start) == pytest.approx(scale, rel=1e-6)


@pytest.mark.parametrize("overflows", [0, 2])
@pytest.mark.parametrize(
    ("size", "bias_gradient", "scale"),
    [
        (1e-4, 10.0, 0.15),
        (1e-4, 0.1, 0.005),  # 4 times the bias's 0.05 * 0.1, over a gradient of norm 4
        (1e-4, 1e-6, 5e-4),
        (1e-4, 0.0, 0.15),
        (0.0, 1e-6, 0.15),  # with centred targets, a bias's first gradient is next to nothing
        (0.01, 1e-6, 0.01),
    ],
)
def test_a_tiny_start_is_kept_where_the_loss_is_sensitive_to_it(
    size, bias_gradient, scale, overflows
):
    weight, bias = torch.full((1, 16), size).requires_grad_(), torch.zeros(1, requires_grad=True)
    opt = KroneckerCubic([weight, bias])
    for step in range(8):
        weight.grad = torch.full_like(weight, torch.inf if step < overflows else -1.0)
        bias.grad = torch.full_like(bias, bias_gradient)
        opt.step()
    assert opt.state[weight]["least_size"].item() == pytest.approx(scale)


def test_an_insensitive_row_does_not_throttle_a_network():
    matrix, row = (torch.ones(shape, requires_grad=True) for shape in [(4, 4), (1, 4)])
    opt = KroneckerCubic([matrix, row])
    (matrix.sum() + 0.01 * row.sum()).backward()
    opt.step()
    assert opt.state[matrix]["balance"] == 1


@pytest.mark.parametrize("bad", [math.nan, math.inf])
@pytest.mark.parametrize("steps", [5, 7, 99])
def test_a_non_finite_gradient_changes_nothing_but_the_count(bad, steps):
    problem, opt = trained(steps, weight_decay=0.1, decoupled_weight_decay=True)
    weights, before = problem.weights(), opt.state_dict()["state"]
    problem.params()[2].grad[0, 0] = bad
    opt.step()
    assert opt.last_step.status is Status.NON_FINITE
    assert torch.equal(problem.weights(), weights)
    assert same(opt.state_dict()["state"], {k: v | {"step": steps + 1} for k, v in before.items()})


def test_autograd_notices_a_step_between_a_forward_and_a_backward_pass():
    problem, opt = trained(1)
    stale = problem.loss()
    opt.step()
    with pytest.raises(RuntimeError, match="modified by an inplace"):
        stale.backward()


def test_eval_gives_the_average_and_train_takes_it_back():
    problem, opt = trained(0)
    opt.eval(), opt.train()
    average = problem.weights()
    for k in range(30):
        loop(opt, problem.mean, 1, k)
        average = average.lerp(problem.weights(), 9 / (k + 9))
    opt.eval(), opt.eval()
    assert_close(problem.weights(), average)
    with pytest.raises(RuntimeError, match=r"optimizer\.train\(\)"):
        opt.step()
    resumed = copy.deepcopy(problem)
    fresh = KroneckerCubic(resumed.params())
    fresh.load_state_dict(opt.state_dict())
    fresh.train(), fresh.train()
    loop(fresh, resumed.mean, 10, 30)
    assert torch.equal(resumed.weights(), trained(40)[0].weights())


@pytest.mark.parametrize(
    ("rates", "averaged"), [((0.0, 0.04), False), ((0.1, 0.1), True), ((0.0, 1.0), True)]
)
def test_eval_keeps_the_last_weights_once_every_rate_has_decayed(rates, averaged):
    problem = Regression()
    first, *others = problem.params()
    opt = KroneckerCubic([{"params": [first]}, {"params": others}])
    loop(opt, problem.mean, 10)
    last = problem.weights()
    average = flat([opt.state[p]["average"] for p in problem.params()])
    assert not torch.equal(last, average)
    for group, rate in zip(opt.param_groups, rates, strict=True):
        group["lr"] = rate
    opt.eval()
    assert torch.equal(problem.weights(), average if averaged else last)
    opt.param_groups[0]["lr"] = 1.0 - rates[1]  # a scheduler may step in either mode
    opt.train()
    assert torch.equal(problem.weights(), last)


def test_state_that_was_replaced_or_cleared_is_seen():
    problem, opt = trained(10)
    for entry in opt.state.values():
        entry.update({k: v.clone() for k, v in entry.items() if isinstance(v, torch.Tensor)})
    loop(opt, problem.mean, 10, 10)
    assert torch.equal(problem.weights(), trained(20)[0].weights())
    assert same(opt.state_dict()["state"], trained(20)[1].state_dict()["state"])
    twin = copy.deepcopy(problem)
    opt.state.clear()
    loop(opt, problem.mean, 5)
    loop(KroneckerCubic(twin.params()), twin.mean, 5)
    assert torch.equal(problem.weights(), twin.weights())


def test_parameters_may_miss_steps_and_join_late():
    problem = Regression()
    first, bias, *head = problem.params()
    opt, start = KroneckerCubic([first, bias]), problem.loss()
    loop(opt, problem.mean, 6)
    opt.add_param_group({"params": head})
    kept, state = bias.clone(), copy.deepcopy(opt.state[bias])
    bias.requires_grad_(False)
    loop(opt, problem.mean, 60)
    assert torch.equal(bias, kept)
    assert same(opt.state[bias], state | {"step": 66, "average": opt.state[bias]["average"]})
    assert opt.state[bias]["momentum"].untyped_storage().nbytes() == bias.nbytes
    assert opt.state[head[0]]["step"] == 66
    assert problem.loss() < start / 2


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.complex64])
def test_other_dtypes_train_with_float32_state(dtype):
    torch.manual_seed(0)
    x, w = torch.randn(100, 6, dtype=dtype), (torch.randn(6, 3, dtype=dtype) / 2).requires_grad_()
    y = x @ (torch.randn(6, 3, dtype=dtype) / 2)

    def loss(idx=slice(None)):
        return (x[idx] @ w - y[idx]).abs().float().square().mean()

    opt, start = KroneckerCubic([w]), loss()
    loop(opt, loss, 100)
    opt.eval()
    assert loss() < start / 50
    assert opt.state[w]["momentum"].dtype == torch.float32


def test_strides_sparse_gradients_autocast_and_freed_scratch_make_no_difference(monkeypatch):
    def run(unusual):
        torch.manual_seed(0)
        conv, table = nn.Conv2d(3, 4, 2), nn.Embedding(300, 4, sparse=unusual)
        if unusual:
            conv.to(memory_format=torch.channels_last)
            for name in ("KEPT_SCRATCH", "KEPT_ON_CPU"):
                monkeypatch.setattr(f"torch_nc.core.minibatch.pack.{name}", 0)
        params = [conv.weight, table.weight]
        opt = KroneckerCubic(params)
        for k in range(9):
            opt.zero_grad()
            ((conv.weight - 1).square().sum() + table(torch.tensor([k, 50])).sin().sum()).backward()
            with torch.autocast("cpu", enabled=unusual):
                opt.step()
        return flat(params)

    assert torch.equal(run(False), run(True))


def test_maximize_and_bounds():
    p, lower = torch.zeros(3, requires_grad=True), torch.tensor([-1.0, -0.25, -9.0])
    opt = KroneckerCubic([p], maximize=True, bounds=(lower, 0.5))
    for _ in range(250):
        opt.zero_grad()
        (-(p - torch.tensor([2.0, -2.0, -0.5])).square().sum()).backward()
        opt.step()
        assert ((lower <= p) & (p <= 0.5)).all()
    opt.eval()
    assert_close(p.detach(), torch.tensor([0.5, -0.25, -0.5]), atol=0.02, rtol=0)


@pytest.mark.parametrize("closure", [False, True])
def test_decoupled_decay_shrinks_in_proportion_and_stays_out_of_the_moments(closure):
    def shrunk(**options):
        p, q = (torch.tensor([1.0, -3.0], dtype=torch.float64).requires_grad_() for _ in "pq")
        opt = KroneckerCubic([p, q], decoupled_weight_decay=True, **options)

        def loss():
            return 0 * p.sum() + q.square().sum()

        if not closure:
            loss().backward()
        opt.step(loss if closure else None)
        assert not opt.state[p]["momentum"].any()
        first, second = (1 - p / torch.tensor([1.0, -3.0])).tolist()
        assert first == pytest.approx(second)
        return first

    assert shrunk() == 0 < shrunk(weight_decay=0.1)
    assert shrunk(weight_decay=0.4, lr=0.5) == pytest.approx(2 * shrunk(weight_decay=0.1))
    with pytest.raises(ValueError, match="decoupled_weight_decay"):
        KroneckerCubic(mlp([1, 1], nn.Tanh).parameters(), decoupled_weight_decay=0.1)


def test_a_scheduler_scales_the_step_and_zero_holds_a_group():
    start = Regression().weights()
    full, half = (trained(1, lr=lr)[0].weights() - start for lr in (1.0, 0.5))
    assert_close(full, 2 * half)
    problem = Regression()
    held, *others = problem.params()
    opt, kept = KroneckerCubic([{"params": [held], "lr": 0}, {"params": others}]), held.clone()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        schedule = torch.optim.lr_scheduler.LinearLR(opt, 1e-3)
        for k in range(9):
            loop(opt, problem.mean, 1, k)
            schedule.step()
    assert torch.equal(held, kept)


def test_a_falling_rate_stands_in_for_the_built_in_decay_and_a_drop_counts_in_full():
    def length(rate):
        """Of step 100, in a loop whose gradients do not depend on the weights."""
        p = torch.zeros(3, dtype=torch.float64, requires_grad=True)
        opt = KroneckerCubic([p])
        for step in range(1, 101):
            opt.param_groups[0]["lr"], p.grad = rate(step), (-1.0) ** step * torch.ones_like(p)
            opt.step()
        return opt.last_step.step_norm / rate(100)

    steady = length(lambda step: 0.01)
    assert length(lambda step: 0.001) == pytest.approx(steady, rel=0.01)
    assert length(lambda step: 0.01 if step < 90 else 0.001) == pytest.approx(steady, rel=0.03)
    assert length(lambda step: 0.01 * 0.97 ** (step % 100)) == pytest.approx(steady, rel=0.03)
    undecayed = steady * math.sqrt(140 / 41)
    assert length(lambda step: 0.01 * 0.97**step) == pytest.approx(undecayed, rel=0.03)


@pytest.mark.parametrize(("limit", "widths"), [(0, set()), (4, {4, 3}), (5, {4, 3}), (6, {4, 6})])
def test_no_factor_is_wider_than_max_factor_size(limit, widths):
    entries = trained(1, max_factor_size=limit)[1].state.values()
    assert {v.shape[-1] for entry in entries for k, v in entry.items() if "root" in k} == widths
