"""Clean pictures that need no download, for experiments that bring no images of their own."""

from importlib.resources import files

import numpy as np

from bilatdask.errors import InputError, suggest
from bilatdask.formats.source import ArraySource

# Files that scikit-image installs, and whose credits it gives. Its other pictures are fetched.
_INSTALLED = ("astronaut", "brick", "camera", "chelsea", "coffee", "coins", "grass", "moon", "text")
PICTURES = ("chirp", *_INSTALLED)


def chirp(size: int = 256) -> np.ndarray:
    """A quarter of a ring of waves on grey, which rise to 0.35 cycles a pixel at its inner rim."""
    rows, columns = np.ogrid[size:0:-1, size:0:-1]
    depth, width = size - np.hypot(rows, columns), 0.85 * size
    waves = np.where((depth >= 0) & (depth <= width), np.cos(np.pi * 0.35 * depth**2 / width), 0)
    return np.rint(127.5 * (1 + waves)).astype(np.uint8)


def picture_source(name: str) -> ArraySource:
    if name not in PICTURES:
        raise InputError(f"The picture {name!r} is unknown. {suggest(name, PICTURES)}")
    if name == "chirp":
        return ArraySource(chirp(), dims="yx")
    from PIL import Image

    with (files("skimage") / "data" / f"{name}.png").open("rb") as file:
        values = np.array(Image.open(file))
    return ArraySource(values, dims="yxs"[: values.ndim])
