"""Draw the pictures of methods.md: `python docs/method_pictures.py`."""

from pathlib import Path

import numpy as np
from PIL import Image
from skimage import data

import bilatdask as bd
from bilatdask.filters.registry import METHODS

FOLDER = Path(__file__).parent / "images" / "methods"

# The input that shows a method best, and its parameters. Any other gets Gaussian noise.
SHOWN_ON = {
    "impulse-bilateral": ("mixed", {}),
    "enhanced-bilateral": ("mixed", {}),
    "adaptive-bilateral": ("uneven", {}),
    "fast-bilateral": ("clean", {"sigma_spatial": 16, "sigma_range": 25}),
    "median": ("salt-pepper", {}),
    "min": ("salt", {}),
    "max": ("pepper", {}),
    "midpoint": ("uniform", {}),
    "alpha-trimmed": ("mixed", {}),
    "outlier": ("salt-pepper", {"threshold": 40}),
    "contrast-outlier": ("salt-pepper", {}),
}


def inputs():
    clean = data.camera()[70:230, 170:330].astype(np.float32)
    rng = np.random.default_rng(0)
    normal, draw = rng.standard_normal(clean.shape), rng.random(clean.shape)

    def specks(image, pepper, salt):
        return np.where(draw < pepper, 0, np.where(draw > 1 - salt, 255, image))

    pictures = {
        "clean": clean,
        "gaussian": clean + 18 * normal,
        "uneven": clean + np.linspace(1, 30, clean.shape[1]) * normal,
        "uniform": clean + 60 * (draw - 0.5),
        "salt": specks(clean, 0, 0.04),
        "pepper": specks(clean, 0.04, 0),
        "salt-pepper": specks(clean, 0.025, 0.025),
        "mixed": specks(clean + 10 * normal, 0.04, 0.04),
    }
    return {name: np.rint(one).clip(0, 255).astype(np.uint8) for name, one in pictures.items()}


def main():
    FOLDER.mkdir(parents=True, exist_ok=True)
    pictures = inputs()
    for name, picture in pictures.items():
        Image.fromarray(picture).save(FOLDER / f"input-{name}.png", optimize=True)
    for method in METHODS:
        name, parameters = SHOWN_ON.get(method, ("gaussian", {}))
        result = bd.denoise(pictures[name], method, **parameters)
        Image.fromarray(result).save(FOLDER / f"{method}.png", optimize=True)


if __name__ == "__main__":
    main()
