import copy
import io
import pickle
import warnings
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_state_dict,
    set_state_dict,
)
from torch.utils._pytree import tree_leaves, tree_map_only

import torch_nc
from tests.helpers import OPTIMIZERS, Regression, same, train
from torch_nc.core import migration, saving

STATES = Path(__file__).with_name("states")
SLOW = pytest.mark.slow


def build(method, sampled, seed=0):
    problem = Regression()
    sampler = torch_nc.AdaptiveSampler(100, batch_size=8, max_growth=1.2, seed=seed)
    opt = method(problem.params(), sampler=sampler if sampled else None, seed=seed)
    return problem, opt, problem.per_sample if sampled else problem.loss


def trained(method, steps, sampled=False, seed=0):
    problem, opt, closure = build(method, sampled, seed)
    train(opt, closure, steps)
    return problem, opt, closure


def records(opt):
    return saving.find(opt.state_dict(), opt._contents())["records"]


@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.parametrize("half", [pytest.param(7, marks=SLOW), 13])
def test_resuming_is_bit_for_bit(method, sampled, half):
    whole, opt, closure = build(method, sampled)
    train(opt, closure, half)
    saved = {"model": copy.deepcopy(whole.model.state_dict()), "optimizer": opt.state_dict()}
    train(opt, closure, 4)
    torch.save(saved, file := io.BytesIO())
    file.seek(0)
    saved = torch.load(file, weights_only=True)

    problem, resumed, closure = build(method, sampled, seed=1)
    problem.model.load_state_dict(saved["model"])
    resumed.load_state_dict(saved["optimizer"])
    train(resumed, closure, 4)
    assert torch.equal(problem.weights(), whole.weights())
    assert same(resumed.state_dict(), opt.state_dict())


@pytest.mark.parametrize(
    "clone",
    [pytest.param(copy.deepcopy, marks=SLOW), lambda item: pickle.loads(pickle.dumps(item))],
)
def test_copies_go_on_alike(method, clone):
    problem, opt, closure = build(method, sampled=True)
    train(opt, closure, 11)
    twin, copied = clone((problem, opt))
    train(opt, closure, 3)
    train(copied, twin.per_sample, 3)
    assert torch.equal(twin.weights(), problem.weights())


def test_foreign_states_are_refused_and_change_nothing(method):
    problem, opt, closure = build(method, sampled=False)
    train(opt, closure, 2)
    before = opt.state_dict()
    other = next(cls for cls in OPTIMIZERS if cls is not method)
    damaged = tree_map_only(str, lambda text: text.replace('"steps"', '"stops"'), before)
    for state, message in [
        (torch.optim.Adam(problem.params()).state_dict(), "not the state_dict of a torch_nc"),
        (other(problem.params()).state_dict(), f"saved for optimizer {other.__name__}"),
        (method(nn.Linear(2, 2).parameters()).state_dict(), "parameter shapes"),
        (build(method, sampled=True)[1].state_dict(), "sampler AdaptiveSampler"),
        ({**before, "format_version": before["format_version"] + 1}, "Upgrade"),
        (damaged, "damaged"),
    ]:
        with pytest.raises(ValueError, match=message):
            opt.load_state_dict(state)
        assert same(opt.state_dict(), before)


@pytest.mark.parametrize(
    "way", ["disk", "full", *(pytest.param(way, marks=SLOW) for way in ("memory", "frozen"))]
)
def test_distributed_checkpoints_resume_bit_for_bit(method, way, tmp_path):
    options = StateDictOptions(full_state_dict=way == "full", cpu_offload=way == "full")

    def state_of(problem, opt):
        parts = get_state_dict(problem.model, opt, options=options)
        return dict(zip(["model_state_dict", "optim_state_dict"], parts, strict=True))

    (whole, opt, closure), (problem, fresh, again) = (build(method, True, seed) for seed in (0, 1))
    for each in (whole, problem):
        each.params()[0].requires_grad_(way != "frozen")
    train(opt, closure, 11)
    saved = copy.deepcopy(state_of(whole, opt))
    if way == "disk":
        warnings.filterwarnings("ignore", "torch.distributed is|TypedStorage is")
        dcp.save(saved, checkpoint_id=tmp_path)
        dcp.load(saved := state_of(problem, fresh), checkpoint_id=tmp_path)
    set_state_dict(problem.model, fresh, **saved, options=options)
    assert train(fresh, again, 4) == train(opt, closure, 4)
    assert same(fresh.state_dict(), opt.state_dict())


