"""Public data that may not be redistributed. docs/testing.md gives the sources."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray


def default_folder() -> Path:
    beside_checkout = Path(__file__).resolve().parents[2] / "shared" / "data"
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
