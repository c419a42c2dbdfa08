"""Contrast grids and detection limits for exoplanet imaging, on Dask.

Names are imported on first use, so that the command line and workers load only what they need.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._version import __version__
from .errors import DataWarning, InputError, RunError

if TYPE_CHECKING:
    from . import plots
    from .drivers.comparing import compare
    from .drivers.demo import simulate
    from .drivers.exporting import export
    from .drivers.importing import import_applefy
    from .drivers.publishing import open_residuals
    from .drivers.run import run
    from .drivers.sources import detect, fit
    from .drivers.steps import (
        contrast_curve,
        contrast_grid,
        diagnose,
        observation,
        open_observation,
        reduce,
        search,
    )
    from .drivers.survey import survey
    from .drivers.thresholds import bootstrap, required_t, significance

__all__ = [
    "DataWarning",
    "InputError",
    "RunError",
    "__version__",
    "bootstrap",
    "compare",
    "contrast_curve",
    "contrast_grid",
    "detect",
    "diagnose",
    "export",
    "fit",
    "import_applefy",
    "observation",
    "open_observation",
    "open_residuals",
    "plots",
    "reduce",
    "required_t",
    "run",
    "search",
    "significance",
    "simulate",
    "survey",
]

_DRIVERS = {
    "comparing": ("compare",),
    "demo": ("simulate",),
    "exporting": ("export",),
    "importing": ("import_applefy",),
    "publishing": ("open_residuals",),
    "run": ("run",),
    "sources": ("detect", "fit"),
    "steps": (
        "contrast_curve",
        "contrast_grid",
        "diagnose",
        "observation",
        "open_observation",
        "reduce",
        "search",
    ),
    "survey": ("survey",),
    "thresholds": ("bootstrap", "required_t", "significance"),
}


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module(".plots", __name__)
    for driver, names in _DRIVERS.items():
        if name in names:
            return getattr(import_module(f".drivers.{driver}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
