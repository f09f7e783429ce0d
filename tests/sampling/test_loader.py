import copy

import pytest
import torch
from torch.utils.data import DataLoader

from tests.helpers import Regression
from torch_nc import AdaptiveSampler, FixedSampler, NewtonCG

pytestmark = [
    pytest.mark.parametrize("workers", [0, 2]),
    pytest.mark.filterwarnings("ignore:This DataLoader will create", "ignore:.*fork"),
]


def build(workers, seed=0, kind=AdaptiveSampler, **options):
    problem = Regression()
    sampler = kind(400, batch_size=4, seed=seed, **options)
    loader = DataLoader(range(400), batch_sampler=sampler, num_workers=workers)
    return problem, NewtonCG(problem.params(), sampler=sampler), loader


def run(problem, opt, loader, steps=None):
    seen = []
    for idx in loader:
        opt.step(lambda idx=idx: problem.losses(idx % 100))
        seen.append(idx.tolist())
        if len(seen) == steps:
            break
    return seen


def indices(batches):
    return sorted(i for batch in batches for i in batch)


def test_the_batch_grows_mid_epoch_and_each_index_comes_once(workers):
    setup = build(workers)
    first, second = run(*setup), run(*setup)
    assert indices(first) == indices(second) == list(range(400))
    assert len(first[0]) == 4 < max(map(len, first))
    assert first[0] != second[0][:4]


def test_prefetched_batches_do_not_grow_it_twice(workers):
    problem, opt, loader = build(workers, noise_ratio=1e-6)
    for idx in loader:
        before = opt.sampler.batch_size
        opt.step(lambda idx=idx: problem.losses(idx % 100))
        assert opt.sampler.batch_size == (2 * before if len(idx) == before else before)


def test_resuming_twice_repeats_and_loses_nothing(workers):
    seen, saved = [], None
    for attempt, steps in enumerate([3, 2, None]):
        problem, opt, loader = build(workers, seed=attempt)
        if saved:
            opt.load_state_dict(saved)
        seen += run(problem, opt, loader, steps)
        saved = copy.deepcopy(opt.state_dict())
    assert indices(seen) == list(range(400))
    problem, opt, loader = build(workers)
    opt.load_state_dict(saved)
    assert indices(run(problem, opt, loader)) == list(range(400))


def test_a_pass_without_steps_is_a_whole_epoch(workers):
    _, _, loader = build(workers, kind=FixedSampler)
    first, second = ([idx.tolist() for idx in loader] for _ in range(2))
    assert len(first) == len(loader) == 100
    assert indices(first) == indices(second)
    assert first != second


def test_a_closure_without_per_sample_losses_is_told_so(workers):
    problem, opt, loader = build(workers)
    idx = next(iter(loader)) % 100
    with pytest.warns(RuntimeWarning, match="per-sample losses"):
        opt.step(
            lambda: torch.nn.functional.mse_loss(
                problem.model(problem.x[idx])[:, 0], problem.y[idx]
            )
        )
