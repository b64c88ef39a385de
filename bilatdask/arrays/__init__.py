"""Any filter on any array: NumPy, Dask or xarray."""
