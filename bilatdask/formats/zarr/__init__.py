"""Zarr: bare arrays, OME-Zarr and xarray groups, on a disk or in an object store."""
