"""The rounds of the dual-domain filter, and their constants.

The constants are least-squares fits, on scikit-image's pictures and on simulated volumes, over
noise from faint to strong.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from bilatdask.kernels.shrinkage import Shrinkage


@dataclass(frozen=True)
class Rounds:
    first: Shrinkage  # On whole patches, from the noisy image alone.
    reach: float  # Of the bilateral round, which smooths the first estimate.
    center_weight: float
    last: Shrinkage  # On patches half as wide, cut to the shapes that the estimate shows.
    blend: float  # The bilateral round's share in the result.
    # Scales the noise in colour differences. Demosaicing leaves false colour at edges, where no
    # quiet patch shows it.
    color_strength: float = 1.0


FLAT = Rounds(
    Shrinkage(1e4, 0.248, 1.26, 1.04, 0.001, 0.058, 0.46),
    0.27,
    0.86,
    Shrinkage(2.39, 0.69, 1.41, 2.64, 0.036, 2.2, -1.16, 0.0, 0.32, 0.115),
    0.42,
)
FLAT_COLOR = Rounds(
    Shrinkage(1e4, 0.242, 1.04, -0.17, 0.0001, 0.032, 0.38),
    0.57,
    0.36,
    Shrinkage(5.8, 0.383, 1.01, 0.4, 0.0024, 0.64, -0.15, 0.225, -1.12, 0.073),
    0.63,
)
SOLID = Rounds(
    Shrinkage(1e4, 0.282, 1.22, -0.43, 0.28, 0.132, 0.6),
    0.37,
    0.85,
    Shrinkage(3.4, 0.328, 0.56, 0.17, 0.022, 58, -0.38, -0.19, 0.95, 0.03),
    0.2,
)


# For noise that neighbours share.
BLURRED = Rounds(
    Shrinkage(1e4, 0.191, 0.9, -0.06, 0.0005, 0.016, 0.55),
    0.48,
    1.8,
    Shrinkage(4.8, 0.77, 1.94, 3.96, 0.036, 0.183, 0.4, 0.28, -0.56, 0.27),
    0.52,
)
BLURRED_COLOR = Rounds(
    Shrinkage(1e4, 0.272, 1.19, -0.88, 0.0001, 0.155, 1.07),
    1.06,
    1.9,
    Shrinkage(7.8, 0.273, 0.38, -0.05, 0.0045, 0.186, 0.63, 0.52, -1.04, 0.22),
    0.58,
    1.9,
)


def rounds_for(patch: tuple[int, ...], channels: int, correlated: bool) -> Rounds:
    if sum(size > 1 for size in patch) == 3 and max(patch) < 16:
        return SOLID
    if correlated:
        return BLURRED if channels == 1 else BLURRED_COLOR
    return FLAT if channels == 1 else FLAT_COLOR


@lru_cache(maxsize=16)
def neighbours(radii: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The bilateral round's window (an ellipsoid), each offset's weight, and its patch (a cross).

    The estimate is smooth, so farther out every other pixel stands for two.
    """
    grid = np.indices([2 * r + 1 for r in radii]).reshape(len(radii), -1).T - radii
    inside = ((grid / (np.array(radii) + 0.3)) ** 2).sum(axis=1) <= 1
    steps = np.abs(grid).sum(axis=1)
    near = (grid**2).sum(axis=1) <= 5
    shares = np.where(near, 1.0, 2.0 * (steps % 2 == 0))
    used = inside & (steps > 0) & (shares > 0)
    return grid[used], shares[used], grid[steps <= 1]
