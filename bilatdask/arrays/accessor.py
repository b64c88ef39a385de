"""`array.bilat` on every xarray.DataArray. Importing this module registers it."""

from typing import Any

import xarray as xr

import bilatdask as bd


@xr.register_dataarray_accessor("bilat")
class Accessor:
    """The package's functions, with this array as their first argument."""

    def __init__(self, array: xr.DataArray) -> None:
        self._array = array

    def denoise(self, method: str | None = None, **options: Any) -> xr.DataArray:
        """See `bilatdask.denoise`."""
        return bd.denoise(self._array, method, **options)

    def bilateral(self, **options: Any) -> xr.DataArray:
        """See `bilatdask.bilateral`."""
        return bd.bilateral(self._array, **options)

    def separate(self, method: str = "bilateral", **options: Any) -> tuple[Any, Any]:
        """See `bilatdask.separate`."""
        return bd.separate(self._array, method, **options)

    def estimate_noise(self, **common: Any) -> Any:
        """See `bilatdask.estimate_noise`."""
        return bd.estimate_noise(self._array, **common)
