import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from benchmarks.training import tasks
from torch_nc import KroneckerCubic
from torch_nc.steps import row_norms


def test_a_worked_example():
    slopes = torch.tensor([3.0, 1.0, -2.0, 0.0]).view(1, 4, 1)
    norms = torch.tensor([4.0, 0.0, 6.0, 2.0]).view(1, 4, 1)
    expected = torch.tensor([2 / 4, 0.0, -8 / 6, 0.0]) / 3.5**0.5
    assert_close(row_norms.shrinkage(slopes, norms).flatten(), expected)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.integers(2, 400), st.integers(-12, 12))
def test_only_long_rows_go_downhill_by_bounded_changes_in_any_unit(seed, rows, power):
    torch.manual_seed(seed)
    slopes = torch.randn(3, rows, 1, dtype=torch.float64) ** 5
    norms = torch.randn_like(slopes).exp()
    changes = row_norms.shrinkage(slopes, norms)
    assert (changes * slopes >= 0).all()
    assert not changes[norms <= norms.mean(1, keepdim=True)].any()
    assert changes.abs().max() <= 2 * row_norms.MOST
    assert_close(row_norms.shrinkage(10.0**power * slopes, norms / 10.0**power), changes)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.integers(2, 400))
def test_the_changes_of_equally_long_rows_cancel(seed, rows):
    torch.manual_seed(seed)
    norms = torch.ones(3, 2 * rows, 1, dtype=torch.float64)
    norms[:, rows:] = 0
    changes = row_norms.shrinkage(norms * torch.randn_like(norms) ** 5, norms)
    assert changes.sum(1).abs().max() < 1e-10


def test_rows_stay_that_all_agree_or_have_no_slope_or_have_one_norm():
    slopes = torch.tensor([[1.0, 2, 5], [0, 0, 0], [1, -2, 5], [1, -2, 5]])[..., None]
    norms = torch.tensor([[1.0, 2, 5], [1, 2, 5], [2, 2, 2], [0, 0, 0]])[..., None]
    assert not row_norms.shrinkage(slopes, norms).any()


def last_step(steps, mask=1.0):
    """With gradients that do not depend on the weights."""
    torch.manual_seed(0)
    p = torch.randn(6, 5, dtype=torch.float64).div(8).requires_grad_()
    opt = KroneckerCubic([p])
    for _ in range(steps):
        p.grad, before = mask * torch.randn_like(p), p.detach().clone()
        opt.step()
    return before, before - p.detach(), opt


def test_a_review_adds_them_to_its_step_and_reports_the_sum(monkeypatch):
    before, step, opt = last_step(83)
    (state,) = opt.state.values()
    assert abs(opt.last_step.step_norm - step.norm()) < 1e-12
    slopes = (before * state["momentum"]).sum(1).view(1, 6, 1)
    changes = row_norms.shrinkage(slopes, before.norm(dim=1).view(1, 6, 1))[0]
    assert changes.any()
    length = 0.16 * 8 * 0.3 / (1 + 83 / 40) ** 0.5 * state["agreement"]
    monkeypatch.setattr(row_norms, "SPEED", 0.0)
    assert_close(step - last_step(83)[1], length * changes * before)


def test_masked_entries_stay():
    mask = torch.ones(6, 5).tril()
    assert torch.equal(last_step(83, mask)[1] != 0, mask.bool())


def test_the_gates_of_a_recurrent_network_sharpen_sooner(monkeypatch):
    def loss():
        task = tasks.build("lstm", 7, "")
        opt = KroneckerCubic(task.model.parameters())
        for _, rows in zip(range(700), task.batches(7), strict=False):
            opt.zero_grad()
            task.loss_on(rows).backward()
            opt.step()
        opt.eval()
        return task.held_out_loss()

    with_row_norms = loss()
    monkeypatch.setattr(row_norms, "SPEED", 0.0)
    assert with_row_norms < 0.6 * loss()
