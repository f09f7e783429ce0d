import copy
import json

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)
from torch.nn.functional import softplus

import torch_nc
from benchmarks.training.networks import SineNetwork
from examples.models import mlp
from tests.core.test_saving import STATES, includes, released
from tests.helpers import Regression, descend, flat, point, same, solve, train
from torch_nc import KroneckerCubic
from torch_nc.core.minibatch.migration import per_parameter
from torch_nc.solvers import blocks


def test_kronecker_cubic_trains_a_large_embedding_from_zero_within_its_memory():
    table, gain = nn.Embedding(50_000, 8, sparse=True), nn.Parameter(torch.ones(()))
    nn.init.zeros_(table.weight)
    targets = torch.randn(64, 8)
    opt = KroneckerCubic([table.weight, gain], sampler=torch_nc.FixedSampler(64, batch_size=32))
    losses = train(opt, lambda idx: (gain * table(700 * idx) - targets[idx]).square(), 60)
    assert losses[-1] < 0.1 * losses[0]
    assert not table.weight[1:700].any()


def test_kronecker_cubic_travels_far_beyond_its_first_bound():
    x = torch.randn(2000, 10)
    model, y = nn.Linear(10, 1), x @ (300 * torch.randn(10, 1))
    opt = KroneckerCubic(model.parameters(), sampler=torch_nc.AdaptiveSampler(2000))
    losses = train(opt, lambda idx: (model(x[idx]) - y[idx]).square().mean(), 500)
    assert losses[-1] < 1e-3 * losses[0]


def grown(width, **options):
    torch.manual_seed(0)
    x, y, w = torch.randn(20_000, 4), torch.randn(20_000), torch.ones(4, requires_grad=True)
    sampler = torch_nc.AdaptiveSampler(20_000, **options)

    def closure(idx):
        hidden = (x[idx] @ w)[:, None].repeat(1, width)
        return (hidden.mean(1) - y[idx]).square().mean()

    train(KroneckerCubic([w], sampler=sampler), closure, 300)
    return sampler.batch_size


@pytest.mark.slow
def test_a_batch_grows_freely_only_while_it_is_cheap():
    size = grown(500)
    # Beyond the cheap size, 300 steps allow the cube root of 7.
    assert 512 <= size <= 512 * 7 ** (1 / 3)
    assert grown(500, chunk_size=50) == size
    assert grown(10_000) <= 96 * 7 ** (1 / 3) + 20
    assert grown(500, max_batch_size=200) == 200


def test_a_sine_network_learns():
    torch.manual_seed(0)
    model = SineNetwork([1, 48, 48, 48, 1])

    def loss():
        x = 2 * torch.rand(128, 1) - 1
        return (model(x) - torch.sin(25 * x * x) / 2).square().mean()

    opt = KroneckerCubic(model.parameters())
    descend(opt, loss, 150)
    opt.eval()
    assert loss() < 0.005


@pytest.mark.parametrize("seed", range(2))
def test_a_sine_network_learns_a_sound_from_very_high_first_frequencies(seed):
    torch.manual_seed(seed)
    model = SineNetwork([1, 96, 96, 96, 1])

    def loss():
        x = 2 * torch.rand(512, 1) - 1
        return (model(100 * x) - torch.sin(700 * x) * torch.cos(30 * x)).square().mean()

    opt = KroneckerCubic(model.parameters())
    descend(opt, loss, 200)
    opt.eval()
    assert loss() < 0.025  # a tenth of the sound's variance


def test_weights_that_noise_has_inflated_do_not_lengthen_the_steps(monkeypatch):
    monkeypatch.setattr("torch_nc.steps.contraction.SPEED", 0.0)
    torch.manual_seed(0)
    p = (torch.randn(32, 32) / 10).requires_grad_()
    opt = KroneckerCubic([p])
    with torch.no_grad():
        for step in range(60):
            p.grad = p - opt.state[p]["average"] if step else p.clone()  # never downhill
            opt.step()
            p.add_(torch.randn_like(p) / 10)
    assert p.std() > 0.3
    assert opt.state[p]["size"] == pytest.approx(0.1, rel=0.1)


