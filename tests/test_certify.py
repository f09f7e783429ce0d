import pytest
import torch
from torch import nn

import torch_nc
from tests.helpers import Regression, dense_hessian, flat, point, saddle, same


def test_reports_the_saddle():
    x = point(0.0, 0.0)
    certificate = torch_nc.certify([x], lambda: saddle(x))
    assert (certificate.grad_norm, certificate.min_eigenvalue) == (0, pytest.approx(-2))
    assert certificate.direction.abs().tolist() == pytest.approx([0, 1], abs=1e-12)
    assert certificate.residual < 1e-12


@pytest.mark.parametrize("sampled", [False, True])
def test_matches_the_dense_hessian(sampled):
    problem = Regression()
    hessian = dense_hessian(problem.loss(), problem.params())
    gradient = flat(torch.autograd.grad(problem.loss(), problem.params()))
    found = torch_nc.certify(
        problem.model.parameters(),
        problem.mean if sampled else problem.loss,
        sampler=torch_nc.FixedSampler(100, batch_size=30) if sampled else None,
    )
    assert found.grad_norm == pytest.approx(gradient.norm().item())
    assert found.min_eigenvalue == pytest.approx(torch.linalg.eigvalsh(hessian)[0].item())
    assert (hessian @ found.direction - found.min_eigenvalue * found.direction).norm() < 1e-6


def test_changes_nothing():
    problem = Regression(nn.BatchNorm1d(6), nn.Dropout())
    problem.loss().backward()

    def everything():
        state = [*problem.model.state_dict().values(), *(p.grad for p in problem.params())]
        return [t.clone() for t in state] + [torch.get_rng_state()]

    before = everything()
    torch_nc.certify(problem.params(), lambda: (problem.model.zero_grad(), problem.loss())[1])
    assert same(everything(), before)


def test_nan_is_an_error():
    x = point(-1.0)
    with pytest.raises(FloatingPointError, match="NaN or infinite"):
        torch_nc.certify([x], lambda: x.log())
