"""Public data that may not be redistributed. docs/testing.md gives the sources."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray


def default_folder() -> Path:
    beside_checkout = Path(__file__).resolve().parents[3] / "shared" / "data"
    return Path(os.environ.get("BLARANK_TEST_DATA", beside_checkout))


def mandrill(folder: Path) -> NDArray[np.uint8]:
    """The three channels, stacked to 1536×512."""
    from PIL import Image

    with Image.open(folder / "images" / "mandrill.tiff") as image:
        return np.vstack(list(np.moveaxis(np.asarray(image), 2, 0)))


def cranfield_texts(folder: Path, name: str) -> list[str]:
    text = (folder / "text" / "cranfield" / name).read_text()
    records = re.split(r"^\.I .*\n", text, flags=re.MULTILINE)[1:]
    return [record.partition(".W\n")[2] for record in records]


def cranfield(folder: Path) -> Any:
    """Sparse counts of 7185 terms in 1400 documents."""
    from sklearn.feature_extraction.text import CountVectorizer

    documents = cranfield_texts(folder, "cran.all.1400")
    return CountVectorizer(stop_words="english").fit_transform(documents).T


def bootstrap(folder: Path, frames: int = 300) -> NDArray[np.uint8]:
    """Grey video frames of 120×160 as columns."""
    clip: NDArray[np.uint8] = np.load(folder / "video" / "bootstrap_gray.npy")
    return clip[:frames].reshape(frames, -1).T


def mri_patches(folder: Path) -> NDArray[np.complex64]:
    """Every third patch of 8×8 pixels in a series of 20 frames: 1715 matrices of 64×20."""
    series = np.load(folder / "mri" / "dce.npy")
    windows = np.lib.stride_tricks.sliding_window_view(series, (8, 8), (0, 1))[::3, ::3]
    return np.ascontiguousarray(windows.reshape(-1, series.shape[2], 64).mT)


def transformer_weights() -> NDArray[np.float32]:
    """The six 1536×384 feed-forward weights of all-MiniLM-L6-v2, downloaded on first use."""
    from huggingface_hub import hf_hub_download
    from safetensors.numpy import load_file

    tensors = load_file(
        hf_hub_download("sentence-transformers/all-MiniLM-L6-v2", "model.safetensors")
    )
    return np.stack([tensors[f"encoder.layer.{i}.intermediate.dense.weight"] for i in range(6)])
