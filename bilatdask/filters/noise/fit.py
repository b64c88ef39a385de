"""Fitting a noise model to a sample of tiles.

Noise is measured where there is least else: on the quietest patches. They are chosen by one half
of their DCT coefficients and measured on the other, so that being chosen does not make their
noise look small.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from bilatdask.chunked.block import Block
from bilatdask.chunked.frame import Frame
from bilatdask.chunked.passes import Pass
from bilatdask.filters.noise.curve import Curve
from bilatdask.filters.noise.fit_curve import Bins, fit_curve
from bilatdask.filters.noise.model import NoiseModel
from bilatdask.filters.noise.patches import Patches, take_patches

_PIXELS = 2**20
_TILE_PIXELS = {1: 2**12, 2: 2**14, 3: 2**15}
_MOST_BLOCKS = 1024
_QUIET = 0.1  # The share of patches that count as the quietest.


def sample_pass(frame: Frame, settle: Callable[[Any, list[Block]], Any]) -> Pass:
    """A pass over the sample that noise is fitted to. One sample for all keeps fits repeatable."""
    pixels = max(_PIXELS * 4 // max(frame.channels, 4), 2**15)
    tile = _TILE_PIXELS[frame.ndim]
    thinned = partial(_thinned, settle)
    return Pass.sampled(thinned, (0,) * frame.ndim, pixels=pixels, tile_pixels=tile)


def _thinned(settle: Callable[[Any, list[Block]], Any], state: Any, blocks: list[Block]) -> Any:
    """A long series of tiny planes would otherwise cost more in calls than in pixels."""
    return settle(state, blocks[:: len(blocks) // _MOST_BLOCKS + 1])


def model_pass(frame: Frame, settle: Callable[[Any, NoiseModel], Any]) -> Pass:
    """A pass that hands `settle(filter, model)` the image's noise model."""
    return sample_pass(frame, partial(_settle, settle))


def _settle(settle: Callable[[Any, NoiseModel], Any], state: Any, blocks: list[Block]) -> Any:
    return settle(state, fit_noise(blocks))


def fit_noise(blocks: Sequence[Block]) -> NoiseModel:
    """The model of the noise in the cores of these blocks, impulses apart."""
    frame = blocks[0].frame
    patches = take_patches([block.padded((0,) * frame.ndim) for block in blocks])
    if patches is None:
        return NoiseModel.white(0.0, frame.channels)
    frequencies = patches.frequencies()
    fineness = (frequencies + 0.06).prod(axis=0)
    fine = fineness >= np.quantile(fineness, 0.6)
    curves = tuple(_curve(patches, c, fine, frame) for c in range(frame.channels))
    return NoiseModel(curves=curves)


def _curve(patches: Patches, channel: int, band: np.ndarray, frame: Frame) -> Curve:
    bins = _bins(patches, channel, band)
    low, high = map(float, patches.spans[channel])
    if bins is None:
        return Curve()
    curve = fit_curve(bins, (low, high), patches.piled[channel])
    return curve if curve.sigma > _rounding(frame, low, high) else Curve()


def _rounding(frame: Frame, low: float, high: float) -> float:
    """The deviation that storing a noise-free image leaves."""
    if frame.dtype.kind != "f":
        return 0.36
    return max(float(np.finfo(frame.dtype).eps) * max(-low, high) / 2, 1e-6 * (high - low))


def _bins(patches: Patches, channel: int, band: np.ndarray) -> Bins | None:
    """The variance in a band of frequencies, on the quietest patches of each brightness."""
    means, power = patches.means[channel], patches.details[channel] ** 2
    independent = len(means) / patches.overlap
    count = int(np.clip(independent // 60, 1, 14))
    cuts = list(np.arange(1, count) / count)
    if count > 3:  # The few brightest patches say most about a slope.
        cuts += [1 - part / count for part in (0.4, 0.12) if part / count * independent > 25]
    order = np.argsort(means, kind="stable")
    halves = patches.halves()
    business = [power @ half.astype(np.float32) for half in halves]
    rows = []
    for members in np.split(order, [int(cut * len(order)) for cut in cuts]):
        kept = min(max(int(_QUIET * len(members)), int(8 * patches.overlap)), len(members))
        levels, variances = [], []
        for busy, other in zip(business, halves[::-1], strict=True):
            quiet = members[np.argsort(busy[members], kind="stable")[:kept]]
            levels.append(means[quiet].mean())
            variances.append(power[quiet][:, band & other].mean(axis=0, dtype=float))
        pooled = np.concatenate(variances)
        # A regular pattern raises a few frequencies in every patch.
        variance = pooled[pooled <= 3 * np.median(pooled)].mean()
        error = np.sqrt(2 * np.sqrt(patches.overlap) / (kept * len(pooled)) + 0.04**2)
        rows.append((np.mean(levels), variance, error, len(members) / len(means)))
    table = np.array(rows)
    table = table[table[:, 1] > 1e-16]
    if table[:, 3].sum() < 0.5:
        return None
    table[:, 3] /= table[:, 3].sum()
    return Bins(*table.T)
