from statistics import geometric_mean

import pytest
import torch
from torch import nn

from benchmarks.training.networks import SineNetwork
from examples.models import mlp
from tests.helpers import fit
from torch_nc import KroneckerCubic
from torch_nc.steps import first_weights
from torch_nc.steps.first_weights import correlation_score

INITIALISERS = [
    nn.init.normal_,
    nn.init.uniform_,
    nn.init.orthogonal_,
    nn.init.eye_,
    nn.init.zeros_,
    nn.init.ones_,
    lambda w: nn.init.sparse_(w, 0.8),
    lambda w: w.normal_().mul_(torch.logspace(-2, 2, w.shape[1])),
]


@pytest.mark.parametrize("initialise", INITIALISERS)
@pytest.mark.parametrize("shape", [(8, 8), (64, 64), (300, 20), (16, 500)])
def test_no_initialiser_looks_trained(initialise, shape):
    torch.manual_seed(0)
    assert correlation_score(initialise(torch.empty(shape))[None]) < 4


def test_a_few_learnt_directions_do():
    torch.manual_seed(0)
    weights = torch.randn(1, 64, 64) + 0.35 * torch.randn(64, 4) @ torch.randn(4, 64)
    assert correlation_score(weights) > 4


def first_gains(weights):
    optimizer = KroneckerCubic([w.requires_grad_() for w in weights])
    for w in weights:
        w.grad = torch.randn_like(w)
    optimizer.step()
    return [optimizer.state[w]["least_gain"].item() for w in weights]


def test_a_trained_matrix_starts_gently_among_new_ones_of_any_shape():
    torch.manual_seed(0)
    trained = torch.randn(64, 4) @ torch.randn(4, 32) / 20
    new = [torch.randn(shape) / 10 for shape in [(64, 32), (64, 32), (16, 16), (2, 16), (16,)]]
    assert first_gains([new[0], trained, *new[1:]]) == [1, 1 / 16, 1, 1, 1, 1]


@pytest.mark.parametrize(
    ("shape", "gain"), [((32, 72), 1 / 64), ((32, 8, 9), 1 / 64), ((32, 8, 3, 3), 1 / 16)]
)
def test_convolutions_of_images_do_not_count_as_depth(shape, gain):
    torch.manual_seed(0)
    body = (torch.randn(79, 32, 4) @ torch.randn(4, 72) / 20).view(79, *shape)
    assert set(first_gains([*map(torch.clone, body), torch.randn(10, 32) / 10])) == {gain}


def test_among_thousands_of_new_matrices_none_does_so_by_chance():
    torch.manual_seed(0)
    weights = torch.randn(4000, 8, 8) / 10
    assert correlation_score(weights).max() > 4
    assert set(first_gains([w.clone() for w in weights])) == {1}


def test_a_new_classifier_keeps_the_use_of_trained_word_vectors(monkeypatch):
    def loss():
        torch.manual_seed(0)
        meanings = torch.randn(2000, 4)
        vectors = meanings @ torch.randn(4, 24) / 6 + torch.randn(2000, 24) / 10
        words = torch.randint(2000, (6000, 2))
        labels = (meanings[words, 0].sum(1) + torch.randn(6000) / 2 > 0).long()
        table = nn.Embedding.from_pretrained(vectors, freeze=False)
        model = nn.Sequential(table, nn.Flatten(), mlp([48, 16, 16, 2], nn.ReLU))
        fit(model, nn.functional.cross_entropy, words, labels, torch.randint(4000, (100, 64)))
        return nn.functional.cross_entropy(model(words[4000:]), labels[4000:]).item()

    gentle = loss()
    monkeypatch.setattr(first_weights, "SURE_SCORE", torch.inf)
    assert gentle < 0.8 * loss()


@pytest.mark.parametrize(
    ("norms", "gain", "expected"),
    [
        pytest.param([0.1, 1.0, 0.2], 1.0, 0.025, id="by half the bias's lead"),
        pytest.param([1e-4, 1.0, 1e-4], 1.0, 0.06, id="at most to a usual layer's"),
        pytest.param([1e-4, 1.0, 0.6], 1.0, 0.01, id="not if a hidden bias matters"),
        pytest.param([100.0, 1.0, 1e-4], 1.0, 0.01, id="not if the matrix does"),
        pytest.param([1e-4, 1.0, 1e-4], 1 / 16, 0.01, id="not if it is trained"),
        pytest.param([0.0, 0.0, 0.0], 1.0, 0.01, id="not without a gradient"),
    ],
)
def test_the_scale_of_a_small_start_is_raised(norms, gain, expected):
    least, is_vector = torch.tensor([0.01, 0.05, 0.05]), torch.tensor([False, True, True])
    found = first_weights.small_start_size(
        least, torch.full((3,), gain), torch.tensor(norms), is_vector, torch.full((3,), 100.0)
    )
    assert found.tolist() == pytest.approx([expected, 0.05, 0.05])


@pytest.mark.parametrize(
    ("sensitivities", "expected"),
    [
        pytest.param([0.01, 1.0, 3.0, 2.0], 0.05, id="to a twentieth of the second matrix"),
        pytest.param([0.01, 1.0, 3.0, 0.4], 0.02, id="or of the first vector"),
        pytest.param([1e-4, 1.0, 3.0, 2.0], 0.06, id="at most to a usual layer's"),
        pytest.param([0.01, 0.1, 300.0, 200.0], 0.01, id="not for one layer of high frequency"),
        pytest.param([0.0, 1.0, 3.0, 2.0], 0.01, id="not before it has a gradient"),
    ],
)
def test_the_scale_of_a_faint_matrix_is_raised(sensitivities, expected):
    least, is_vector = torch.tensor([0.01, 0.1, 0.1, 0.05]), torch.arange(4) == 3
    found = first_weights.small_start_size(
        least,
        torch.ones(4),
        torch.tensor(sensitivities) / least,
        is_vector,
        torch.full((4,), 100.0),
    )
    assert found.tolist() == pytest.approx([expected, 0.1, 0.1, 0.05])


def test_a_muted_network_learns_sooner(monkeypatch):
    def error(seed):
        torch.manual_seed(seed)
        x, model = torch.randn(4000, 6), mlp([6, *[32] * 5, 2], nn.GELU)
        angles = 0.6 * x.cumsum(1)
        y = torch.stack([angles.cos().sum(1), angles.sin().sum(1)], 1)
        for p in model.parameters():
            nn.init.normal_(p, std=0.002 * (p.ndim > 1))
        fit(model, nn.MSELoss(), x, y, torch.randint(len(x), (150, 128)))
        return (model(x) - y).square().mean().item()

    raised = geometric_mean(map(error, range(10)))
    monkeypatch.setattr(first_weights, "MUTED_SHARE", 0.0)
    assert raised < 0.7 * geometric_mean(map(error, range(10)))


@pytest.mark.parametrize("widths", [[2, 64, 64, 1], [3, 32, 32, 32, 32, 1]])
def test_a_sine_network_keeps_its_small_scale_when_only_biases_can_fit_the_target(widths):
    torch.manual_seed(0)
    model = SineNetwork(widths)
    for p in model.parameters():
        if p.ndim == 1:
            nn.init.zeros_(p)
    starts = {p: p.square().mean().sqrt().item() for p in model.parameters() if p.ndim > 1}
    opt = KroneckerCubic(model.parameters())
    (model(2 * torch.rand(8192, widths[0]) - 1) - 100).square().mean().backward()
    opt.step()
    assert [opt.state[p]["least_size"].item() for p in starts] == pytest.approx([*starts.values()])
