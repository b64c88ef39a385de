import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from benchmarks.samples import FOLDER

# No deadline: the first example may compile a kernel.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def samples():
    """The folder of public sample images, which are read in place."""
    if not FOLDER.is_dir():
        pytest.skip("no sample images: set BILATDASK_SAMPLES to their folder")
    return FOLDER


@pytest.fixture
def rng():
    return np.random.default_rng(0)
