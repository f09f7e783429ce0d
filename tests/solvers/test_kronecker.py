import math

import pytest
import torch

from torch_nc.solvers.kronecker import DAMPING, Kronecker
from torch_nc.solvers.matrix_functions import inverse_root, newton_schulz

SHAPES = [(), (5,), (1, 7), (3, 4), (2, 3, 2, 2), (9, 5), (4, 13), (40, 2)]


def learnt(shapes, gradients, **sizes):
    kronecker = Kronecker.identity(torch.zeros_like(gradients[0]), shapes, **sizes)
    for gradient in gradients:
        kronecker = kronecker.observed(gradient)
    return kronecker


def dense(kronecker):
    return torch.stack([kronecker(v) for v in torch.eye(sum(kronecker.sizes)).double()])


@pytest.mark.parametrize("limit", [0, 6, 100])
@pytest.mark.parametrize("scale", [0.0, 1.0])
def test_every_shape_gives_a_definite_operator(limit, scale):
    gradients = scale * torch.randn(5, sum(map(math.prod, SHAPES))).double()
    kronecker = learnt(SHAPES, gradients, limit=limit, small=4)
    matrix = dense(kronecker)
    torch.testing.assert_close(kronecker.dense(torch.ones(len(SHAPES))), matrix)
    torch.testing.assert_close(matrix, matrix.T)
    assert torch.linalg.eigvalsh(matrix)[0] > 0


def test_the_one_sided_form_matches_its_formula_at_any_scale():
    g = torch.randn(9, 5).double()
    rows, columns = g.square().sum(1), g.T @ g
    left = (rows / rows.mean() + DAMPING) ** -0.25
    right = (columns / columns.diagonal().mean() + DAMPING * torch.eye(5).double()).inverse()
    kronecker = learnt([(9, 5)], [1e-30 * g.flatten()], small=0)
    torch.testing.assert_close(dense(kronecker), torch.kron(left.diag(), right.contiguous()))


def test_the_two_sided_form_whitens_both_sides():
    rows, columns = torch.tensor([1.0, 2, 4]).double(), torch.tensor([1.0, 3]).double()
    kronecker = Kronecker.identity(torch.zeros(6).double(), [(3, 2)])
    for _ in range(2000):
        kronecker = kronecker.observed((rows.outer(columns) * torch.randn(3, 2)).flatten(), 1e-3)
    spread = dense(kronecker).diagonal() * rows.outer(columns).flatten()
    assert spread.max() / spread.min() < 2


@pytest.mark.parametrize("shape", [(50_000, 32), (32, 50_000), (2, 3000), (1024, 1024)])
def test_memory_is_bounded(shape):
    size = math.prod(shape)
    (factors,) = Kronecker.identity(torch.zeros(size), [shape]).factors
    assert sum(t.numel() for t in vars(factors).values()) <= 2.01 * size + 2 * shape[0]


@pytest.mark.parametrize("rank", [1, 200])
def test_products_alone_give_the_inverse_root(rank):
    g = torch.randn(rank, 200)
    moment = g.T @ g
    damped = moment / moment.diagonal().mean() + 0.003 * torch.eye(200)
    expected = inverse_root(moment.double(), 0.003).float()
    assert (newton_schulz(damped, 0.003) - expected).norm() < 1e-2 * expected.norm()
