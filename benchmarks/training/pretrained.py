"""Fine-tune published models against tuned AdamW, at equal time. Downloads about 900 MB."""

from collections.abc import Callable
from functools import partial

from torch import Tensor, nn
from torch.nn.functional import cross_entropy, interpolate

from benchmarks.training import data, tuned_race
from benchmarks.training.networks import LowRankAdapter
from benchmarks.training.task import Task

RANK = 8


def _on_digits(model: nn.Module, logits: Callable[[Tensor], Tensor], side: int, root: str) -> Task:
    def loss(images: Tensor, labels: Tensor) -> Tensor:
        images = interpolate(images, side, mode="bilinear").expand(-1, 3, -1, -1)
        return cross_entropy(logits(images), labels)

    return Task(model.train(), loss, data.digits(root), 32, 1000)


def _resnet(root: str, name: str) -> Task:
    from huggingface_hub import hf_hub_download
    from safetensors.torch import load_file
    from torchvision.models import get_model

    model = get_model(name)
    model.load_state_dict(load_file(hf_hub_download(f"timm/{name}.a1_in1k", "model.safetensors")))
    model.fc = nn.Linear(model.fc.in_features, 10)
    return _on_digits(model, model, 40, root)


def _mobilenet(root: str) -> Task:
    """With the new head that timm gives it, which is ten times as large as PyTorch's."""
    import timm

    model = timm.create_model("mobilenetv2_100.ra_in1k", pretrained=True, num_classes=10)
    return _on_digits(model, model, 40, root)


def _dinov2(root: str) -> Task:
    from transformers import AutoModel

    body, head = AutoModel.from_pretrained("facebook/dinov2-small"), nn.Linear(384, 10)
    return _on_digits(nn.ModuleList([body, head]), lambda x: head(body(x).pooler_output), 42, root)


def _t5(root: str) -> Task:
    """From twelve tokens, write their last four and the next four."""
    from transformers import AutoModelForSeq2SeqLM, AutoTokenizer

    name = "google-t5/t5-small"
    model = AutoModelForSeq2SeqLM.from_pretrained(name)

    def loss(text: Tensor) -> Tensor:
        return model(text[:, :12], labels=text[:, 8:].contiguous()).loss

    windows = data.reference_windows(AutoTokenizer.from_pretrained(name).encode, 16)
    return Task(model.train(), loss, (windows,), 8, 320)


def _minilm(root: str, adapters: bool) -> Task:
    """Tell from 16 tokens which of ten modules they belong to."""
    from transformers import AutoModel, AutoTokenizer

    name = "sentence-transformers/all-MiniLM-L6-v2"
    body, head = AutoModel.from_pretrained(name, add_pooling_layer=False), nn.Linear(384, 10)
    if adapters:
        for layer in body.requires_grad_(False).encoder.layer:
            attention = layer.attention.self
            attention.query = LowRankAdapter(attention.query, RANK)
            attention.value = LowRankAdapter(attention.value, RANK)

    def loss(tokens: Tensor, labels: Tensor) -> Tensor:
        return cross_entropy(head(body(tokens).last_hidden_state.mean(1)), labels)

    columns = data.module_windows(AutoTokenizer.from_pretrained(name).encode, 16)
    return Task(nn.ModuleList([body, head]).train(), loss, columns, 16, 750)


def _gpt2(root: str) -> Task:
    from transformers import AutoModelForCausalLM, AutoTokenizer

    name = "distilbert/distilgpt2"
    model = AutoModelForCausalLM.from_pretrained(name).requires_grad_(False)
    for block in model.transformer.h:
        transposed = block.attn.c_attn
        layer = nn.Linear(*transposed.weight.shape)
        layer.load_state_dict({"weight": transposed.weight.T, "bias": transposed.bias})
        block.attn.c_attn = LowRankAdapter(layer, RANK)
    windows = data.reference_windows(AutoTokenizer.from_pretrained(name).encode, 24)
    return Task(model.train(), lambda text: model(text, labels=text).loss, (windows,), 4, 100)


TASKS: tuned_race.Tasks = {
    "resnet18": (partial(_resnet, name="resnet18"), 0.004),
    "resnet50": (partial(_resnet, name="resnet50"), 0.008),
    "mobilenetv2": (_mobilenet, 0.002),
    "dinov2": (_dinov2, 0.00003),
    "t5": (_t5, 0.002),
    "minilm": (partial(_minilm, adapters=False), 0.0005),
    "minilm-adapters": (partial(_minilm, adapters=True), 0.008),
    "distilgpt2-adapters": (_gpt2, 0.008),
}


def main(argv: list[str] | None = None) -> None:
    tuned_race.main(__doc__, TASKS, ("AdamW", "Ours", "Diagonal"), 30.0, argv)


if __name__ == "__main__":
    main()
