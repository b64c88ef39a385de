import re
import warnings

import pytest

from bilatdask import BilatdaskWarning
from bilatdask.cli.main import main


@pytest.fixture
def denoise(capsys):
    """Runs `bilatdask denoise` with a small window, and returns what it said on stderr."""

    def run(source, target, *flags, sigma_range=20, code=0):
        words = [source, target, "--radius", 2, "--sigma-range", sigma_range, "--quiet", *flags]
        with warnings.catch_warnings(action="always", category=BilatdaskWarning):
            found = main(["denoise", *map(str, words)])
        # Whether the kernel is cached yet depends on which tests ran before.
        said = re.sub(r"(?m)^Compiling .*\n", "", capsys.readouterr().err)
        assert found == code, said
        return said

    return run
