"""Fitting a noise model to a sample of tiles.

Noise is measured where there is least else: on the quietest patches. They are chosen by some
of their DCT coefficients and measured on others, so that being chosen does not make their
noise look small.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from bilatdask.chunked.block import Block
from bilatdask.chunked.frame import Frame
from bilatdask.chunked.passes import Pass
from bilatdask.filters.noise.bayer import is_demosaiced
from bilatdask.filters.noise.curve import Curve
from bilatdask.filters.noise.fit_curve import Bins, fit_curve, rounded
from bilatdask.filters.noise.model import NoiseModel
from bilatdask.filters.noise.patches import Patches, take_patches
from bilatdask.filters.noise.spectrum import COARSE, FINE, MIDDLE, Quiet, texture_in_fine

_PIXELS = 2**20
_TILE_PIXELS = {1: 2**12, 2: 2**14, 3: 2**15}
_MOST_BANDS = 64  # For which a basis is fitted and stored.
_MOST_BLOCKS = 1024
_LEAST_GRAIN = 0.2  # Of the noise's deviation. Even noise blurred by 2 pixels has more.
_ROUNDING = 0.5  # Of a step between levels: a little more than rounding twice leaves.
_NEARLY_WHITE = 0.65  # So little correlation is more likely texture under white noise.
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
    model = _fit_levels(blocks)
    if model.sigma and is_demosaiced(blocks, model.span):
        return NoiseModel(**{**dict(model), "demosaiced": True})
    return model


def _fit_levels(blocks: Sequence[Block]) -> NoiseModel:
    frame = blocks[0].frame
    none = NoiseModel.white(0.0, frame.channels)
    patches = take_patches([block.padded((0,) * frame.ndim) for block in blocks])
    if patches is None:
        return none
    # Noise of any kind shows in the middle frequencies, so they come first.
    rough = NoiseModel(curves=_curves(patches, frame, white=False))
    if not rough.sigma:
        return none
    details, basis = _components(patches, rough)
    quiet = Quiet.of(patches, np.square(details, out=details))
    ends = np.diff(np.quantile(patches.means, (0.01, 0.99), axis=1), axis=0)[0]
    contrast = float(np.median(ends * np.diff(patches.spans)[:, 0] / rough.sigmas()))
    if (spectra := quiet.correlated(contrast)) is not None:
        model = _with_spectra(rough.curves, basis, patches, spectra)
        # The slopes and soft edges of a drawing are alike all over it, as such noise is.
        real = _ROUNDING * patches.quanta.min() < model.sigma < patches.grain() / _LEAST_GRAIN
        if real and not patches.drawn and model.whiteness() < _NEARLY_WHITE:
            return model
    white = quiet.white()
    if not white.any():
        return none
    curves = _curves(patches, frame, white=True)
    if white.max() < 1.5 * white.min():
        return NoiseModel(curves=curves, basis=basis)
    # The channels share noise, as those of a grey picture saved in colour do.
    sigma = NoiseModel(curves=curves).sigma / rough.sigma
    return _with_spectra(curves, basis, patches, white[:, None] / (sigma**2 or 1))


def _with_spectra(
    curves: tuple[Curve, ...], basis: Any, patches: Patches, spectra: np.ndarray
) -> NoiseModel:
    """The model, scaled so that each curve's sigma is the deviation of a pixel."""
    total = float(spectra.mean())
    scaled = (c.scaled(rounded(c.sigma * total**0.5)) for c in curves)
    rows = np.maximum(spectra / total, 1e-3)
    stored = (row[:1] if row.min() == row.max() else row for row in rows)
    return NoiseModel(
        curves=tuple(scaled),
        basis=basis,
        patch=patches.shape,
        spectra=tuple(tuple(float(f"{value:.3g}") for value in row) for row in stored),
    )


