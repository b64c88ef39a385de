"""Decoded chunks, kept for a while so that a halo does not decode its neighbours again."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable

import numpy as np

# Two rows of chunks of a wide image: what a walk in C order comes back to.
BUDGET = 2**28
# A larger chunk would evict its own neighbours, so its image is staged.
LARGEST_CHUNK = BUDGET // 2


class _Cache:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.arrays: OrderedDict[Hashable, np.ndarray] = OrderedDict()
        self.loading: dict[Hashable, threading.Lock] = {}
        self.size = 0

    def find(self, key: Hashable) -> np.ndarray | None:
        with self.lock:
            if key in self.arrays:
                self.arrays.move_to_end(key)
            return self.arrays.get(key)

    def keep(self, key: Hashable, array: np.ndarray) -> None:
        array.flags.writeable = False
        with self.lock:
            if key not in self.arrays and array.nbytes <= BUDGET:
                self.arrays[key] = array
                self.size += array.nbytes
            while self.size > BUDGET or len(self.arrays) > 2**16:
                self.size -= self.arrays.popitem(last=False)[1].nbytes


_CACHE = _Cache()


def is_decoding(token: str | None, part: Hashable) -> bool:
    """Whether `cached` would now wait for another thread."""
    return (token, part) in _CACHE.loading


def cached(token: str | None, part: Hashable, decode: Callable[[], np.ndarray]) -> np.ndarray:
    """A read-only array, decoded once even if many threads ask at once.

    `token` stands for one opening of an image, so that no later run gets an earlier one's
    chunks. With None, nothing is kept.
    """
    if token is None:
        return decode()
    key = token, part
    if (array := _CACHE.find(key)) is not None:
        return array
    with _CACHE.loading.setdefault(key, threading.Lock()):
        try:
            if (array := _CACHE.find(key)) is None:
                array = decode()
                _CACHE.keep(key, array)
        finally:
            _CACHE.loading.pop(key, None)
    return array
