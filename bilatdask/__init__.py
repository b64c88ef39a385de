"""Edge-preserving denoising for images too large for memory.

Names load on first use, so that the command line starts quickly.
"""

from importlib import import_module
from typing import Any

from bilatdask.deferred import import_after
from bilatdask.errors import BilatdaskWarning, InputError, RunError
from bilatdask.version import __version__

# Public name -> the module that defines it.
_HOMES = {
    "denoise": "arrays.denoise",
    "bilateral": "arrays.denoise",
    "separate": "arrays.denoise",
    "estimate_noise": "quality.estimate",
    "add_noise": "quality.noise",
    "sweep": "search.sweep",
    "tune": "search.tune",
    "Experiment": "report.experiment",
    "open": "formats.arrays",
    "save": "formats.arrays",
    "run": "batch.run",
    "load_job": "batch.job_file",
}

__all__ = ["BilatdaskWarning", "InputError", "RunError", "__version__", "metrics"]
__all__ += list(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "metrics":
        return import_module("bilatdask.quality.metrics")
    if name in _HOMES:
        return getattr(import_module(f"bilatdask.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'bilatdask' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)


import_after("xarray", "bilatdask.arrays.accessor")
