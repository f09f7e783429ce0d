import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_nc
from tests.helpers import Regression, flat

lightning = pytest.importorskip("lightning")
skorch = pytest.importorskip("skorch")
accelerate = pytest.importorskip("accelerate")

pytestmark = pytest.mark.filterwarnings("ignore")
METHODS = pytest.mark.parametrize(
    "method", [torch_nc.KroneckerCubic, torch_nc.NewtonCG, torch_nc.ScaledBFGS]
)


def data(problem):
    return TensorDataset(problem.x, problem.y[:, None])


def by_hand(method, epochs):
    problem = Regression(dtype=torch.float32)
    opt = method(problem.params())
    for _ in range(epochs):
        for x, y in DataLoader(data(problem), 25):
            opt.step(lambda x=x, y=y: nn.functional.mse_loss(problem.model(x), y))
    return problem.weights()


class Automatic(lightning.LightningModule):
    def __init__(self, method, sampler=None):
        super().__init__()
        problem = Regression(dtype=torch.float32)
        self.net, self.data, self.method, self.sampler = (
            problem.model,
            data(problem),
            method,
            sampler,
        )
        self.validations = 0

    def training_step(self, batch, index):
        return nn.functional.mse_loss(self.net(batch[0]), batch[1])

    def configure_optimizers(self):
        return self.method(self.parameters(), sampler=self.sampler)


class Manual(Automatic):
    def __init__(self, method):
        super().__init__(method)
        self.automatic_optimization = False

    def training_step(self, batch, index):
        def closure():
            self.optimizers().zero_grad()
            loss = Automatic.training_step(self, batch, index)
            self.manual_backward(loss)
            return loss

        self.optimizers().step(closure=closure)


class Growing(Automatic):
    def training_step(self, batch, index):
        return (self.net(batch[0]) - batch[1]).square().mean()

    def validation_step(self, batch, index):
        self.validations += 1


def trainer(epochs, **options):
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_model_summary"], False)
    return lightning.Trainer(max_epochs=epochs, accelerator="cpu", **quiet, **options)


@METHODS
@pytest.mark.parametrize("kind", [Automatic, Manual])
def test_lightning_resumes_to_the_weights_of_a_hand_loop(method, kind, tmp_path):
    module, first = kind(method), trainer(2)
    first.fit(module, DataLoader(module.data, 25))
    first.save_checkpoint(tmp_path / "half.ckpt")
    module = kind(method)
    trainer(4).fit(module, DataLoader(module.data, 25), ckpt_path=tmp_path / "half.ckpt")
    assert torch.equal(flat(module.parameters()), by_hand(method, 4))


@pytest.mark.parametrize("option", ["accumulate_grad_batches", "gradient_clip_val"])
def test_lightning_options_that_cannot_work_are_refused_by_name(option):
    module = Automatic(torch_nc.NewtonCG)
    start = flat(module.parameters())
    with pytest.raises(ValueError, match=option):
        trainer(1, **{option: 2}).fit(module, DataLoader(module.data, 25))
    assert torch.equal(flat(module.parameters()), start)


def test_lightning_ends_epochs_and_validates_while_the_batch_grows():
    sampler = torch_nc.AdaptiveSampler(100, batch_size=4)
    module, runner = Growing(torch_nc.NewtonCG, sampler), trainer(4, num_sanity_val_steps=0)
    runner.fit(module, DataLoader(module.data, batch_sampler=sampler), DataLoader(module.data, 100))
    assert module.validations == runner.current_epoch == 4
    assert sampler.batch_size > 16
    assert runner.global_step < 50


@METHODS
def test_skorch(method):
    problem = Regression(dtype=torch.float32)
    net = skorch.NeuralNetRegressor(
        problem.model, optimizer=method, lr=1.0, max_epochs=3, batch_size=25, train_split=None
    )
    net.fit(problem.x.numpy(), problem.y[:, None].numpy())
    assert torch.equal(problem.weights(), by_hand(method, 3))


def accelerated(method, **options):
    problem, accelerator = (
        Regression(dtype=torch.float32),
        accelerate.Accelerator(cpu=True, **options),
    )
    parts = problem.model, method(problem.params()), DataLoader(data(problem), 25)
    try:
        model, opt, loader = accelerator.prepare(*parts)
        for x, y in [*loader] * 3:

            def closure(x=x, y=y):
                loss = nn.functional.mse_loss(model(x), y)
                accelerator.backward(loss)
                return loss

            with accelerator.accumulate(model):
                opt.step(closure)
    finally:
        accelerate.state.GradientState._reset_state()
    return problem.weights()


@METHODS
def test_accelerate(method):
    assert torch.equal(accelerated(method), by_hand(method, 3))


def test_accelerate_accumulation_is_refused_by_name():
    with pytest.raises(ValueError, match="gradient_accumulation_steps"):
        accelerated(torch_nc.NewtonCG, gradient_accumulation_steps=2)