def test_a_table_in_raw_units_is_fitted_without_a_schedule():
    torch.manual_seed(0)
    model, units = mlp([4, 32, 32, 1], nn.ReLU), torch.tensor([0.1, 1, 10, 100])

    def loss():
        x = torch.randn(128, 4)
        return (model((x + 2) * units)[:, 0] - 300 - 100 * x.sin().sum(1)).square().mean()

    opt = KroneckerCubic(model.parameters())
    descend(opt, loss, 900)
    opt.eval()
    assert loss() < 0.1 * 4 * 0.43 * 100**2  # of the target's variance


def test_tensors_that_start_at_zero_get_moving():
    torch.manual_seed(0)
    log_scale, up = torch.zeros((), requires_grad=True), torch.zeros(4, 12, requires_grad=True)
    down, target = torch.randn(12, 4) / 3, torch.randn(4, 12)

    def loss():
        x = torch.randn(32, 12)
        return (x @ down @ (up - target)).square().mean() + (log_scale + 6).square()

    losses = descend(KroneckerCubic([log_scale, up]), loss, 200)
    assert losses[-10:].mean() < 0.05


def test_embeddings_with_torchs_large_start_are_not_scattered():
    rows, columns = model = nn.ModuleList(nn.Embedding(200, 16) for _ in range(2))
    left, right = torch.randn(2, 200, 2) / 2

    def loss():
        i, j = torch.randint(200, (2, 256))
        return ((rows(i) * columns(j)).sum(1) - (left[i] * right[j]).sum(1)).square().mean()

    losses = descend(KroneckerCubic(model.parameters()), loss, 300)
    assert losses[-20:].mean() < 0.125  # the targets' variance


def test_points_that_start_almost_at_zero_spread_out():
    points, places = torch.randn(2000, 2).mul(1e-4).requires_grad_(), torch.randn(2000, 2)

    def loss():
        rows = torch.randint(2000, (512,))
        return (points[rows] - places[rows]).square().mean()

    assert descend(KroneckerCubic([points]), loss, 120)[-10:].mean() < 0.05


def test_weights_that_are_tiny_to_make_up_for_large_inputs_are_not_thrown_off():
    def final_loss(unit):
        torch.manual_seed(0)
        model, mixing = mlp([16, 32, 1], nn.Tanh), torch.randn(16, 1) / 4
        model[0].weight.data /= unit

        def loss():
            x = torch.randn(64, 16)
            return (model(unit * x) - (x @ mixing).sin()).square().mean()

        return descend(KroneckerCubic(model.parameters()), loss, 200)[-40:].mean()

    assert final_loss(1000) < 3 * final_loss(1)


def test_fine_tuning_starts_gently_and_still_adapts():
    torch.manual_seed(0)
    model, mixing = mlp([16, 48, 48, 1], nn.Tanh), torch.randn(16, 3) / 4

    def loss(shift=0.0):
        x = torch.randn(128, 16)
        return (model(x)[:, 0] - (x @ mixing + shift).sin().sum(1)).square().mean()

    descend(torch.optim.Adam(model.parameters(), 5e-3), loss, 400)
    opt = KroneckerCubic(model.parameters())
    losses = descend(opt, lambda: loss(0.2), 150)
    assert opt.state[model[0].weight]["least_gain"] < 0.1
    assert losses.max() < 1.5 * losses[:3].mean()
    assert losses[-10:].mean() < losses[:3].mean() / 3


def excursion(seed):
    """How far a generator strays from the data, against its distance at the start."""
    torch.manual_seed(seed)
    forger, critic = mlp([3, 12, 2], nn.Tanh), mlp([2, 12, 1], nn.Tanh)
    optimizers, distances = [KroneckerCubic(m.parameters()) for m in (critic, forger)], []
    for _ in range(150):
        real, noise = torch.randn(64, 2) / 2 - 2, torch.randn(64, 3)
        fake = forger(noise)
        losses = (
            lambda r=real, f=fake: (softplus(-critic(r)) + softplus(critic(f.detach()))).mean(),
            lambda f=fake: softplus(-critic(f)).mean(),
        )
        for opt, loss in zip(optimizers, losses, strict=True):
            descend(opt, loss, 1)
        distances.append((fake + 2).abs().mean().item())
    return max(distances) / distances[0]


