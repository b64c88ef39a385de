"""Clean pictures, and what is fitted to them."""

import numpy as np
from skimage import data

from bilatdask.arrays.image import Image
from bilatdask.filters.noise.fit import sample_pass
from bilatdask.filters.repair import survey

CLEAN = data.camera()[::2, ::2].astype(np.float32)


def _surveyed(state, blocks):
    return survey(blocks)


def findings(image, **common):
    """The impulses and the noise model."""
    wrapped = Image.of(image, **common)
    ((impulses, _, model),) = wrapped.measure([sample_pass(wrapped.layout.frame, _surveyed)], None)
    return impulses, model


def model_of(image, **common):
    return findings(image, **common)[1]
