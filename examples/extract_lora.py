"""Turn the difference between a model and its fine-tune into a LoRA adapter that `peft` loads.

Each linear layer gets its own rank, from --rtol or --energy, and at most --rank. Layers of equal
shape run as one batch. Modules that only the fine-tune has, such as a new head, are stored whole.
"""

import argparse
import json
import re
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

import blarank_gpu as bg

# A checkpoint does not say which of its matrices are look-up tables, so go by the usual names.
EMBEDDINGS = r"embed|\b(wte|wpe|shared|relative_attention_bias)\b"
BATCH_ENTRIES = 2**26
PEFT_PREFIX = "base_model.model."


@dataclass(frozen=True)
class Layer:
    """The change of a weight is about B A."""

    B: Tensor
    A: Tensor
    energy: float
    error_bound: float


class Checkpoints:
    """Two files, read one tensor at a time. Names are those of the fine-tune."""

    def __init__(self, base: Path, tuned: Path) -> None:
        files = (path / "model.safetensors" if path.is_dir() else path for path in (base, tuned))
        self._base, self.tuned = (safe_open(file, "pt") for file in files)
        self.shapes, before = _shapes(self.tuned), _shapes(self._base)
        # Adding a head often puts the model's name in front of its other parameters.
        short = {name.partition(".")[2]: name for name in before}
        self._in_base = {}
        for name, shape in self.shapes.items():
            for twin in (name, name.partition(".")[2], short.get(name)):
                if before.get(twin) == shape:
                    self._in_base.setdefault(name, twin)

    def is_new(self, name: str) -> bool:
        return name not in self._in_base

    def change(self, name: str) -> Tensor:
        after, before = self.tuned.get_tensor(name), self._base.get_tensor(self._in_base[name])
        return after.float() - before.float()


def _shapes(file: Any) -> dict[str, tuple[int, ...]]:
    return {name: tuple(file.get_slice(name).get_shape()) for name in sorted(file.keys())}


def batches(checkpoints: Checkpoints, names: list[str]) -> Iterator[tuple[list[str], Tensor]]:
    by_shape = defaultdict(list)
    for name in names:
        by_shape[checkpoints.shapes[name]].append(name)
    for (m, n), alike in by_shape.items():
        size = max(1, BATCH_ENTRIES // (m * n))
        for group in (alike[start : start + size] for start in range(0, len(alike), size)):
            yield group, torch.stack([checkpoints.change(name) for name in group])


def factor(changes: Tensor, **rules: Any) -> Iterator[Layer]:
    result = bg.svd(changes, rng=0, **rules)
    roots = result.S.sqrt()
    B, A = result.U * roots[:, None, :], roots[:, :, None] * result.Vh
    for i, rank in enumerate(result.rank.tolist()):
        yield Layer(
            B[i, :, :rank], A[i, :rank], *map(float, (result.energy[i], result.error_bound[i]))
        )


def write_adapter(
    folder: Path, layers: dict[str, Layer], whole: dict[str, Tensor], fan_in_fan_out: bool
) -> None:
    ranks, tensors = {}, dict(whole)
    for name, layer in layers.items():
        if len(layer.A):
            module = name.removesuffix(".weight")
            B, A = (layer.A.T, layer.B.T) if fan_in_fan_out else (layer.B, layer.A)
            tensors |= {f"{module}.lora_A.weight": A, f"{module}.lora_B.weight": B}
            ranks[module] = len(A)
    config = {
        "peft_type": "LORA",
        "target_modules": list(ranks),
        # peft multiplies B A by alpha/rank, which is then 1.
        **dict.fromkeys(("r", "lora_alpha"), max(ranks.values())),
        **dict.fromkeys(("rank_pattern", "alpha_pattern"), ranks),
        "fan_in_fan_out": fan_in_fan_out,
        "modules_to_save": sorted({name.rpartition(".")[0] for name in whole}) or None,
    }
    folder.mkdir(parents=True, exist_ok=True)
    named = {PEFT_PREFIX + name: x.contiguous().clone() for name, x in tensors.items()}
    save_file(named, folder / "adapter_model.safetensors", {"format": "pt"})
    (folder / "adapter_config.json").write_text(json.dumps(config, indent=2))


def print_table(layers: dict[str, Layer]) -> None:
    width = max(map(len, layers))
    print(f"{'layer':{width}}  {'shape':>11}  rank  energy  error bound")
    for name, layer in sorted(layers.items()):
        shape = f"{len(layer.B)}x{layer.A.shape[1]}"
        print(
            f"{name:{width}}  {shape:>11}  {len(layer.A):4}  {layer.energy:6.1%}"
            f"  {layer.error_bound:11.3g}"
        )


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("base", type=Path, help="a .safetensors file, or a folder with model.safetensors")
    add("tuned", type=Path, help="another")
    add("-o", "--output", type=Path, default=Path("adapter"), help="a folder (default: adapter)")
    add(
        "--rtol",
        type=float,
        help="keep values above this share of a layer's largest (default: 0.3)",
    )
    add("--energy", type=float, help="keep this share of a layer's change")
    add("--rank", type=int, default=32, help="the cap (default: 32)")
    add("--skip", default=EMBEDDINGS, metavar="REGEX", help="leave out these (default: embeddings)")
    add("--fan-in-fan-out", action="store_true", help="weights are inputs × outputs, as in GPT-2")
    add("--compare", action="store_true", help="also time a full SVD of each layer")
    add("--device", default="cpu")
    return parser


def extract(arguments: argparse.Namespace) -> None:
    checkpoints = Checkpoints(arguments.base, arguments.tuned)
    shared = [name for name in checkpoints.shapes if not checkpoints.is_new(name)]
    linear = [
        name
        for name in shared
        if name.endswith(".weight")
        and len(checkpoints.shapes[name]) == 2
        and not (arguments.skip and re.search(arguments.skip, name))
    ]
    rtol = 0.3 if arguments.energy is None and arguments.rtol is None else arguments.rtol
    rules = {"rtol": rtol, "energy": arguments.energy, "rank": arguments.rank}
    layers, ours, full = {}, 0.0, 0.0
    for names, changes in batches(checkpoints, linear):
        start = time.perf_counter()
        layers |= zip(names, factor(changes, device=arguments.device, **rules), strict=True)
        ours += time.perf_counter() - start
        if arguments.compare:
            start = time.perf_counter()
            for change in changes:
                torch.linalg.svd(change.to(arguments.device), full_matrices=False).S.cpu()
            full += time.perf_counter() - start
    if not any(len(layer.A) for layer in layers.values()):
        raise ValueError("the files share no linear layer with a change that the rules keep")

    new = filter(checkpoints.is_new, checkpoints.shapes)
    whole = {name: checkpoints.tuned.get_tensor(name) for name in new}
    whole = {name: x for name, x in whole.items() if x.is_floating_point()}
    is_gpt2 = any(name.endswith(".attn.c_attn.weight") for name in linear)
    write_adapter(arguments.output, layers, whole, arguments.fan_in_fan_out or is_gpt2)
    print_table(layers)
    print(f"Wrote {arguments.output}, with {len(whole)} new tensors stored whole.")
    if others := sum(bool(checkpoints.change(x).any()) for x in shared if x not in layers):
        print(f"It leaves out the changes of {others} other tensors: biases, norms or embeddings.")
    print(f"Decomposing took {ours:.2f} s" + f", and full SVDs {full:.2f} s" * arguments.compare)


def main() -> None:
    parser = make_parser()
    try:
        extract(parser.parse_args())
    except (OSError, SafetensorError, ValueError, RuntimeError, re.error) as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