def test_hooks_see_and_choose_the_whole_state(method):
    _, opt, _ = trained(method, 3)
    wanted, seen = opt.state_dict(), []
    with opt.register_state_dict_post_hook(
        lambda _, saved: tree_map_only(torch.Tensor, lambda t: t.to("meta"), saved)
    ):
        assert all(t.is_meta for t in tree_leaves(opt.state_dict()) if torch.is_tensor(t))

    _, other, _ = trained(method, 1)
    other.register_load_state_dict_pre_hook(lambda *_: wanted)
    other.register_load_state_dict_post_hook(lambda loaded: seen.append(loaded.state_dict()))
    other.load_state_dict(other.state_dict())
    assert same(seen, [wanted])


def test_a_state_dict_is_a_copy_before_and_after_loading(method):
    _, opt, closure = trained(method, 3)
    saved = opt.state_dict()
    before = copy.deepcopy(saved)
    train(opt, closure, 2)
    opt.load_state_dict(saved)
    train(opt, closure, 2)
    assert same(saved, before)


def test_a_group_added_on_the_way_is_trained_and_saved(method):
    def grown(steps):
        problem = Regression()
        opt = method(problem.params()[2:], seed=0)
        train(opt, problem.loss, steps)
        opt.add_param_group({"params": problem.params()[:2], "weight_decay": 1e-3})
        train(opt, problem.loss, steps)
        return problem, opt

    (whole, opt), (problem, fresh) = grown(4), grown(0)
    assert not torch.equal(whole.params()[0], problem.params()[0])
    problem.model.load_state_dict(whole.model.state_dict())
    fresh.load_state_dict(opt.state_dict())
    assert train(fresh, problem.loss, 4) == train(opt, whole.loss, 4)


def test_clearing_the_state_forgets_the_memory():
    _, opt, closure = trained(torch_nc.ScaledBFGS, 3)
    assert opt.last_step.kind is torch_nc.StepKind.QUASI_NEWTON
    opt.state.clear()
    opt.step(closure)
    assert opt.last_step.kind is not torch_nc.StepKind.QUASI_NEWTON


def test_state_that_was_offloaded_and_brought_back_goes_on_alike(method):
    (_, opt, closure), (_, other, again) = trained(method, 4), trained(method, 4)
    for entry in other.state.values():
        for name, tensor in [*entry.items()]:
            if torch.is_tensor(tensor):
                entry[name] = tensor.to("cpu", copy=True).to(tensor.device)
                tensor.zero_()
    assert train(other, again, 3) == train(opt, closure, 3)


def includes(new, old):
    """Whether everything in `old` is in `new`, bit for bit."""
    if isinstance(old, dict):
        return all(includes(new[key], value) for key, value in old.items())
    return same(new, old)


def released(path, sampled):
    saved = torch.load(path, weights_only=True)[sampled]
    problem, opt, closure = build(getattr(torch_nc, path.stem), sampled, seed=1)
    problem.model.load_state_dict(saved["model"])
    return problem, opt, closure, saved["optimizer"]


@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.parametrize(
    "path", sorted(STATES.glob("v*/*.pt")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_released_states_load_whole(path, sampled):
    """Each file holds the model and optimizer of `build` after 35 steps. Never remake one.

    A version has files for the optimizers whose fields it changed.
    """
    problem, opt, closure, saved = released(path, sampled)
    before = copy.deepcopy(saved)
    opt.load_state_dict(saved)
    assert same(saved, before)
    if saved["format_version"] == saving.FORMAT_VERSION:
        assert same(opt.state_dict(), saved)
    else:
        expected = saving.find(saved, opt._contents())["records"]
        migration.rename_fields(expected, path.stem)
        state = opt._upgrade(expected, saved["format_version"], saved)
        assert includes(records(opt), expected)
        assert includes(opt.state_dict()["state"], state)
        options = {k: v for k, v in saved["param_groups"][0].items() if k != saving.KEY}
        assert includes(opt.state_dict()["param_groups"][0], options)
    start = problem.loss().item()
    train(opt, closure, 12)
    assert problem.loss().item() < start


def test_no_released_state_is_missing():
    counts = {folder.name: len(list(folder.glob("*.pt"))) for folder in STATES.iterdir()}
    assert counts == {"v1": 11, "v2": 1, "v3": 12} | {f"v{k}": 1 for k in range(4, 15)}


def test_what_an_older_state_lacks_takes_its_default():
    _, opt, _, saved = released(STATES / "v1" / "NewtonCG.pt", sampled=False)
    del saved["records"]["progress"]["counts"], saved["param_groups"][0]["weight_decay"]
    opt.param_groups[0]["weight_decay"] = 0.5
    opt.load_state_dict(saved)
    assert opt.counts == torch_nc.Counts()
    assert opt.param_groups[0]["weight_decay"] == 0.5
    del saved["records"]["progress"]["seed"]
    with pytest.raises(ValueError, match="damaged"):
        opt.load_state_dict(saved)
