"""Small pictures that stand for an image of any size."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from bilatdask.chunked.block import Slices
from bilatdask.chunked.layout import Layout
from bilatdask.chunked.window import Reader

CROP_SIZE = 512
MAX_PAIRS = 4

# Where to look for a crop, as shares of the free room: down, across, and along any other axis.
_PLACES = (
    (0.5, 0.5, 0.5),
    (0.25, 0.25, 0.3),
    (0.25, 0.75, 0.7),
    (0.75, 0.25, 0.9),
    (0.75, 0.75, 0.1),
)
_STRIP_HEIGHT = 32  # A 1-D signal is drawn as a strip.

Item = TypeVar("Item")


@dataclass(frozen=True, eq=False)
class Crop:
    """A picture of shape (height, width) or (height, width, 3), in the data's units."""

    title: str
    pixels: np.ndarray
    caption: str = ""


@dataclass(frozen=True, eq=False)
class Pair:
    """Two pictures of one place, which `where` describes. NaN marks their holes."""

    name: str
    before: np.ndarray
    after: np.ndarray
    where: str = ""
    facts: Mapping[str, Any] = field(default_factory=dict)
    labels: tuple[str, str] = ("Before", "After")


def spread(items: Sequence[Item], count: int = MAX_PAIRS) -> list[Item]:
    """At most `count` items, evenly spaced from the first to the last."""
    places = np.linspace(0, len(items) - 1, min(count, len(items))).round()
    return [items[int(place)] for place in places]


def crop_box(layout: Layout, read: Reader, size: int = CROP_SIZE) -> Slices:
    """The most detailed of a few 2-D crops. It has every colour, and one entry of other axes."""
    shown, found = _shown_axes(layout), []
    for down, across, other in _PLACES:
        shares = dict(zip(shown, (down, across), strict=False))
        box = []
        for axis, length in enumerate(layout.shape):
            width = (
                length if axis == layout.channel_axis else min(size, length) if axis in shown else 1
            )
            start = int((length - width + 1) * shares.get(axis, other))
            box.append(slice(start, start + width))
        if tuple(box) not in found:
            found.append(tuple(box))
    if len(found) == 1:
        return found[0]
    return max(found, key=lambda box: _detail(picture(read(box), layout)))


def picture(values: Any, layout: Layout, *, nodata: float | None = None) -> np.ndarray:
    """The values of a `crop_box` as a grey or RGB float picture, with NaN at holes.

    `nodata` is by default the layout's. Of more than three colours, the first three are shown.
    """
    values, nodata = np.asarray(values), layout.frame.nodata if nodata is None else nodata
    kept = [*_shown_axes(layout), *([] if layout.channel_axis is None else [layout.channel_axis])]
    plane = np.moveaxis(values, kept, range(len(kept)))
    plane = plane[(..., *[0] * (values.ndim - len(kept)))]
    plane = plane[..., None] if layout.channel_axis is None else plane[..., : layout.frame.channels]
    holes = (~np.isfinite(plane) | (plane == nodata if nodata is not None else False)).any(axis=-1)
    pixels = np.zeros((*holes.shape, 1 if plane.shape[-1] == 1 else 3), np.result_type(plane, "f4"))
    pixels[..., : plane.shape[-1]] = plane[..., :3]
    pixels[holes] = np.nan
    if holes.ndim == 1:
        pixels = np.repeat(pixels[None], _STRIP_HEIGHT, axis=0)
    return pixels[..., 0] if pixels.shape[-1] == 1 else pixels


def describe_box(box: Slices, layout: Layout, dims: Sequence[str] | None = None) -> str:
    """Such as `z 40, y 0:512, x 256:768`; or `whole image`."""
    names = dims or [f"axis {axis}" for axis in range(len(box))]
    if all(part.stop - part.start == size for part, size in zip(box, layout.shape, strict=True)):
        return "whole image"
    return ", ".join(
        f"{name} {part.start}" + (f":{part.stop}" if part.stop - part.start > 1 else "")
        for axis, (name, part) in enumerate(zip(names, box, strict=True))
        if axis != layout.channel_axis
    )


def middle(pixels: np.ndarray, size: int) -> np.ndarray:
    """The centre of a picture, at most `size` pixels each way."""
    top, left = (max(length - size, 0) // 2 for length in pixels.shape[:2])
    return pixels[top : top + size, left : left + size]


def _shown_axes(layout: Layout) -> list[int]:
    """The two filtered axes that give the largest picture: the last two, unless one is short."""
    ranked = sorted(layout.axes, key=lambda axis: (min(layout.shape[axis], 64), axis))
    return sorted(ranked[-2:])


def _detail(pixels: np.ndarray) -> float:
    """The mean step between 8 x 8 cells, which noise hardly moves. Holes count as flat."""
    height, width = (min(8, size) for size in pixels.shape[:2])
    rows, columns = len(pixels) // height, pixels.shape[1] // width
    cells = pixels[: rows * height, : columns * width].reshape(rows, height, columns, width, -1)
    with np.errstate(all="ignore"):
        means = cells.mean(axis=(1, 3, 4), dtype=np.float64)
        return float(sum(np.nansum(np.abs(np.diff(means, axis=axis))) for axis in (0, 1)))
