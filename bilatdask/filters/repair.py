"""Repairing the impulses of a block."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bilatdask.chunked.block import Block
from bilatdask.chunked.frame import Frame
from bilatdask.filters.noise.fit import fit_noise
from bilatdask.filters.noise.impulses import Impulses, fit_impulses
from bilatdask.filters.noise.local import local_mean
from bilatdask.filters.noise.model import NoiseModel

_ROUNDS = {0: 0, 1: 4, 2: 5, 3: 3}
_CROWD = 2  # The radius in which many pixels at a stuck value show that it is real there.


def _wide(frame: Frame) -> tuple[bool, ...]:
    """The axes that are long enough to predict along."""
    return tuple(size >= 3 for size in frame.shape)


def repair_halo(frame: Frame) -> tuple[int, ...]:
    # As kernels.impulse.reach, which cannot be imported without loading Numba.
    reach = _CROWD + 5 + 2 * _ROUNDS[sum(_wide(frame))]
    return tuple(reach * wide for wide in _wide(frame))


def repaired(block: Block, impulses: Impulses) -> np.ndarray:
    """The core with its impulses replaced. Every other pixel keeps its value."""
    frame, halo = block.frame, repair_halo(block.frame)
    if not impulses.share or not any(halo):
        return block.padded((0,) * frame.ndim)
    from bilatdask.kernels import impulse as kernel

    # Under the other modes, an impulse on the border would have itself for a neighbour.
    mode = "wrap" if frame.mode == "wrap" else "mirror"
    planes = replace(block, frame=replace(frame, mode=mode)).padded(halo)
    core = tuple(slice(width, width + size) for width, size in zip(halo, block.shape, strict=True))
    low, high = impulses.span
    out, rounds = planes[:, *core].copy(), _ROUNDS[sum(_wide(frame))]
    constants = kernel.AMONG_RANDOM if impulses.random else kernel.AMONG_STUCK
    for plane, target in zip(planes, out, strict=True):
        with np.errstate(over="ignore"):
            places = np.nan_to_num(((plane - low) / (high - low)).clip(-100, 100))
        odds, trust = _priors(plane, places, impulses, kernel.CERTAIN)
        predicted, chance = kernel.repair(places, odds, trust, _wide(frame), rounds, constants)
        share = ((chance[core] - 0.05) / 0.9).clip(0, 1)
        hit = share > 0
        mended = low + predicted[core][hit].clip(0, 1).astype(out.dtype) * (high - low)
        target[hit] = mended + (1 - share[hit]) * (target[hit] - mended)
    return out


def _priors(
    plane: np.ndarray, places: np.ndarray, impulses: Impulses, certain: float
) -> tuple[np.ndarray, np.ndarray]:
    """From values alone: the odds that each pixel is an impulse, and a guess that it is none."""
    odds, trust = np.zeros(plane.shape, np.float32), np.ones(plane.shape, np.float32)
    if impulses.random:
        densities = np.array(impulses.random) * len(impulses.random) / (1 - sum(impulses.random))
        bins = (places * len(densities)).astype(np.intp).clip(0, len(densities) - 1)
        odds, trust = densities.astype(np.float32)[bins], -trust
    count = (2 * _CROWD + 1) ** sum(size > 1 for size in plane.shape) - 1
    for value, share in impulses.stuck:
        stuck = plane == value
        others = local_mean(stuck[None].astype(np.float32), _CROWD, center=False)[0][stuck]
        # Saturated areas and black backgrounds hold such values too.
        chance_crowd = share + (4.5 * (count * share * (1 - share)) ** 0.5 + 1) / count
        real = others > min(chance_crowd, 0.9)
        odds[stuck], trust[stuck] = np.where(real, 1, certain), np.where(real, others, 0)
    holes = np.isnan(plane)
    odds[holes], trust[holes] = certain, 0
    return odds, trust


def survey(blocks: Sequence[Block]) -> tuple[Impulses, list[Block], NoiseModel]:
    """A sample's impulses, the sample without them, and the noise that is left in that."""
    impulses = fit_impulses(blocks)
    if not impulses.share:
        return impulses, list(blocks), fit_noise(blocks)
    mended = []
    for block in blocks:  # They have no halo, so each is repaired as an image of its own.
        alone = Block.whole(block.values, replace(block.frame, shape=block.shape, mode="mirror"))
        mended.append(alone.through(lambda one: repaired(one, impulses), (0,) * len(block.shape)))
    return impulses, mended, fit_noise(mended)
