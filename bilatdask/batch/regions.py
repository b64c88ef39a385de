"""Regions: boxes of whole output chunks, each read, filtered, written and recorded as one."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from math import ceil, prod

from bilatdask.chunked.block import Slices
from bilatdask.chunked.layout import Layout

Shape = tuple[int, ...]

# A region doubles while one of these holds: it is no larger than the bytes, the image keeps so many
# regions, and its waste is above the factor. Small regions keep memory low and lose little at a
# kill; waste is the only reason for large ones.
_GROWTH = ((2**21, 64, 0.0), (2**24, 16, 5.0), (2**29, 1, 12.0))
_STRIP = 6


@dataclass(frozen=True)
class Grid:
    """The regions of an image, numbered in C order."""

    shape: Shape
    region: Shape

    @property
    def counts(self) -> Shape:
        return tuple(-(-size // step) for size, step in zip(self.shape, self.region, strict=True))

    def __len__(self) -> int:
        return prod(self.counts)

    def box(self, index: int) -> Slices:
        box = []
        for size, step in zip(self.shape[::-1], self.region[::-1], strict=True):
            index, place = divmod(index, -(-size // step))
            box.append(slice(place * step, min((place + 1) * step, size)))
        return tuple(box[::-1])

    def share(self, part: tuple[int, int] | None) -> range:
        """The regions of part I of N: neighbours, so that they share decoded chunks."""
        number, count = part or (1, 1)
        return range(len(self) * (number - 1) // count, len(self) * number // count)

    def walk(self, share: range, axes: Sequence[int]) -> Iterator[int]:
        """A share's regions, in an order that comes back to a chunk while its rims are still kept.

        That is C order, but for a volume, whose rims are large: each layer goes in narrow strips.
        """
        if len(axes) < 3 or not share:
            yield from share
            return
        _, middle, last = sorted(axes)
        layer, row, step = (prod(self.counts[axis:]) for axis in (middle, last, last + 1))
        for corner in range(share.start - share.start % layer, share.stop, layer):
            for strip in range(0, row, _STRIP * step):
                for start in range(corner, corner + layer, row):
                    stop = min(start + min(strip + _STRIP * step, row), share.stop)
                    yield from range(max(start + strip, share.start), stop)


def choose_region(
    layout: Layout,
    halo: Sequence[int],
    unit: Shape,
    stored: Shape | None,
    fits: Callable[[Shape], bool],
) -> Shape:
    """A multiple of `unit` that wastes little on its halo and on decoding `stored` chunks.

    It does not depend on the workers, unless their memory is short.
    """
    region = unit
    while True:
        doubled = [
            (*region[:axis], min(2 * region[axis], size), *region[axis + 1 :])
            for axis, size in reversed(list(enumerate(layout.shape)))
            if region[axis] < size
        ]
        if not doubled:
            return region
        larger = min(doubled, key=lambda shape: waste(layout, halo, shape, stored))
        before, after = (waste(layout, halo, shape, stored) for shape in (region, larger))
        size = prod(larger) * layout.frame.dtype.itemsize
        count = prod(Grid(layout.shape, larger).counts)
        worth = any(
            size <= most and count >= fewest and (not bad or before > max(bad, 1.1 * after))
            for most, fewest, bad in _GROWTH
        )
        if not (worth and fits(larger)):
            return region
        region = larger


def waste(layout: Layout, halo: Sequence[int], region: Shape, stored: Shape | None) -> float:
    """About how many values are decoded and filtered for each one that is written."""
    factor = 1.0
    chunks = stored or (1,) * len(region)
    for axis, (size, extent, width, chunk) in enumerate(
        zip(layout.shape, region, layout.spread(halo), chunks, strict=True)
    ):
        if extent % chunk:
            decoded = max(extent, chunk) + (2 * min(extent, chunk) if width else 0)
        elif axis == max(layout.axes) and width < chunk:
            decoded = extent  # The next region uses what this one decodes beyond its end.
        elif 0 < 2 * width < chunk:
            decoded = extent + chunk  # The rims of the chunks behind it are kept.
        else:
            decoded = extent + 2 * ceil(width / chunk) * chunk
        factor *= min(decoded, size) / extent * min(extent + 2 * width, size) / extent
    return factor
