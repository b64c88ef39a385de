"""Finding out whether a sample has impulses: pixels whose values say nothing about the image."""

from collections.abc import Sequence
from itertools import product
from math import prod

import numpy as np
from pydantic import BaseModel, ConfigDict

from bilatdask.chunked.block import Block
from bilatdask.filters.noise.fit_curve import rounded

_PIXELS = 2**17  # Examined, over all tiles and channels.
_BINS = 8
_RAREST_STUCK = 3e-4
_RAREST_RANDOM = 2e-3


class Impulses(BaseModel):
    """The impulses of an image, as shares of its pixels."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    span: tuple[float, float] = (0.0, 1.0)  # The least and greatest value.
    stuck: tuple[tuple[float, float], ...] = ()  # (value, share): salt, pepper, dead pixels.
    random: tuple[float, ...] = ()  # Those of any other value, in equal parts of the span.

    @property
    def share(self) -> float:
        return sum(share for _, share in self.stuck) + sum(self.random)

    def describe(self) -> str:
        parts = [f"{share:.2%} of pixels stuck at {value:g}" for value, share in self.stuck]
        if self.random:
            parts.append(f"{sum(self.random):.2%} of pixels replaced by random values")
        return ", ".join(parts) or "no impulses"


def fit_impulses(blocks: Sequence[Block]) -> Impulses:
    """The impulses in the cores of these blocks. Details that could be real do not count."""
    values, around = _neighbourhoods(blocks)
    if len(values) < 32 or values.min() == values.max():
        return Impulses()
    low, high = float(values.min()), float(values.max())
    if not np.isfinite(high - low):
        return Impulses()
    stuck = _stuck(values, around, high - low)
    free = ~np.isin(values, [value for value, _ in stuck])
    places, others = ((a[..., free] - low) / (high - low) for a in (values, around))
    random = _random(places, others) if len(np.unique(values)) >= 32 else ()
    kept = float(free.mean())
    return Impulses(span=(low, high), stuck=stuck, random=tuple(rounded(r * kept) for r in random))


def _neighbourhoods(blocks: Sequence[Block]) -> tuple[np.ndarray, np.ndarray]:
    """Some pixels, and the eight around each in its two longest axes: (n,) and (8, n)."""
    frame = blocks[0].frame
    shape = max((block.shape for block in blocks), key=prod)
    axes = [a + 1 for a in sorted(np.argsort(shape, kind="stable")[-2:]) if shape[a] >= 3]
    reach = 1 if len(axes) == 2 else 4
    steps = sorted(product(range(-reach, reach + 1), repeat=len(axes)), key=any)
    every = sum(block.values.size for block in blocks) // _PIXELS + 1
    found = []
    for block in blocks if axes else ():
        tile = block.padded((0,) * frame.ndim)
        tile = np.moveaxis(tile, axes, range(-len(axes), 0))
        sizes = tile.shape[-len(axes) :]
        if min(sizes) <= 2 * reach:
            continue
        views = []
        for step in steps:
            box = [slice(reach + s, n - reach + s) for s, n in zip(step, sizes, strict=True)]
            box[0] = slice(box[0].start, box[0].stop, every)
            views.append(tile[(slice(None),) * (tile.ndim - len(box)) + tuple(box)].reshape(-1))
        found.append(np.stack(views))
    pixels = np.concatenate(found, axis=1) if found else np.zeros((9, 0))
    pixels = pixels[:, np.isfinite(pixels).all(axis=0)].astype(float)
    return pixels[0], pixels[1:]


def _stuck(values: np.ndarray, around: np.ndarray, width: float) -> tuple[tuple[float, float], ...]:
    """Values that lone pixels take far more often than they take the values next to them."""
    lone = np.abs(around - values).min(axis=0) > 0.08 * width
    levels, counts = np.unique(values[lone], return_counts=True)
    distinct = np.unique(values)
    found = []
    for index in np.argsort(-counts, kind="stable")[:4]:
        level, count = levels[index], counts[index]
        if count < max(6, _RAREST_STUCK * len(values) / 2):
            continue
        window = 0.03 * width
        if len(distinct) > 2:
            window = max(window, 1.001 * np.partition(np.abs(distinct - level), 1)[1])
        rivals = counts[np.abs(levels - level) <= window].sum() - count
        beyond = min((values < level).mean(), (values > level).mean())
        outer = beyond == 0 or (beyond < 0.1 and len(distinct) >= 32)
        if not outer or count <= 8 * rivals:
            continue
        apart = (around != level).all(axis=0)
        hit, spread = values[apart] == level, np.ptp(around[:, apart], axis=0)
        # Impulses strike calm places as often as busy ones. Saturated specks keep to the busy.
        if hit[spread <= np.median(spread)].sum() > 0.1 * hit.sum():
            found.append((float(level), rounded(min(hit.mean(), 0.6))))
    # Lone dots of one colour, in a picture of two, are as likely a pattern.
    return () if len(distinct) == 2 and len(found) < 2 else tuple(sorted(found))


def _random(places: np.ndarray, around: np.ndarray) -> tuple[float, ...]:
    """Impulses are as common at any distance from their neighbours. Noise and detail thin out."""
    if len(places) < 256:
        return ()
    ranked = np.sort(around.T.astype(np.float32), axis=1).T
    spread = ranked[5] - ranked[2]
    typical = float(np.median(spread))
    calm = spread <= typical
    places, ranked = places[calm], ranked[:, calm]
    middle, margin = (ranked[3] + ranked[4]) / 2, 0.12 + 1.5 * typical + spread[calm]
    edges = np.linspace(0, 1, _BINS + 1)

    def beyond(distance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In each bin: the pixels so far from their neighbours, and the room there was for one."""
        # A pixel with two like neighbours is part of a line.
        under = np.minimum(middle - distance, ranked[1] - 0.1)
        over = np.maximum(middle + distance, ranked[6] + 0.1)
        hits = np.histogram(places[(places < under) | (places > over)], edges)[0]
        room = [
            (np.clip(under - edge, 0, 1 / _BINS) + np.clip(edge + 1 / _BINS - over, 0, 1 / _BINS))
            for edge in edges[:-1]
        ]
        return hits, np.sum(room, axis=1, dtype=float) * _BINS

    (hits, room), (far_hits, far_room) = beyond(margin), beyond(1.3 * margin + 0.1)
    if far_hits.sum() < 12:
        return ()
    near = (hits - far_hits).sum() / max((room - far_room).sum(), 1)
    far = far_hits.sum() / far_room.sum()
    if far * _BINS < _RAREST_RANDOM or far < 0.45 * near:
        return ()
    # A bin that had little room to show its share is taken to be like the others.
    prior = 0.01 * len(places)
    shares = (far_hits + prior * far) / (far_room + prior)
    return tuple(shares * min(1, 0.7 / shares.sum()))
