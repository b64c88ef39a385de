"""Small noisy test images of shape (*axes, channels)."""

import numpy as np

import bilatdask as bd

MODES = ("mirror", "reflect", "nearest", "wrap", "constant", "ignore")


def scene(shape, channels=1, *, holes=0.0, sigma=8, whole=False, seed=0, dtype=np.float32):
    """A slanted edge on a wave, with noise. `whole` rounds it, so that windows hold ties."""
    rng = np.random.default_rng(seed)
    along = np.indices(shape).sum(axis=0)[..., None]
    clean = 90 + 70 * (along > sum(shape) / 2) + 25 * np.sin(along / 4 + np.arange(channels))
    image = clean + rng.normal(0, sigma, clean.shape)
    image = np.round(image / 5) * 5 if whole else image
    image[rng.random(shape) < holes] = np.nan
    return image.astype(dtype)


def run(image, method, **options):
    return bd.denoise(image, method, channel_axis=-1, **options)


def psnr(clean, image):
    return 10 * np.log10(255**2 / np.mean((np.asarray(image, float) - clean) ** 2))
