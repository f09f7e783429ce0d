import pytest
import torch
from torch.testing import assert_close

from tests.helpers import Regression, flat
from tests.stacks.loops import loss_on
from tests.stacks.test_distributed import on_two_ranks
from torch_nc import KroneckerCubic

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]


@pytest.fixture(scope="module")
def ranks():
    return pytest.importorskip("tests.stacks.trainer_ranks")


@pytest.fixture(scope="module")
def results(ranks, tmp_path_factory):
    first, second = on_two_ranks(ranks, tmp_path_factory.mktemp("ranks"))
    assert_close(first, second, rtol=0, atol=0)
    return first


def test_lightning_under_ddp_matches_one_process(ranks, results):
    alone = [ranks.under_lightning(*case) for case in ranks.LIGHTNING]
    assert_close(results["lightning"], alone, rtol=0, atol=1e-5)


@pytest.fixture(scope="module")
def alone(ranks):
    model, opt = ranks.sharded()
    ranks.train(model, opt, ranks.batches() * 2)
    return ranks.gathered(model)


@pytest.mark.parametrize("kind", ["replicated", "sharded_with_closures"])
def test_other_kinds_of_data_parallelism_match_one_process(results, alone, kind):
    assert_close(results[kind], alone, rtol=0, atol=1e-6)


def test_partitioned_state_matches_an_optimizer_for_each_part(ranks, results):
    model = Regression().model
    largest, *rest = model.parameters()  # the first outweighs the rest, so it has a rank to itself
    optimizers = KroneckerCubic([largest]), KroneckerCubic(rest)
    for batch in ranks.batches() * 2:
        model.zero_grad()
        loss_on(model, batch).backward()
        for optimizer in optimizers:
            optimizer.step()
    assert_close(results["partitioned"], flat(model.parameters()), rtol=0, atol=1e-6)


@pytest.mark.parametrize("kind", ["sharded", "flattened", "full"])
def test_fsdp_matches_one_process_and_resumes_bit_for_bit(results, alone, kind):
    assert torch.equal(*results[kind])
    assert_close(results[kind][0], alone, rtol=0, atol=1e-6)


def test_join_works_with_no_closure(ranks, results):
    assert not torch.equal(results["uneven_inputs"], ranks.gathered(ranks.sharded()[0]))
