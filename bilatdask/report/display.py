"""From a picture in the data's units to the bytes that a screen shows."""

import io

import numpy as np

Levels = tuple[float, float]  # The values shown as black and as white.

_HOLE = (190, 120, 190)
_WELL_EXPOSED = 96  # Data that span this much of 0..255 are shown as they are.


def display_levels(*pictures: np.ndarray) -> Levels:
    """One black and one white for several pictures, so that they can be compared.

    They follow the picture of least contrast, since impulses would stretch the others.
    """
    finite = [values for pixels in pictures if (values := pixels[np.isfinite(pixels)]).size]
    spans = [np.percentile(values.astype(np.float64), (0.1, 99.9)) for values in finite]
    if not any(high > low for low, high in spans):
        spans = [np.array([values.min(), values.max()], np.float64) for values in finite]
    varied = [(float(low), float(high)) for low, high in spans if high > low]
    if not varied:
        value = float(spans[0][0]) if spans else 0.0
        return min(value, 0.0), max(value, 255.0 if value > 1 else 1.0)
    low, high = min(varied, key=lambda span: span[1] - span[0])
    as_stored = low >= 0 and high <= 255 and high - low >= _WELL_EXPOSED
    return (0.0, 255.0) if as_stored else (low, high)


def residual_of(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, float, float]:
    """first - second, its root mean square, and the size of difference to show as white."""
    with np.errstate(all="ignore"):
        residual = first.astype(np.float64) - second
        sizes = np.abs(residual[np.isfinite(residual)])
        if not sizes.any():
            return residual, 0.0, 1.0
        limit = float(np.percentile(sizes, 99.5) or sizes.max())
        return residual, float(np.sqrt(np.mean(sizes**2))), limit


def to_bytes(pixels: np.ndarray, levels: Levels) -> np.ndarray:
    """A uint8 picture. Holes are mauve, which no grey picture holds."""
    low, high = levels
    with np.errstate(all="ignore"):
        scaled = (pixels.astype(np.float64) - low) * (255 / (high - low))
    shown = np.rint(np.nan_to_num(scaled).clip(0, 255)).astype(np.uint8)
    holes = ~np.isfinite(pixels)
    if holes.any():
        shown = shown if shown.ndim == 3 else np.repeat(shown[..., None], 3, axis=2)
        shown[holes if holes.ndim == 2 else holes.any(axis=2)] = _HOLE
    return shown


def png(pixels: np.ndarray, levels: Levels) -> bytes:
    """A picture as a PNG file, pixel for pixel."""
    from PIL import Image

    file = io.BytesIO()
    Image.fromarray(to_bytes(pixels, levels)).save(file, "PNG")
    return file.getvalue()
