"""How long the command takes to start, beside a Python that only imports NumPy."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

from benchmarks.samples import noisy_picture
from benchmarks.timing import whole_process

BILATDASK = Path(sys.executable).with_name("bilatdask")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        noisy, out = Path(folder, "noisy.png"), Path(folder, "out.png")
        Image.fromarray(noisy_picture(512).astype("u1")).save(noisy)
        auto = [BILATDASK, "denoise", noisy, out, "--overwrite"]
        given = [*auto, "--sigma-spatial", 2, "--sigma-range", 30]
        # An installed package has its bytecode; a checkout may not.
        environment = os.environ | {"NUMBA_CACHE_DIR": f"{folder}/kernels"}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)
        rows = {
            "python -c 'import numpy'": ([sys.executable, "-c", "import numpy"], 5),
            "bilatdask --help": ([BILATDASK, "--help"], 5),
            "512 x 512 PNG, parameters given, first run": (given, 1),
            "512 x 512 PNG, parameters given": (given, 5),
            "512 x 512 PNG, no parameter, first run": (auto, 1),
            "512 x 512 PNG, no parameter": (auto, 3),
        }
        for name, (command, rounds) in rows.items():
            runs = (
                whole_process(command, env=environment, stderr=subprocess.DEVNULL)
                for _ in range(rounds)
            )
            print(f"{name:<46}{min(runs)[0]:6.2f} s", flush=True)


if __name__ == "__main__":
    main()
