"""Block functions over data in memory, tile by tile."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bilatdask.chunked.block import Slices
from bilatdask.chunked.threads import thread_count, thread_map
from bilatdask.chunked.tiles import USUAL_SCRATCH, tile_shape
from bilatdask.chunked.window import Window, Writer, boxes


def apply_tiled(
    window: Window,
    writers: Sequence[Writer],
    halo: Sequence[int],
    threads: int | None = 1,
    scratch: float = USUAL_SCRATCH,
) -> np.ndarray:
    """The window's box, written in tiles, so that float copies stay small however large it is.

    `threads=None` uses the machine's cores. They keep the usual tiles, to have enough to share.
    """
    layout = window.layout
    out = np.empty(window.shape, layout.out_dtype)
    widths = layout.spread(halo)

    def apply(tile: Slices) -> None:
        box, held = [], []
        for part, outer, origin, width in zip(tile, window.box, window.origin, widths, strict=True):
            box.append(slice(outer.start + part.start, outer.start + part.stop))
            held.append(
                slice(max(box[-1].start - origin - width, 0), box[-1].stop - origin + width)
            )
        origins = tuple(o + part.start for o, part in zip(window.origin, held, strict=True))
        if layout.channel_axis is not None:
            held[layout.channel_axis] = slice(None)
        guide = None if window.guide is None else window.guide[*held]
        piece = replace(window, data=window.data[*held], origin=origins, box=(*box,), guide=guide)
        piece.write(writers, out[tile])

    threads = threads or thread_count()
    shape = tile_shape(layout, halo, out.shape, scratch if threads == 1 else USUAL_SCRATCH)
    for _ in thread_map(apply, boxes(out.shape, shape), threads):
        pass
    return out
