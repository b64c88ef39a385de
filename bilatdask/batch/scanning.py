"""One walk over images of any size, for the jobs that keep no record: noise and compare."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from math import prod
from tempfile import TemporaryDirectory
from typing import Any

from bilatdask.batch.clusters.pool import Pool
from bilatdask.batch.progress import Progress
from bilatdask.batch.regions import Shape, choose_region
from bilatdask.chunked.layout import Layout
from bilatdask.chunked.threads import Mapper, thread_count
from bilatdask.formats import ArraySource, Source
from bilatdask.formats.output import default_chunks

_SMALL_BYTES = 2**26  # Up to here an image is read whole, and is one task of a folder's.
_REGION_BYTES = 2**27


def is_small(source: Source) -> bool:
    return source.info.nbytes <= _SMALL_BYTES


@contextmanager
def walkable(sources: Sequence[Source], pool: Pool) -> Iterator[tuple[list[Source], Pool]]:
    """The sources in a form that can be read box by box, and the pool that can read them.

    Small ones are loaded, and those that only decode from the start are copied to a temporary
    folder. Other machines can see neither, so this one's threads then do the work.
    """
    if all(source.piecewise and not is_small(source) for source in sources):
        yield list(sources), pool
        return
    with TemporaryDirectory(prefix="bilatdask-") as folder:
        ready = [
            ArraySource(source.read(), source.info.replace(chunks=None))
            if is_small(source)
            else source.stage(folder)
            for source in sources
        ]
        yield ready, Pool(thread_count()) if pool.distributed else pool


def region_of(
    sources: Sequence[Source], layout: Layout, halo: Sequence[int], unit: Shape | None = None
) -> Shape:
    """The box of one task: a multiple of `unit`, which by default suits the stored chunks."""
    shape, itemsize = layout.shape, max(source.info.dtype.itemsize for source in sources)

    def fits(region: Sequence[int]) -> bool:
        return prod(region) * itemsize <= _REGION_BYTES

    stored = [tuple(map(min, s.info.chunks, shape)) for s in sources if s.info.chunks]
    wishes = [tuple(map(max, zip(*stored, strict=True))), *stored] if stored else []
    unit = unit or next(filter(fits, wishes), default_chunks(sources[0].info))
    unit = tuple(n if axis == layout.channel_axis else unit[axis] for axis, n in enumerate(shape))
    return choose_region(layout, halo, unit, max(stored, key=prod, default=None), fits)


def with_progress(pool: Pool, progress: Progress, name: str, total: int) -> Mapper:
    """The pool's map over boxes, shown as a stage of so many values."""

    def mapper(function: Callable[[Any], Any], boxes: Iterable[Any]) -> Iterator[Any]:
        with progress.stage(name, total, "pixels") as advance:
            for size, result in pool.map(partial(_sized, function), boxes):
                advance(size)
                yield result

    return mapper


def _sized(function: Callable[[Any], Any], box: Any) -> tuple[int, Any]:
    return prod(part.stop - part.start for part in box), function(box)
