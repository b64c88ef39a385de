"""What can be checked of the AVX-512 code on an x86 CPU that cannot run it."""

import os
import platform
import subprocess
import sys
from pathlib import Path

import pytest

from bilatdask.kernels.policy import cpu_features

pytestmark = pytest.mark.skipif(
    platform.machine() != "x86_64" or "+avx512dq" in cpu_features(),
    reason="this CPU is not x86, or every test runs on its AVX-512",
)

COMPILE_ONLY = """
import numba, numpy as np, bilatdask as bd
from bilatdask.kernels import policy

def print_code(function, kinds):
    def call(*arguments):
        dispatcher = numba.njit(tuple(map(numba.typeof, arguments)), **policy._OPTIONS)(function)
        print(*dispatcher.inspect_asm().values())
    return call

policy._dispatcher = print_code
for dtype in ("u1", "f4"):
    bd.bilateral(np.ones((40, 90), dtype), sigma_range=9, radius=4)
"""

SAME_STEPS = """
import numpy as np
from bilatdask.kernels import falloff, vector
from tests.filters.test_bilateral import check, steps

falloff.has_scaling, vector.lanes = lambda: True, lambda dtype: 64 // np.dtype(dtype).itemsize
image = steps(np.random.default_rng(0), (40, 300))
image[9, 9] = np.nan
check(image, radius=4)
print(falloff.gain("f4"))
"""


def output_of(script, cache, **environment):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)} | environment
    command, root = [sys.executable, "-c", script], Path(__file__).parents[2]
    return subprocess.check_output(command, cwd=root, env=environment, text=True)


def test_both_bilateral_kernels_compile_to_its_instructions(tmp_path):
    features = ",".join(f"+avx512{name}" for name in ("f", "dq", "bw", "vl", "vbmi", "vnni"))
    code = output_of(COMPILE_ONLY, tmp_path, NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES=features)
    assert "vpdpbusd" in code
    assert "vscalefps" in code


def test_its_width_and_its_floating_exponent_match_the_oracle(tmp_path):
    assert output_of(SAME_STEPS, tmp_path) == "1.0\n"
