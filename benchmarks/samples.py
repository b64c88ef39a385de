"""Where the public sample images are, and a noisy picture of any size."""

import os
from pathlib import Path

import numpy as np

_BESIDE_CHECKOUT = Path(__file__).resolve().parents[2] / "shared" / "data"
FOLDER = Path(os.environ.get("BILATDASK_SAMPLES", _BESIDE_CHECKOUT))


def noisy_picture(size: int, *, color: bool = False, sigma: float = 15, seed: int = 0):
    """scikit-image's cameraman or astronaut, tiled to size x size, with noise: float32, 0..255."""
    from skimage import data

    tile = data.astronaut() if color else data.camera()
    repeats = (-(-size // tile.shape[0]),) * 2 + (1,) * color
    clean = np.tile(tile, repeats)[:size, :size].astype(np.float32)
    noise = np.random.default_rng(seed).standard_normal(clean.shape, dtype=np.float32)
    return np.clip(clean + np.float32(sigma) * noise, 0, 255)
