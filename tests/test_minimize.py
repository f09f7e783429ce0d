import dataclasses

import pytest
import torch

from tests.helpers import point, rosenbrock
from torch_nc import NewtonCG, Status, StopReason, minimize


@pytest.mark.parametrize(
    ("budget", "reason", "steps"),
    [({"max_steps": 3}, StopReason.MAX_STEPS, 3), ({"max_seconds": 0}, StopReason.MAX_SECONDS, 0)],
)
def test_budgets(budget, reason, steps, capsys):
    x = point(-1.2, 1.0)
    result = minimize(NewtonCG([x]), lambda: rosenbrock(x), **budget)
    assert (result.reason, len(result.history)) == (reason, steps)
    assert "step" in capsys.readouterr().err


def test_gives_up_on_a_loss_that_stays_nan():
    x = point(-1.0)
    result = minimize(NewtonCG([x]), lambda: x.log(), progress=False)
    assert (result.reason, len(result.history)) == (StopReason.NON_FINITE, 10)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.history[0].status = Status.ACCEPTED


def test_every_status_has_its_own_advice():
    assert len({status.advice for status in Status}) == 5


def test_other_optimizers_are_refused():
    with pytest.raises(TypeError, match="got Adam"):
        minimize(torch.optim.Adam([point(1.0)]), lambda: None)