def test_two_players_do_not_run_away():
    # The last two go astray for good if the first steps' gains have no bound.
    excursions = sorted(excursion(seed) for seed in (*range(7), 18, 49))
    assert excursions[4] < 2
    assert excursions[-1] < 6


def test_entries_without_a_gradient_stay():
    problem, mask = Regression(), torch.rand(6, 4) < 0.5
    weight = problem.params()[0]
    weight.register_hook(lambda gradient: gradient * mask)
    before = weight.clone()
    descend(KroneckerCubic(problem.params()), problem.loss, 20)
    assert torch.equal(weight != before, mask)


def test_a_full_batch_is_line_searched_to_the_least_squares_solution():
    torch.manual_seed(0)
    x, y, w = torch.randn(30, 4).double(), 3 * torch.randn(30).double(), point(0, 0, 0, 0)
    opt, best = KroneckerCubic([w]), torch.linalg.lstsq(x, y[:, None]).solution[:, 0]
    losses = train(opt, lambda: (x @ w - y).square().mean(), 20)
    assert losses == sorted(losses, reverse=True)
    assert losses[-1] < 1.01 * (x @ best - y).square().mean()
    assert solve(opt, lambda: (x @ w - y).square().mean()).reason.name == "CONVERGED"
    opt.eval()
    torch.testing.assert_close(w.detach(), best)


@pytest.mark.parametrize("negative_curvature", [False, True])
def test_products_are_taken_on_request_and_lengthen_a_concave_step(negative_curvature):
    def distance(**options):
        torch.manual_seed(0)
        p = point(1e-3, 2e-3)
        opt = KroneckerCubic([p], negative_curvature=negative_curvature, **options)
        train(opt, lambda: torch.rand(()) - p.square().sum(), 10)
        return p.norm().item(), opt.counts.product_calls

    (plain, none), (probed, some) = distance(), distance(probe_interval=2)
    assert none == 0 < some
    assert probed > plain if negative_curvature else probed == pytest.approx(plain)


@pytest.mark.parametrize("version", [3, 4])
def test_older_scales_and_correlations_become_one_factor(version):
    path = STATES / f"v{version}" / "KroneckerCubic.pt"
    problem, opt, closure, saved = released(path, sampled=True)
    opt.load_state_dict(saved)
    p = problem.params()[0]
    old, new, before = saved["state"][0], copy.deepcopy(opt.state[p]), p.clone()
    for side, name in ("left", "row_moments"), ("right", "column_moments"):
        scales = old[name].sqrt().diag()
        moments = scales @ old[f"{side}_moments"][0] @ scales
        torch.testing.assert_close(new[f"{side}_moments"][0], moments / moments.trace())
    assert all(same(new[k], old[k]) for k in ("step", "momentum", "average", "gain", "size"))
    opt.step(closure)
    assert opt.state[p].keys() == opt._method.packing.packs[0].views[0].keys() | {
        "step",
        "averaged",
    }
    assert torch.equal(opt.state[p]["left_root"], new["left_root"])
    assert 0 < (p - before).norm() < 0.2 * before.norm()


def as_format(version, saved):
    for entry in saved["state"].values():
        del entry["left_steadiness"], entry["right_steadiness"], entry["coherence"]
    record = saved["param_groups"][0]["torch_nc"]
    record["json"] = json.dumps(json.loads(record["json"]) | {"format_version": version})
    return saved | {"format_version": version}


def test_a_wide_factor_of_format_5_is_cut_into_blocks_and_row_scales_become_one():
    p = torch.randn(390, 130, requires_grad=True)
    opt, p.grad = KroneckerCubic([p]), torch.randn_like(p)
    opt.step()
    saved, whole = as_format(5, opt.state_dict()), p.grad.T @ p.grad
    entry, squares = saved["state"][0], torch.rand(390)
    del entry["left_moments"], entry["left_root"]
    entry.update(row_moments=squares, right_moments=whole[None], right_root=whole[None])
    entry["orthogonalised_root"] = whole
    opt.load_state_dict(saved)
    new = opt.state[p]
    assert torch.equal(new["right_moments"], torch.stack([whole[:65, :65], whole[65:, 65:]]))
    torch.testing.assert_close(
        torch.block_diag(*new["left_moments"]), squares.diag() / squares.sum()
    )
    assert torch.equal(new["orthogonalised_root"], new["right_root"])
    before = p.clone()
    opt.step()
    assert "row_moments" not in opt.state[p]
    assert ((before - p) * p.grad).sum() > 0


