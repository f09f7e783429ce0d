"""Train small copies of transformers' and timm's architectures, from the libraries' own starts."""

from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from benchmarks.training import data, tuned_race
from benchmarks.training.task import Task, classifier, next_character

LANGUAGE_MODELS = (
    *("gpt2", "opt", "bloom", "falcon", "gpt_neox", "phi", "llama", "gemma2", "olmo2", "nanochat"),
    *("mixtral", "bert", "pegasus", "dory", "rwkv", "xlstm", "jamba", "recurrent_gemma"),
)
IMAGE_MODELS = (
    *("test_resnet", "test_nfnet", "test_efficientnet", "test_convnext", "test_mambaout"),
    *("test_vit", "mobilenetv3_small_050", "lcnet_035", "regnety_002", "mobilevit_xxs"),
    *("edgenext_xx_small", "efficientvit_m0"),
)
WIDTH, LAYERS, HEADS, CONTEXT = 64, 2, 4, 24
# Configurations have their own names for a setting. Each takes those that it knows.
SETTINGS = {
    "vocab_size": 128,
    "hidden_size n_embd d_model word_embed_proj_dim attention_hidden_size lru_width": WIDTH,
    "intermediate_size n_inner ffn_dim decoder_ffn_dim ffn_hidden_size": 3 * WIDTH,
    "num_hidden_layers n_layer decoder_layers": LAYERS,
    "num_attention_heads n_head num_heads decoder_attention_heads num_key_value_heads": HEADS,
    "head_dim": WIDTH // HEADS,
    "num_experts num_local_experts": 4,
    "max_position_embeddings n_positions": 64,
    "pad_token_id bos_token_id eos_token_id": 0,
    "is_decoder": True,
    "use_cache": False,
}


class _Logits(nn.Module):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, text: Tensor) -> Tensor:
        return self.model(input_ids=text).logits


def _language_model(root: str, name: str) -> Task:
    from transformers import AutoConfig, AutoModelForCausalLM

    known = AutoConfig.for_model(name).to_dict()
    settings = {k: value for names, value in SETTINGS.items() for k in names.split() if k in known}
    model = AutoModelForCausalLM.from_config(AutoConfig.for_model(name, **settings))
    task = next_character(_Logits(model).train(), data.characters(CONTEXT + 1), 12)
    # A lone decoder leaves its cross-attention unused, and Muon needs every gradient.
    task.loss_on(torch.arange(1)).backward()
    for p in model.parameters():
        p.requires_grad, p.grad = p.grad is not None, None
    return task


def _image_model(root: str, name: str) -> Task:
    import timm

    fixed_size = {"img_size": 32} if timm.get_pretrained_cfg(name).fixed_input_size else {}
    model = timm.create_model(name, num_classes=10, in_chans=1, **fixed_size)
    images, labels = data.digits(root)
    return classifier(model, (pad(images, [2] * 4), labels), 32, 2000)


TASKS: tuned_race.Tasks = {
    **{name: (partial(_language_model, name=name), 0.004) for name in LANGUAGE_MODELS},
    **{name: (partial(_image_model, name=name), 0.008) for name in IMAGE_MODELS},
}


def main(argv: list[str] | None = None) -> None:
    tuned_race.main(__doc__, TASKS, ("AdamW", "Muon", "Ours"), 6.0, argv)


if __name__ == "__main__":
    main()
