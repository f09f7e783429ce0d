"""Networks that only the benchmarks use."""

import torch
from torch import Tensor, nn


class CharTransformer(nn.Module):
    """A two-layer causal language model over characters."""

    def __init__(self, vocabulary: int, context: int, width: int = 64) -> None:
        super().__init__()
        self.tokens = nn.Embedding(vocabulary, width)
        self.positions = nn.Embedding(context, width)
        self.blocks = nn.ModuleList(
            nn.TransformerEncoderLayer(width, 4, 4 * width, 0.0, batch_first=True, norm_first=True)
            for _ in range(2)
        )
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, vocabulary))

    def forward(self, text: Tensor) -> Tensor:
        mask = nn.Transformer.generate_square_subsequent_mask(text.shape[1], text.device)
        hidden = self.tokens(text) + self.positions.weight
        for block in self.blocks:
            hidden = block(hidden, mask, is_causal=True)
        return self.head(hidden)


class LastState(nn.Module):
    """An LSTM, with one number read from its last state."""

    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        self.lstm, self.head = nn.LSTM(inputs, width, batch_first=True), nn.Linear(width, 1)

    def forward(self, sequence: Tensor) -> Tensor:
        return self.head(self.lstm(sequence)[0][:, -1])


def _normalised_conv(inputs: int, outputs: int, stride: int = 1) -> list[nn.Module]:
    return [nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False), nn.BatchNorm2d(outputs)]


class _Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.body = nn.Sequential(
            *_normalised_conv(width, width), nn.ReLU(), *_normalised_conv(width, width)
        )

    def forward(self, hidden: Tensor) -> Tensor:
        return torch.relu(hidden + self.body(hidden))


def resnet() -> nn.Module:
    """Two residual blocks with batch normalisation, for 28 x 28 images."""
    return nn.Sequential(
        *_normalised_conv(1, 16, 2),
        nn.ReLU(),
        _Residual(16),
        *_normalised_conv(16, 32, 2),
        nn.ReLU(),
        _Residual(32),
        nn.AdaptiveAvgPool2d(1),
        nn.Flatten(),
        nn.Linear(32, 10),
    )
