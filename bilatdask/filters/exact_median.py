"""The median of more magnitudes than fit in memory, in two readings.

Positive floats sort as their bits do. The first reading counts the leading bits, and the second
counts the next ones within the bins that hold the middle. That settles 25 bits of mantissa: all of
a float32, and a float64 to 3e-8. Counts are integers, so the order of blocks does not matter.
"""

from dataclasses import dataclass

import numpy as np

_COARSE, _FINE = 45, 27  # The bits of a float64 that each reading leaves out.

Middle = tuple[tuple[int, int], ...]  # For the two middle values: their bin, and their rank in it.


@dataclass(frozen=True)
class Counts:
    """How often each of some sorted keys occurs. It never has more than 2^19 keys."""

    keys: np.ndarray
    counts: np.ndarray

    def __add__(self, other: "Counts") -> "Counts":
        keys = np.union1d(self.keys, other.keys)
        counts = np.zeros(len(keys), np.int64)
        for part in (self, other):
            counts[np.searchsorted(keys, part.keys)] += part.counts
        return Counts(keys, counts)

    def at_rank(self, rank: int) -> tuple[int, int]:
        """The key of the value at a rank, and that value's rank among those with the key."""
        ends = self.counts.cumsum()
        index = np.searchsorted(ends, rank, side="right")
        return int(self.keys[index]), int(rank - ends[index] + self.counts[index])


def _bits(values: np.ndarray) -> np.ndarray:
    return np.abs(values, dtype=np.float64).reshape(-1).view(np.int64)


def count_coarse(values: np.ndarray) -> Counts:
    """The first reading of some finite values."""
    counts = np.bincount(_bits(values) >> _COARSE)
    keys = np.flatnonzero(counts)
    return Counts(keys, counts[keys])


def find_middle(coarse: Counts) -> Middle:
    total = int(coarse.counts.sum())
    return tuple(coarse.at_rank(rank) for rank in ((total - 1) // 2, total // 2)) if total else ()


def count_fine(values: np.ndarray, middle: Middle) -> Counts:
    """The second reading of the same values."""
    bits = _bits(values)
    bins, wanted = bits >> _COARSE, np.zeros(len(bits), bool)
    for key, _ in middle:
        wanted |= bins == key
    return Counts(*np.unique(bits[wanted] >> _FINE, return_counts=True))


def median(fine: Counts, middle: Middle) -> float:
    """The median magnitude, or 0 if there were no values."""
    total = 0.0
    for key, rank in middle:
        before = int(fine.counts[fine.keys >> (_COARSE - _FINE) < key].sum())
        total += float(np.int64(fine.at_rank(before + rank)[0] << _FINE).view(np.float64)) / 2
    return total
