"""Geometry, the PSF, injection, derotation and cleaning, on NumPy arrays."""
