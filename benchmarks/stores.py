"""Large noisy Zarr stores for the job benchmarks, and the command that filters them."""

import compileall
import sys
from functools import cache

import numpy as np
import zarr

import bilatdask
from benchmarks.samples import noisy_picture

SIGMA_RANGE = 480  # Twice the noise of `noisy_store`.


def noisy_store(path, shape, chunks, **options):
    """A uint16 store with 12 bits of picture and fresh noise in each chunk."""
    array = zarr.create_array(path, shape=shape, chunks=chunks, dtype="uint16", **options)
    picture = 16 * noisy_picture(max(chunks), sigma=0)[: chunks[-2], : chunks[-1]] + 1000
    noise = 240 * np.random.default_rng(0).standard_normal(2 * np.prod(chunks), dtype=np.float32)
    for count, index in enumerate(np.ndindex(*array.cdata_shape)):
        start = count * 7919 % np.prod(chunks)
        values = picture + noise[start : start + np.prod(chunks)].reshape(chunks)
        array.blocks[index] = values.clip(0).astype("uint16")
    return array


@cache
def program():
    """The command. Its bytecode is compiled, as an installed package's is, and as the peers' is."""
    compileall.compile_dir(bilatdask.__path__[0], quiet=1)
    return sys.executable, "-m", "bilatdask"


def denoise(source, target, radius, *flags):
    """The command line of a bilateral job."""
    parameters = ("--radius", radius, "--sigma-spatial", radius / 2.5, "--sigma-range", SIGMA_RANGE)
    command = (*program(), "denoise", source, target)
    return [str(word) for word in (*command, *parameters, "--quiet", *flags)]
