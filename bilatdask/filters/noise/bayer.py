"""Telling whether a colour picture was interpolated from a sensor's Bayer mosaic.

Green is measured on one colour of a chessboard and interpolated on the other, so the two differ
in roughness (Gallagher and Chen, 2008). JPEG's blocks cannot feign that: each is symmetric, and
its mirror image swaps the chessboard's colours. Enlarging a picture or its colours can, but that
shows more strongly in alternate rows and columns.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np

from bilatdask.chunked.block import Block

_TILE, _CELL = 128, 8
_MOST_TILES = 16
_FEWEST_CELLS = 16
_SMOOTH = 0.1  # Below this, roughness may be only a JPEG decoder's rounding, which alternates.


def is_demosaiced(blocks: Sequence[Block], span: tuple[float, float]) -> bool:
    """Whether the cores of these blocks, whose values fill `span`, show the chessboard."""
    frame = blocks[0].frame
    if frame.channels != 3 or frame.ndim != 2:
        return False
    corners = [
        (block, corner)
        for block in blocks
        for corner in product(*(range(0, max(n - _TILE // 2, 1), _TILE) for n in block.shape))
    ]
    scores = []
    for index in np.unique(np.linspace(0, len(corners) - 1, _MOST_TILES).astype(int)):
        block, (y, x) = corners[index]
        tile = block.values[:, y : y + _TILE, x : x + _TILE].astype(float) / (span[1] - span[0])
        if block.holes is not None:
            tile[:, block.holes[block.core][y : y + _TILE, x : x + _TILE]] = np.nan
        if min(tile.shape[1:]) >= _CELL + 4:
            scores.append(
                [_evidence(plane) for plane in (tile[1], 2 * tile[1] - tile[0] - tile[2])]
            )
    if not scores:
        return False
    # By chance a score is 1 on average. Tiles are scored apart, as their chessboards may differ.
    needed = 1.5 + 14 / len(scores) + 5 / len(scores) ** 0.5
    return bool(np.minimum(scores, 50).mean(axis=0).max() > needed)


def _evidence(plane: np.ndarray) -> float:
    """The square of Student's t, over cells, for a chessboard pattern in the plane's roughness."""
    with np.errstate(all="ignore"):
        rough = np.abs(4 * plane[1:-1, 1:-1] - _cross(plane))
        own, others = 4 * rough[1:-1, 1:-1], _cross(rough)
        contrast = (own - others) / (own + others)
    contrast[own + others < _SMOOTH] = 0
    rows, columns = (size // _CELL for size in contrast.shape)
    cells = contrast[: rows * _CELL, : columns * _CELL].reshape(rows, _CELL, columns, _CELL)
    cells = cells.swapaxes(1, 2).reshape(-1, _CELL**2)
    cells = cells[np.isfinite(cells).all(axis=1)]
    if len(cells) < _FEWEST_CELLS:
        return 0.0
    y, x = 1 - 2 * (np.indices((_CELL, _CELL)).reshape(2, -1) % 2)
    board, *stripes = (cells @ pattern for pattern in (y * x, y, x))
    if abs(board.mean()) < np.abs(np.mean(stripes, axis=1)).min():
        return 0.0
    return float(len(board) * board.mean() ** 2 / (board.var() + 1e-12))


def _cross(plane: np.ndarray) -> np.ndarray:
    return plane[:-2, 1:-1] + plane[2:, 1:-1] + plane[1:-1, :-2] + plane[1:-1, 2:]
