import pytest
import torch

from tests.stacks import shard_ranks
from tests.stacks.test_distributed import on_two_ranks

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return on_two_ranks(shard_ranks, tmp_path_factory.mktemp("shards"))


@pytest.mark.parametrize("wrapper", shard_ranks.WRAPPERS)
def test_two_ranks_match_one_process_and_share_the_inversions(results, wrapper):
    (weights, first), (other, second) = (result[wrapper] for result in results)
    expected, total = shard_ranks.run()
    assert torch.equal(weights, other)
    torch.testing.assert_close(weights, expected)
    if wrapper == "ddp":  # whose group a step without a closure cannot know
        assert first == second == total
    else:
        assert first + second == total
        assert abs(first - second) <= 4


def test_the_state_of_one_process_can_be_evaluated_and_resumed_on_two(results):
    for result in results:
        torch.testing.assert_close(result["resumed"], shard_ranks.resumed())


def test_tensor_parallelism_is_refused_by_name(results):
    assert "tensor parallelism" in results[0]["columns"]
