"""Classify MNIST digits with a small convolutional network."""

import torch
from mnist_data import load_mnist
from mnist_training import arguments, plot, train
from models import cnn
from torch.nn.functional import cross_entropy

args = arguments(__doc__, "mnist_cnn.png")
(images, labels), test = load_mnist(args.data, args.device, download=not args.offline)
model = cnn().to(args.device)

history = train(
    args, model, lambda idx: cross_entropy(model(images[idx]), labels[idx]), len(images)
)

with torch.no_grad():
    scores = torch.cat([model(chunk) for chunk in test.images.split(500)])
print(f"test loss {cross_entropy(scores, test.labels):.4f}")
print(f"test accuracy {(scores.argmax(1) == test.labels).float().mean():.2%}")
plot(args, history)
