"""Datasets as users hand them back: selected from, reordered or transposed."""

from collections.abc import Mapping

import xarray as xr

from ..errors import InputError
from ..graphs.cost import DIMS
from ..graphs.tasks.limits import Statistics
from ..graphs.variables import VARIABLES
from ..planning.scales import Scales
from ..planning.tables import statistics_of
from ..runfile.keys import StatisticsTable, validated


def require(dataset: object, variable: str, maker: str) -> None:
    if not isinstance(dataset, xr.Dataset) or variable not in dataset or "fwhm" not in dataset.attrs:
        raise InputError(f"Expected a Dataset with {variable} and its attributes. Give what hcitasks.{maker} returns.")


def statistics_for(residuals: xr.Dataset, variable: str, keywords: Mapping[str, object]) -> Statistics:
    require(residuals, variable, "reduce (given contrasts, for planets) or open_residuals")
    return statistics_of(validated(StatisticsTable, dict(keywords)), Scales.of(residuals))


def whole(residuals: xr.Dataset) -> xr.Dataset:
    """Undo what selecting single values or reordering does to the dimensions."""
    for dim in DIMS:
        if dim not in residuals.coords and (dim == "n_components" or "planet_residual" in residuals):
            raise InputError(f"The residuals have lost their {dim} coordinate. Select without drop=True.")
        if dim in residuals.coords and dim not in residuals.dims:
            names = (
                [name for name in residuals.data_vars if name not in ("psf", "plain_residual")]
                if dim == "n_components"
                else ["planet_residual"]
            )
            labels = residuals[dim].values[None]
            residuals = residuals.drop_vars(dim)
            residuals = residuals.assign(
                {name: residuals[name].expand_dims({dim: labels}) for name in names if name in residuals}
            )
        elif dim in residuals.indexes and not residuals.indexes[dim].is_monotonic_increasing:
            residuals = residuals.sortby(dim)
    return in_order(residuals)


def in_order(dataset: xr.Dataset) -> xr.Dataset:
    """Undo any transposing, and refuse images that were cut so that the star is no longer in the middle."""
    if "wavelength" in dataset and "channel" not in dataset.dims:
        raise InputError("The observation has lost its channel dimension. Select with a list, as in sel(channel=[3]).")
    side = dataset.sizes["x"]
    star = dataset.attrs.get("star_center", ())
    if side != dataset.sizes["y"] or any(abs(place - (side - 1) / 2) > 0.5 + 1e-6 for place in star):
        raise InputError(
            "The images have been cut, so the star's place is lost. Give field_radius to hcitasks.observation instead."
        )
    return dataset.assign(
        {
            name: dataset[name].transpose(..., *VARIABLES[name][0].split())
            for name in VARIABLES
            if name in dataset.data_vars
        }
    )
