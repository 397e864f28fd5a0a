"""Time `svd` on float32 torch batches of mixed ranks beside batched `torch.linalg.svd`."""

import argparse

import torch
from harness import milliseconds, print_machine, print_table, race

import blarank_gpu as bg

CASES = [(256, 256, 128, 12), (32, 1024, 512, 24), (10_000, 3, 3, 3)]
THRESHOLD = 0.3


def low_rank_plus_noise(size: int, m: int, n: int, most: int) -> torch.Tensor:
    """Signal values between 1 and 10, ranks from 0 to ``most``, and noise of norm about 0.1."""
    left, right = (torch.linalg.qr(torch.randn(size, k, most))[0] for k in (m, n))
    ranks = torch.randint(most + 1, (size, 1))
    values = 10 ** torch.rand(size, most) * (torch.arange(most) < ranks)
    noise = torch.randn(size, m, n) * 0.1 / (m**0.5 + n**0.5)
    stack: torch.Tensor = (left * values[:, None, :]) @ right.mT + noise
    return stack


def measure(size: int, m: int, n: int, most: int, repeats: int) -> list[object]:
    A = low_rank_plus_noise(size, m, n, most)
    contenders = {
        "ours": lambda: bg.svd(A, THRESHOLD),
        "loop": lambda: [bg.svd(matrix, THRESHOLD) for matrix in A],
        "full": lambda: torch.linalg.svd(A, full_matrices=False),
    }
    timed = race(contenders, repeats)
    (ours, result), (full, reference) = timed["ours"], timed["full"]
    right = int((result.rank == (reference.S > THRESHOLD).sum(-1)).sum())
    return [
        f"{size}×({m}×{n})",
        f"0 to {most}",
        f"{right} of {size}",
        milliseconds(ours),
        milliseconds(timed["loop"][0]),
        milliseconds(full),
        f"{full / ours:.2f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    repeats = parser.parse_args().repeats
    torch.manual_seed(0)
    print_machine("torch")
    header = ["Batch", "Ranks", "Right ranks", "`svd`, ms", "One by one, ms"]
    header += ["`torch.linalg.svd`, ms", "Full ÷ ours"]
    print_table(header, (measure(*case, repeats) for case in CASES))


if __name__ == "__main__":
    main()
