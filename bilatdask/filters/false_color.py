"""Removing the false colour and zippers that demosaicing leaves at edges.

They grow with the detail of the scene, so no fit to quiet patches sees them. The shares are
least-squares fits on scikit-image's pictures: four kinds of demosaicing, with and without JPEG.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from bilatdask.chunked.block import Block

HALO = (5, 5)

_EDGE = 0.08  # Colour follows steps in brightness that are larger than this share of the span.
_ZIPPER, _CHESSBOARD, _GREEN = 0.7, 0.42, 0.2
_PIECE = (96, 256)  # The many temporary arrays of a piece stay in cache.


def without_false_color(block: Block, span: tuple[float, float]) -> np.ndarray:
    """The core of an RGB block whose values fill `span`. Pixels near a hole stay as they are."""
    mode = "wrap" if block.frame.mode == "wrap" else "mirror"
    padded = replace(block, frame=replace(block.frame, mode=mode)).padded(HALO)
    out, (low, high) = _inner(padded, 5).copy(), span
    starts = (range(0, size, step) for size, step in zip(block.shape, _PIECE, strict=True))
    with np.errstate(all="ignore"):
        for y, x in product(*starts):
            piece = padded[:, y : y + _PIECE[0] + 10, x : x + _PIECE[1] + 10]
            change = _change(((piece - low) / (high - low)).astype(np.float32, copy=False))
            change[:, ~np.isfinite(change).all(axis=0)] = 0
            out[:, y : y + _PIECE[0], x : x + _PIECE[1]] += change.astype(out.dtype) * (high - low)
    return out


def _change(rgb: np.ndarray) -> np.ndarray:
    light = (rgb[0] + rgb[1] + rgb[2]) / 3
    # Colour becomes a local linear function of brightness, as in the guided filter.
    guide = _inner(light, 1)
    color = _inner(rgb[:2], 1) - guide
    mean, mean_color = _blur(guide), _blur(color)
    slope = (_blur(color * guide) - mean * mean_color) / (_blur(guide**2) - mean**2 + _EDGE**2)
    red, green = mean_color + slope * (_inner(guide, 4) - mean) - _inner(color, 4)
    chessboard = _bend(_bend(_inner(light, 4)).T).T
    zipper = _zipper(light[3:-3].T).T + _zipper(light[:, 3:-3])
    return np.stack([red, green, -red - green]) - (
        _ZIPPER * zipper + _CHESSBOARD * chessboard + _GREEN * green
    )


def _zipper(light: np.ndarray) -> np.ndarray:
    """What alternates from row to row, where there is little coarser detail to go with it."""
    once = _bend(light)
    twice = _bend(once)
    finest, coarser = _bend(twice), once[2:-2] - twice[1:-1]
    power, other = (_boxes(band**2, (4, 2)) for band in (finest, coarser))
    return _inner(finest, 2) * power / (power + 3 * other + np.float32(1e-8))


def _bend(plane: np.ndarray) -> np.ndarray:
    """A high-pass filter down the columns, which passes alternating rows whole."""
    return (2 * plane[1:-1] - plane[:-2] - plane[2:]) / 4


def _blur(planes: np.ndarray) -> np.ndarray:
    return _boxes(planes, (5, 3, 3))


def _boxes(planes: np.ndarray, sizes: tuple[int, ...]) -> np.ndarray:
    """The means over square boxes of these sizes in turn, wherever they fit."""
    for size in sizes:
        for _ in range(2):
            length = planes.shape[-1] - size + 1
            total = planes[..., :length] + planes[..., 1 : length + 1]
            for shift in range(2, size):
                total += planes[..., shift : shift + length]
            planes = total.swapaxes(-1, -2)
    return planes / int(np.prod(sizes)) ** 2


def _inner(planes: np.ndarray, margin: int) -> np.ndarray:
    return planes[..., margin:-margin, margin:-margin]
