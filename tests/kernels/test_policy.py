"""Kernels compile for any CPU, and their cache survives odd installs and crowds."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import bilatdask
from tests.bilateral_oracle import assert_matches_oracle
from tests.filters.test_bilateral import steps

FILTER = """
import logging, sys, numpy as np, bilatdask as bd
logging.basicConfig(); logging.getLogger("bilatdask").setLevel("INFO")
image, radius, out = sys.argv[1:]
np.save(out, bd.bilateral(np.load(image), sigma_spatial=2, sigma_range=20, radius=radius))
"""


@pytest.fixture
def image(rng, tmp_path):
    np.save(tmp_path / "image.npy", steps(rng, (20, 90)))
    return np.load(tmp_path / "image.npy")


def start(folder, radius, out, **changes):
    environment = {key: value for key, value in (os.environ | changes).items() if value is not None}
    command = [sys.executable, "-c", FILTER, "image.npy", str(radius), out]
    return subprocess.Popen(command, cwd=folder, env=environment, stderr=subprocess.PIPE, text=True)


def finished(process, folder, image):
    """Checks the result, and returns whether the process said that it compiled."""
    log = process.communicate()[1]
    assert process.returncode == 0, log
    *_, radius, out = process.args
    result = np.load(folder / out)
    assert_matches_oracle(result, image, sigma_spatial=2, sigma_range=20, radius=int(radius))
    return "Compiling" in log


@pytest.mark.parametrize("features", ["", "+avx,+avx2,+fma"])
def test_other_instruction_sets(tmp_path, image, features):
    from bilatdask.kernels.policy import cpu_features

    if features and "+avx2" not in cpu_features():
        pytest.skip("this CPU has no AVX2")
    cpu = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": features}
    finished(start(tmp_path, 5, "out.npy", **cpu), tmp_path, image)


def test_eight_processes_compile_at_once_in_a_read_only_install_with_no_home(tmp_path, image):
    package = tmp_path / "bilatdask"
    source = Path(bilatdask.__file__).parent
    shutil.copytree(source, package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "kernels" / "__pycache__").touch()  # Unlike a permission, this stops root too.
    (tmp_path / "tmp").mkdir()
    homeless = {"HOME": os.devnull, "XDG_CACHE_HOME": None, "NUMBA_CACHE_DIR": None}
    homeless["TMPDIR"] = str(tmp_path / "tmp")

    crowd = [start(tmp_path, 1 if i else 5, f"{i}.npy", **homeless) for i in range(8)]
    compiled = [finished(process, tmp_path, image) for process in crowd]
    assert any(compiled)
    assert list((tmp_path / "tmp").rglob("*.nbc"))
    for radius in (1, 5):
        assert not finished(start(tmp_path, radius, "again.npy", **homeless), tmp_path, image)
