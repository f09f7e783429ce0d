"""Train a deep autoencoder on MNIST. Plain SGD stays on a plateau near a loss of 52.7."""

import torch
from mnist_data import load_mnist
from mnist_training import arguments, plot, train
from models import autoencoder, reconstruction_error

args = arguments(__doc__, "mnist_autoencoder.png")
(images, _), test = load_mnist(args.data, args.device, download=not args.offline)
model = autoencoder().to(args.device)

history = train(args, model, lambda idx: reconstruction_error(model, images[idx]), len(images))

with torch.no_grad():
    print(f"test loss {reconstruction_error(model, test.images):.4f}")
    shown = test.images[:10]
    rows = [torch.cat(list(batch.reshape(-1, 28, 28)), 1) for batch in (shown, model(shown))]
plot(args, history, torch.cat(rows))
