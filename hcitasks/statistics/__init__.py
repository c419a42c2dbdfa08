"""From a residual to significances and limits, on NumPy arrays."""
