"""The mathematics, on NumPy arrays. Nothing here knows Dask, xarray, files or the run file."""
