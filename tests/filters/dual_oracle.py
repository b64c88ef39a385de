"""The dual-domain filter in float64, one patch at a time. Arrays are (channels, *axes)."""

from itertools import product

import numpy as np
from scipy.fft import dct


def _mirrored(image, widths):
    return np.pad(image, [(0, 0), *((width, width) for width in widths)], "reflect")


def shrunk(image, guide, patch, strides, c, variance=None, spectrum=None):
    """One round of shrinkage with the constants `c`, under noise of variance 1 by default."""
    axes, sizes = tuple(range(1, image.ndim)), np.array(patch)
    variance = np.ones(image[:1].shape) if variance is None else variance
    y, g, var = (_mirrored(array, sizes - 1) for array in (image, guide, variance))
    places = np.moveaxis(np.indices(patch), 0, -1)
    squares = (((places - (sizes - 1) / 2) / (sizes * c.width)) ** 2).sum(axis=-1)
    squares -= squares.min()
    window, taper = np.exp(-(squares**c.squareness) / 2), np.exp(-squares * c.taper / 2)
    frequency = np.linalg.norm(np.meshgrid(*map(np.fft.fftfreq, patch), indexing="ij"), axis=0)
    expected = ((frequency + 0.03) / 0.2) ** c.tilt * (1 if spectrum is None else spectrum)
    middle = (slice(None), *(slice(size // 2, size // 2 + 1) for size in patch))

    total, weight = c.trust * g, np.full(g.shape[1:], c.trust)
    starts = [
        [start + size - 1 for start in range(1 - size, length) if start % stride == 0]
        for size, length, stride in zip(patch, image.shape[1:], strides, strict=True)
    ]
    for corner in product(*starts):
        box = tuple(slice(start, start + size) for start, size in zip(corner, patch, strict=True))
        ys, gs, vs = y[:, *box], g[:, *box], var[:, *box]
        k = window * np.exp(-((gs - gs[middle]) ** 2).sum(axis=0) / (c.reach * vs[middle].item()))
        means = [(k * one).sum(axis=axes, keepdims=True) / k.sum() for one in (ys, gs)]
        of_y = np.fft.fftn(k * (ys - means[0]), axes=axes)
        of_g = np.fft.fftn(k * (gs - means[1]), axes=axes)
        power = np.abs(of_g + c.fresh * (of_y - of_g)) ** 2 / ((k * k * vs).sum() * expected)
        odds = c.linear * power + c.cubic * power**3
        kept = (of_y + c.reuse * (of_g - of_y)) * odds / (1 + odds)
        total[:, *box] += k * taper * (np.fft.ifftn(kept, axes=axes).real + k * means[0])
        weight[box] += k * k * taper
    inner = (slice(p - 1, p - 1 + n) for p, n in zip(patch, image.shape[1:], strict=True))
    return (total / weight)[:, *inner]


def smoothed(image, radius, reach, center_weight):
    """A bilateral filter in a ball whose rim is a chessboard, which compares crosses of pixels."""
    ndim = image.ndim - 1
    padded = _mirrored(image, (radius + 1,) * ndim)

    def moved(step):
        along = zip(step, image.shape[1:], strict=True)
        return padded[:, *(slice(radius + 1 + s, radius + 1 + s + n) for s, n in along)]

    steps = np.array(list(product(range(-radius, radius + 1), repeat=ndim)))
    cross = [step for step in steps if np.abs(step).sum() <= 1]
    total, weight = center_weight * image, center_weight
    for step in steps:
        if 0 < np.linalg.norm(step) <= radius + 0.3:
            squares = [((moved(step + arm) - moved(arm)) ** 2).sum(axis=0) for arm in cross]
            w = np.exp(-np.mean(squares, axis=0) / reach)
            w *= 1 if step @ step <= 5 else 2 * (step.sum() % 2 == 0)
            total, weight = total + w * moved(step), weight + w
    return total / weight


def dual_domain(image, sigma, rounds, *, patch, strides, radius):
    """All three rounds, under white noise. `strides` has one for each round of shrinkage."""
    ndim = image.ndim - 1
    turn = dct(np.eye(len(image)), norm="ortho", axis=0)
    y = np.tensordot(turn, image, 1) / sigma
    first = shrunk(y, y, (patch,) * ndim, (strides[0],) * ndim, rounds.first)
    second = smoothed(first, radius, rounds.reach, rounds.center_weight)
    third = shrunk(y, second, (patch // 2,) * ndim, (strides[1],) * ndim, rounds.last)
    return np.tensordot(turn.T, third + rounds.blend * (second - third), 1) * sigma
