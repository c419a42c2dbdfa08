"""hcitasks computes contrast grids and detection limits for exoplanet imaging, on Dask.

Names are imported on first use, so that the command line and workers load only what they need.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from ._version import __version__
from .errors import DataWarning, InputError, RunError

if TYPE_CHECKING:
    from . import plots
    from .api.compare import compare
    from .api.detect import detect
    from .api.export import export
    from .api.fit import fit
    from .api.import_applefy import import_applefy
    from .api.occurrence import occurrence
    from .api.planet_limits import planet_limits
    from .api.run import run
    from .api.simulate import simulate
    from .api.steps import contrast_curve, contrast_grid, diagnose, observation, open_observation, reduce, search
    from .api.survey import survey
    from .api.thresholds import bootstrap, required_t, significance
    from .outputs.run_files import open_residuals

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
    "occurrence",
    "open_observation",
    "open_residuals",
    "planet_limits",
    "plots",
    "reduce",
    "required_t",
    "run",
    "search",
    "significance",
    "simulate",
    "survey",
]

_HOMES = {
    "api.compare": ("compare",),
    "api.export": ("export",),
    "api.import_applefy": ("import_applefy",),
    "api.occurrence": ("occurrence",),
    "api.planet_limits": ("planet_limits",),
    "api.run": ("run",),
    "api.simulate": ("simulate",),
    "api.detect": ("detect",),
    "api.fit": ("fit",),
    "api.steps": ("contrast_curve", "contrast_grid", "diagnose", "observation", "open_observation", "reduce", "search"),
    "api.survey": ("survey",),
    "api.thresholds": ("bootstrap", "required_t", "significance"),
    "outputs.run_files": ("open_residuals",),
}


def __getattr__(name: str) -> object:
    if name == "plots":
        return import_module(".plots", __name__)
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
