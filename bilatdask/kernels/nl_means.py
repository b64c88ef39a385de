"""Non-local means, one search offset at a time.

For an offset, the patch distances of all pixels are one separable filter of squared differences.
A piece is treated as one long row, so the loops are the same for any number of axes, and what
they compute in its margins is dropped. w(p, q) = w(q, p), so half of the offsets serve.
"""

from collections.abc import Sequence
from functools import cache, partial
from math import log
from typing import Any

import numpy as np

from bilatdask.kernels import vector as v
from bilatdask.kernels import windows
from bilatdask.kernels.policy import inline, kernel

_CUT_OFF = 60  # Weights below 2 ** -60 are zero.
_PIECE_PIXELS = 2**15  # Five planes of it stay in a core's own cache.


def nl_means(
    padded: np.ndarray,
    radii: Sequence[int],
    patch: Sequence[np.ndarray],
    h: float,
    sigma_noise: float,
) -> np.ndarray:
    """Filter an array of shape (channels, *axes), padded by the search and the patch radii.

    `patch` has the weights of each axis, which sum to 1. Holes are NaN.
    """
    halo = [radius + len(line) // 2 for radius, line in zip(radii, patch, strict=True)]
    info, channels = np.finfo(padded.dtype), len(padded)
    least, most = float(info.tiny) ** 0.45, float(info.max) ** 0.45
    scale = -1 / (log(2) * channels * min(max(h, least), most) ** 2)
    expected = 2 * channels * min(sigma_noise, most) ** 2
    levels = np.array([expected, scale, -_CUT_OFF / scale], padded.dtype)
    steps = windows.offsets(radii)
    lines = np.zeros((len(patch), max(map(len, patch))), padded.dtype)
    for row, line in zip(lines, patch, strict=True):
        row[: len(line)] = line
    counts = np.array([len(line) for line in patch])
    piece = partial(_piece, halo, steps[len(steps) // 2 + 1 :], lines, counts, levels)
    return windows.in_pieces(piece, [padded], halo, _PIECE_PIXELS * 4 // padded.itemsize)


def _piece(
    halo: list[int],
    steps: np.ndarray,
    lines: np.ndarray,
    counts: np.ndarray,
    levels: np.ndarray,
    image: np.ndarray,
) -> np.ndarray:
    dtype, width, line = image.dtype, image.shape[-1], 64 // image.itemsize
    # Rows of whole cache lines keep most loads from straddling two.
    wide = windows.roomy((*image.shape[:-1], -(-width // line) * line), dtype)
    wide[..., :width], wide[..., width:] = image, 0
    shape, size = wide.shape[1:], wide[0].size
    strides, pitch = windows.strides(shape), (size + 2 * windows.SLACK) // 16 * 16
    planes = windows.roomy((5 + len(image), pitch), dtype)
    planes[4:] = 0
    holed = bool(np.isnan(wide[0].min()))
    first = int(strides @ halo)
    _nl_means_kernel(4 * v.lanes(dtype), len(image) == 1 and not holed)(
        wide.reshape(-1),
        (len(image), size, pitch, first),
        windows.taps(shape, steps),
        (lines, counts, strides),
        levels,
        holed,
        planes.reshape(-1),
    )
    # The sums start with the first pixel of the interior.
    sums = planes[4:, :size].reshape(-1, *shape)
    centers = windows.interior(image, halo)
    sums = sums[:, *map(slice, centers.shape[1:])]
    result = sums[1:] / (sums[0] + 1)
    result += centers
    return result


@inline
def _smooth(planes, at, line, count, step, zero):  # type: ignore[no-untyped-def]
    total = zero
    for tap in range(count):
        total = v.fma(v.load_like(planes, at + tap * step, zero), line[tap], total)
    return total


@cache
def _nl_means_kernel(n: int, usual: bool) -> Any:
    """`planes` holds two for distances, two for the share of holes in them, and the sums.

    `usual` compiles the choices away for grey data without holes.
    """

    @kernel
    def nl_means(image, layout, offsets, patch, levels, holed, planes):  # type: ignore[no-untyped-def]
        channels, size, pitch, first = layout
        if usual:
            channels, holed = 1, False
        lines, counts, strides = patch
        expected, scale, limit = levels[0], levels[1], levels[2]
        last, length = len(counts) - 1, size - 2 * first
        reach = 0
        for axis in range(len(counts)):
            reach += counts[axis] // 2 * strides[axis]
        zero = v.full_like(v.load(planes, 0, n), 0)

        for offset in offsets:
            start, span = first - offset - reach, length + offset + 2 * reach
            for x in range(0, span, n):
                squares = zero
                for channel in range(channels):
                    p = channel * size + start + x
                    d = v.load(image, p + offset, n) - v.load(image, p, n)
                    squares = v.fma(d, d, squares)
                if holed:
                    v.store(planes, 2 * pitch + x, v.where(squares == squares, zero, 1))
                    squares = v.where(squares == squares, squares, 0)
                v.store(planes, x, squares)

            here, there = 0, pitch
            for axis in range(len(counts)):
                line, count, step = lines[axis], counts[axis], strides[axis]
                span -= (count - 1) * step
                for x in range(0, span, n):
                    mean, missing = _smooth(planes, here + x, line, count, step, zero), zero
                    if holed:
                        missing = _smooth(planes, 2 * pitch + here + x, line, count, step, zero)
                        v.store(planes, 2 * pitch + there + x, missing)
                    if axis == last:
                        if holed:
                            mean = mean / v.maximum(1 - missing, 1e-6)
                        u = v.maximum(0, mean - expected)
                        mean = v.where(u < limit, v.exp2(u, scale), 0)
                    v.store(planes, there + x, mean)
                here, there = there, here

            for x in range(0, length, n):
                back, ahead = v.load(planes, here + x, n), v.load(planes, here + x + offset, n)
                for channel in range(channels):
                    p, at = channel * size + first + x, (5 + channel) * pitch + x
                    center = v.load(image, p, n)
                    before = v.load(image, p - offset, n) - center
                    after = v.load(image, p + offset, n) - center
                    if holed:
                        back = v.where(before == before, back, 0)
                        ahead = v.where(after == after, ahead, 0)
                        before = v.where(before == before, before, 0)
                        after = v.where(after == after, after, 0)
                    shift = v.fma(back, before, v.fma(ahead, after, v.load(planes, at, n)))
                    v.store(planes, at, shift)
                v.store(planes, 4 * pitch + x, v.load(planes, 4 * pitch + x, n) + (back + ahead))

    return nl_means
