"""The package's version, which changes with every release."""

__version__ = "0.3.0"