def test_column_scales_of_format_5_become_padded_blocks():
    p, squares = torch.randn(4, 257, requires_grad=True), torch.rand(257)
    opt, p.grad = KroneckerCubic([p]), torch.randn_like(p)
    opt.step()
    saved = as_format(5, opt.state_dict())
    entry = saved["state"][0]
    del entry["right_moments"], entry["right_root"]
    entry.update(column_moments=squares, orthogonalised_root=entry["orthogonalised_root"][0])
    opt.load_state_dict(saved)
    expected = torch.cat([squares / squares.sum(), torch.zeros(3)]).diag()
    torch.testing.assert_close(torch.block_diag(*opt.state[p]["right_moments"]), expected)
    before = p.clone()
    opt.step()
    assert ((before - p) * p.grad).sum() > 0


def test_narrow_blocks_of_format_6_become_column_scales(monkeypatch):
    p, units = torch.randn(4, 8192, requires_grad=True), torch.logspace(-1, 1, 8192)
    with monkeypatch.context() as patch:
        patch.setattr(blocks, "NARROWEST", 1)
        old, p.grad = KroneckerCubic([p]), units * torch.randn_like(p)
        old.step()
    opt = KroneckerCubic([p])
    opt.load_state_dict(as_format(6, old.state_dict()))
    squares = p.grad.square().mean(0)
    torch.testing.assert_close(opt.state[p]["column_moments"], squares / squares.mean())
    assert torch.equal(opt.state[p]["orthogonalised_root"], old.state[p]["orthogonalised_root"])
    before = p.clone()
    opt.step()
    assert "right_root" not in opt.state[p]
    assert ((before - p) * p.grad).sum() > 0


@pytest.mark.filterwarnings("ignore:torch.distributed is", "ignore:TypedStorage is")
@pytest.mark.parametrize("version", [6, 7, 8, 9])
def test_an_older_distributed_checkpoint_loads_with_the_partial_planner(version, tmp_path):
    old, opt, _, saved = released(STATES / f"v{version}" / "KroneckerCubic.pt", sampled=True)
    names, (group,) = [name for name, _ in old.model.named_parameters()], saved["param_groups"]
    entries = {names[key]: entry for key, entry in saved["state"].items()}
    dcp.save(
        {"state": entries, "param_groups": [group | {"params": names}]}, checkpoint_id=tmp_path
    )
    found = get_optimizer_state_dict(old.model, opt)
    dcp.load(found, checkpoint_id=tmp_path, planner=dcp.DefaultLoadPlanner(allow_partial_load=True))
    set_optimizer_state_dict(old.model, opt, found)
    assert includes(opt.state_dict()["state"], saved["state"])


@pytest.mark.parametrize("version", [5, 6, 7, 8, 9])
def test_an_older_state_whose_factors_fit_is_kept_bit_for_bit(version):
    _, opt, _, saved = released(STATES / f"v{version}" / "KroneckerCubic.pt", sampled=True)
    opt.load_state_dict(saved)
    for entry in saved["state"].values():
        if version == 5 and "orthogonalised_root" in entry:
            entry["orthogonalised_root"].unsqueeze_(0)
    assert same(opt.state_dict()["state"], saved["state"])


@pytest.mark.parametrize("version", [1, 2])
def test_a_released_state_keeps_its_count_momentum_and_gains(version):
    path = STATES / f"v{version}" / "KroneckerCubic.pt"
    saved = torch.load(path, weights_only=True)[1]["optimizer"]
    shapes, old = saved["made_for"]["parameter shapes"], saved["records"]["state"]
    params = [torch.zeros(shape, dtype=torch.float64) for group in shapes for shape in group]
    state = per_parameter(copy.deepcopy(saved["records"]), params).values()
    momentum = flat(entry["momentum"] * entry["gradient_size"] for entry in state)
    torch.testing.assert_close(momentum, old["momentum"])
    assert [entry["gain"] for entry in state] == old["boosts"].tolist()
    assert {entry["step"] for entry in state} == {old["steps"]}
