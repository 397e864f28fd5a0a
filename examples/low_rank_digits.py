"""Train a small network on scikit-learn's digits, and drive it to low rank by proximal steps."""

import argparse

import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import nn

from blarank_gpu.torch import prox_nuclear_

LEARNING_RATE, NUCLEAR_WEIGHT, BATCHES = 0.15, 0.01, 42


def train(epochs: int) -> tuple[list[float], list[list[int | None]]]:
    """Return the test accuracy and the ranks of the hidden layers after each epoch."""
    pixels, digits = load_digits(return_X_y=True)
    split = train_test_split(pixels.astype("float32") / 16, digits, random_state=0, stratify=digits)
    train_pixels, test_pixels, train_digits, test_digits = map(torch.from_numpy, split)
    first, second = nn.Linear(64, 128), nn.Linear(128, 128)
    model = nn.Sequential(first, nn.ReLU(), second, nn.ReLU(), nn.Linear(128, 10))
    optimizer = torch.optim.SGD(model.parameters(), lr=LEARNING_RATE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)

    accuracies, history = [], []
    for epoch in range(1, epochs + 1):
        tau = float(schedule.get_last_lr()[0]) * NUCLEAR_WEIGHT
        for batch in torch.randperm(len(train_digits)).tensor_split(BATCHES):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(train_pixels[batch]), train_digits[batch]).backward()
            optimizer.step()
            ranks = prox_nuclear_([first.weight, second.weight], tau)
        schedule.step()
        with torch.no_grad():
            accuracy = (model(test_pixels).argmax(1) == test_digits).float().mean().item()
        print(f"epoch {epoch}: test accuracy {accuracy:.3f}, ranks {ranks}")
        accuracies.append(accuracy)
        history.append(ranks)
    return accuracies, history


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=40)
    parser.add_argument("--output", default="low_rank_digits.png")
    arguments = parser.parse_args()
    torch.manual_seed(0)
    accuracies, ranks = train(arguments.epochs)

    figure = Figure(figsize=(8, 3), layout="constrained")
    left, right = figure.subplots(1, 2)
    epochs = range(1, arguments.epochs + 1)
    left.plot(epochs, accuracies)
    left.set(xlabel="Epoch", ylabel="Test accuracy", ylim=(0, 1))
    right.plot(epochs, ranks, label=["128×64 layer", "128×128 layer"])
    right.set(xlabel="Epoch", ylabel="Rank", ylim=(0, None))
    right.legend()
    figure.savefig(arguments.output)
    print(f"Wrote {arguments.output}")


if __name__ == "__main__":
    main()
