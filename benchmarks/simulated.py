"""Noise as instruments make it, and volumes to put it on. Levels run from 0 to 255."""

import io

import numpy as np
from PIL import Image
from scipy import ndimage

_GAMMA = 2.2


def gaussian(clean, sigma, seed=0):
    """White noise, not clipped."""
    noise = np.random.default_rng(seed).standard_normal(clean.shape)
    return (clean + sigma * noise).astype(np.float32)


def correlated(clean, sigma, blur, seed=0):
    """Gaussian noise that was blurred, by one width or one for each axis."""
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(clean.shape), blur)
    return (clean + sigma * noise / noise.std()).astype(np.float32)


def as_bytes(image):
    return np.rint(image).clip(0, 255).astype(np.uint8)


def salt_and_pepper(image, each, seed=0):
    draw = np.random.default_rng([seed, 1]).random(image.shape)
    return np.where(draw < each, 0, np.where(draw > 1 - each, 255, image)).astype(image.dtype)


def random_impulses(image, share, seed=0):
    rng = np.random.default_rng([seed, 2])
    hit = rng.random(image.shape) < share
    return np.where(hit, rng.integers(0, 256, image.shape), image).astype(image.dtype)


def camera(clean, photons, *, read=2.0, demosaicing="differences", quality=None, seed=0):
    """An RGB picture through a Bayer sensor that collects `photons` at white.

    `read` is the read noise in electrons, `demosaicing` one of DEMOSAICING, `quality` a JPEG's.
    """
    rng = np.random.default_rng(seed)
    rows, columns = np.indices(clean.shape[:2]) % 2
    masks = np.stack([rows + columns == color for color in range(3)], axis=-1)
    light = ((clean / 255.0) ** _GAMMA * masks).sum(axis=-1)
    raw = (rng.poisson(light * photons) + rng.normal(0, read, light.shape)) / photons
    linear = np.stack(DEMOSAICING[demosaicing](raw, masks), axis=-1)
    picture = as_bytes(255 * linear.clip(0, 1) ** (1 / _GAMMA))
    return picture if quality is None else jpeg(picture, quality)


def _spread(values, masks, color):
    square, cross = np.outer([1, 2, 1], [1, 2, 1]), np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]])
    weights = (cross if color == 1 else square) / 4
    return ndimage.convolve(values * masks[..., color], weights, mode="mirror")


def _along(plane, weights, axis):
    return ndimage.convolve1d(plane, np.array(weights, float), axis, mode="mirror")


def _bilinear(raw, masks):
    return [_spread(raw, masks, color) for color in range(3)]


def _differences(raw, masks, green=None):
    """Red and blue are interpolated as differences from green."""
    green = _spread(raw, masks, 1) if green is None else green
    return green + _spread(raw - green, masks, 0), green, green + _spread(raw - green, masks, 2)


def _directional(raw, masks):
    """After Hamilton and Adams: green is interpolated along the smoother axis."""
    guesses = [_along(raw, [-1, 2, 2, 2, -1], axis) / 4 for axis in (0, 1)]
    steps = [
        np.abs(_along(raw, [1, 0, -1], axis)) + np.abs(_along(raw, [-1, 0, 2, 0, -1], axis))
        for axis in (0, 1)
    ]
    guess = np.where(ndimage.uniform_filter(steps[0] - steps[1], 3) < 0, *guesses)
    return _differences(raw, masks, np.where(masks[..., 1], raw, guess))


def _malvar(raw, masks):
    """Malvar, He and Cutler: bilinear, corrected by the curvature of the measured colour."""
    down, across = (_along(raw, [-1, 0, 2, 0, -1], axis) for axis in (0, 1))
    corners = 4 * raw - _along(_along(raw, [1, 0, 1], 0), [1, 0, 1], 1)
    in_row, in_column = (corners + across - down / 2) / 8, (corners + down - across / 2) / 8
    bend, none = down + across, np.zeros_like(raw)
    rows, columns = np.indices(raw.shape) % 2
    corrections = (
        (none, in_row, in_column, bend * 3 / 16),
        (bend / 8, none, none, bend / 8),
        (bend * 3 / 16, in_column, in_row, none),
    )
    pairs = zip(_bilinear(raw, masks), corrections, strict=True)
    return [plane + np.choose(2 * rows + columns, by_site) for plane, by_site in pairs]


DEMOSAICING = {
    "bilinear": _bilinear,
    "differences": _differences,
    "Malvar": _malvar,
    "directional": _directional,
}


def jpeg(picture, quality):
    stored = io.BytesIO()
    Image.fromarray(picture).save(stored, "JPEG", quality=quality)
    return np.asarray(Image.open(stored))


def volume(size, seed=0):
    """Shaded ellipsoids with a fine grain, crossed by bright filaments."""
    rng = np.random.default_rng(seed)
    places = np.indices((size,) * 3, np.float32)
    out = np.full((size,) * 3, 40.0)
    for _ in range(max(size**3 // 8000, 4)):
        axes = np.linalg.qr(rng.normal(size=(3, 3)))[0] / rng.uniform(3, 16, (3, 1))
        offsets = places - rng.uniform(0, size, (3, 1, 1, 1))
        depth = (np.tensordot(axes, offsets, 1) ** 2).sum(axis=0)
        out = np.where(depth < 1, rng.uniform(30, 170) + rng.uniform(-20, 20) * depth, out)

    def field(width):
        values = ndimage.gaussian_filter(rng.normal(size=out.shape), width)
        return values / values.std()

    filaments = 60 * np.exp(-10 * (field(5) ** 2 + field(5) ** 2))
    return (ndimage.gaussian_filter(out, 0.6) + filaments + 2 * field(1.5)).astype(np.float32)