def _components(patches: Patches, model: NoiseModel) -> tuple[np.ndarray, Any]:
    """The details with even noise and turned into components, and the basis if it was fitted."""
    low, width = patches.spans[:, :1], np.diff(patches.spans)
    variances = model.relative_variances(low + patches.means * width)
    scales = width / model.sigmas()[:, None] / np.sqrt(variances)
    details = patches.details * np.minimum(scales, 1e12).astype(np.float32)[..., None]
    if len(details) == 1:
        return details, None
    rotation, basis = model.rotation(), None
    # Brightness and two colour differences suit RGB. Other bands are related in their own ways.
    if len(details) != 3 and len(details) <= _MOST_BANDS:
        coarse = details[..., patches.fineness() < MIDDLE].reshape(len(details), -1).astype(float)
        rotation = np.linalg.eigh(coarse @ coarse.T)[1].T[::-1]
        rotation *= np.where(rotation.sum(axis=1, keepdims=True) < 0, -1, 1)
        rotation = rotation.round(7)
        basis = tuple(map(tuple, rotation.tolist()))
    return np.tensordot(rotation.astype(np.float32), details, 1), basis


def _curves(patches: Patches, frame: Frame, *, white: bool) -> tuple[Curve, ...]:
    curves = []
    toned = frame.channels == 3 and not white  # Correlated noise in colour is mostly a camera's.
    for channel, (low, high) in enumerate(patches.spans.tolist()):
        bins = _bins(patches, channel, white)
        piled = patches.piled[channel]
        curve = fit_curve(bins, (low, high), piled, toned=toned) if bins else Curve()
        # What storing a noise-free image leaves is no noise.
        precision = float(np.finfo(frame.dtype).eps) if frame.dtype.kind == "f" else 0
        least = max(precision * max(-low, high) / 2, 1e-6 * (high - low))
        if high - low > 16 * patches.quanta[channel]:  # Else the levels may be photon counts.
            least = max(least, _ROUNDING * patches.quanta[channel])
        curves.append(curve if curve.sigma > least else Curve())
    return tuple(curves)


def _bins(patches: Patches, channel: int, white: bool) -> Bins | None:
    """The variance on the quietest patches of each brightness, in the fine or the middle bands."""
    means, power = patches.means[channel], patches.details[channel] ** 2
    fineness = patches.fineness()
    if white:
        band, below = fineness >= FINE, (fineness >= MIDDLE) & (fineness < FINE)
        busy = power @ (fineness < MIDDLE).astype(np.float32)
    else:
        band, below = (
            (fineness >= COARSE) & (fineness < FINE),
            (fineness > 1.5) & (fineness < COARSE),
        )
        busy = power @ (~band).astype(np.float32)
    independent = len(means) / patches.overlap
    count = int(np.clip(independent // 60, 1, 14))
    cuts = list(np.arange(1, count) / count)
    if count > 3:  # The few brightest patches say most about a slope.
        cuts += [1 - part / count for part in (0.4, 0.12) if part / count * independent > 25]
    order = np.argsort(means, kind="stable")
    rows = []
    for members in np.split(order, [int(cut * len(order)) for cut in cuts]):
        kept = min(max(int(_QUIET * len(members)), int(8 * patches.overlap)), len(members))
        quiet = members[np.argsort(busy[members], kind="stable")[:kept]]
        pooled = power[quiet].mean(axis=0, dtype=float)
        error = np.sqrt(2 * np.sqrt(patches.overlap) / (kept * band.sum()) + 0.04**2)
        levels = (_without_peaks(pooled[band]), _without_peaks(pooled[below]))
        rows.append((means[quiet].mean(), *levels, error, len(members)))
    level, variance, coarser, error, share = np.array(
        [r for r in rows if r[1] > 1e-16] or np.zeros((0, 5))
    ).T
    if share.sum() < len(means) / 2:
        return None
    # The coarser band shows which bins had no patch without texture. They count for less.
    if white:
        texture = texture_in_fine(variance, coarser, 2 * error) / variance
    else:
        ratios = coarser / variance
        texture = 0.3 * np.maximum(ratios - 1.3 * np.quantile(ratios, 0.15), 0)
    texture = np.minimum(texture, 0.75)
    return Bins(level, variance * (1 - texture), error + texture, share / share.sum())


def _without_peaks(power: np.ndarray) -> float:
    """The mean, but for the few frequencies that a regular pattern raises in every patch."""
    return float(power[power <= 3 * np.median(power)].mean())
