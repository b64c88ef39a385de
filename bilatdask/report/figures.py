"""Pictures side by side with titles and captions, and the style of every figure."""

import io
import os
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from bilatdask.report.crops import Crop, Pair
from bilatdask.report.display import Levels, display_levels, residual_of, to_bytes
from bilatdask.report.table import printable
from bilatdask.report.targets import put_file
from bilatdask.report.wording import heading, shown

INK, MUTED = "#1c2530", "#5b6875"

_DPI = 100
_PANEL = 512  # Smaller pictures are enlarged by a whole factor, up to this.
_GAP, _LINE, _LETTER = 16, 19, 8.2  # In pixels.
_STYLE = {
    "text.parse_math": False,  # A $ in a file's name is a dollar sign.
    "font.size": 9,
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": "#b8c2cc",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.formatter.useoffset": False,
    "grid.color": "#e8ecf0",
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "legend.frameon": False,
    "legend.fontsize": 8,
}


@contextmanager
def styled() -> Iterator[None]:
    """Draw in our style, whatever the user's settings. No window or pyplot is involved."""
    import matplotlib.style

    with matplotlib.style.context(_STYLE, after_reset=True), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def encoded(figure: Any, format: str = "png") -> bytes:
    """A figure as a file. Call it within `styled`."""
    file = io.BytesIO()
    figure.savefig(file, format=format)
    return file.getvalue()


def panels(
    crops: Sequence[Crop], levels: Sequence[Levels], *, columns: int = 4, format: str = "png"
) -> bytes:
    """Captioned pictures in a grid, each with its levels. No pixel is resampled."""
    from matplotlib.figure import Figure

    height, width = (max(crop.pixels.shape[axis] for crop in crops) for axis in (0, 1))
    zoom = max(_PANEL // max(height, width), 1)
    height, width = height * zoom, max(width * zoom, 240)
    titles, captions = (
        [textwrap.wrap(printable(text), int(width / _LETTER), max_lines=4) for text in texts]
        for texts in ([crop.title for crop in crops], [crop.caption for crop in crops])
    )
    above, below = (_LINE * max(map(len, texts)) + 6 for texts in (titles, captions))
    columns = min(columns, len(crops))
    cell = width + _GAP, above + height + below + _GAP
    size = columns * cell[0] + _GAP, -(-len(crops) // columns) * cell[1] + _GAP
    with styled():
        figure = Figure((size[0] / _DPI, size[1] / _DPI), _DPI)
        for index, crop in enumerate(crops):
            left = _GAP + index % columns * cell[0]
            top = size[1] - _GAP - index // columns * cell[1] - above
            pixels = to_bytes(crop.pixels, levels[index]).repeat(zoom, 0).repeat(zoom, 1)
            # As RGB, because Matplotlib's grey table is off by one in places.
            rgb = np.broadcast_to(np.atleast_3d(pixels), (*pixels.shape[:2], 3))
            figure.figimage(rgb, left, top - len(pixels))
            x, over, under = left / size[0], (top + 6) / size[1], (top - len(pixels) - 7) / size[1]
            figure.text(x, over, "\n".join(titles[index]), va="bottom", size=10, weight="bold")
            figure.text(x, under, "\n".join(captions[index]), va="top", size=10, color=MUTED)
        return encoded(figure, format)


def before_after(pair: Pair, *, residual: bool = True) -> bytes:
    """A pair side by side as a PNG file, and by default their difference."""
    levels = display_levels(pair.before, pair.after)
    facts = ", ".join(f"{heading(key)} {shown(value, key)}" for key, value in pair.facts.items())
    crops = [
        Crop(pair.labels[0], pair.before, ", ".join(filter(None, (pair.name, pair.where)))),
        Crop(pair.labels[1], pair.after, facts),
    ]
    difference, rms, limit = residual_of(pair.before, pair.after)
    if residual:
        caption = f"RMS {shown(rms)}; grey is 0, white is +{shown(limit)}"
        crops.append(Crop("Residual", difference, caption))
    return panels(crops, [levels, levels, (-limit, limit)])


def before_after_png(path: str | os.PathLike, pair: Pair, *, residual: bool = True) -> None:
    """Store `before_after`, whole or not at all."""
    put_file(path, before_after(pair, residual=residual))
