"""This package holds what workers run. It stays clear of xarray, so that they start quickly."""

# SciPy looks into dask.array once Python lists it as imported, and fails if another thread is still half way through
# that import. So a worker finishes it here, before it runs any task of this package.
import dask.array  # noqa: F401
