"""This module takes Datasets as users hand them back: selected from, sorted, transposed, renamed or cut.

The tasks take plain arrays, in which a dimension is known by its place and the star by the middle. `restored` makes a
Dataset fit that again, or refuses it. So that a cut can be seen, pixels carry their offset from the star.
"""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from ..errors import InputError
from ..imaging.geometry import middle
from ..types import Array
from .variables import BY_CHANNEL, VARIABLES, Registry

#: Each axis of pixels: the attribute that holds the star's place in such images, and which part of it is this axis's.
#: Without that attribute the star is in the middle.
_PIXEL_AXES = {
    "x": ("star_center", 0),
    "y": ("star_center", 1),
    "psf_x": ("", 0),
    "psf_y": ("", 1),
    "map_x": ("transmission_center", 0),
    "map_y": ("transmission_center", 1),
}
#: The dimensions of which a part would give other numbers, and not fewer.
_WHOLE = ("map_x", "map_y", "transmission_separation", "ring", "term", "lag")
#: The dimensions whose labels are read. They have to ascend, but for the noise models.
_LABELLED = (
    *("noise", "sigma", "share", "n_components", "contrast", "separation", "position_angle"),
    *("channel", "transmission_separation", "lag", "mass", "semi_major_axis"),
)
#: How Dask names the tasks that pick, reorder or regroup an array's values without changing any.
_SELECTING_TASKS = ("getitem-", "shuffle-", "transpose-", "rechunk-")


def _assumed_star(dataset: xr.Dataset, dim: str) -> float:
    """Return the star's place in px along a pixel axis, as the tasks will take it."""
    attribute, axis = _PIXEL_AXES[dim]
    return float(dataset.attrs[attribute][axis]) if attribute in dataset.attrs else middle(dataset.sizes[dim])


def with_offsets(dataset: xr.Dataset) -> xr.Dataset:
    """Add the coordinates by which `restored` tells a cut: offsets from the star, and each axis's first size.

    They are no indexes, so ``sel(x=...)`` still counts pixels.
    """
    coords = {}
    for dim, size in dataset.sizes.items():
        if dim in _PIXEL_AXES:
            attrs = {"units": "px", "long_name": "offset from the star", "size": size}
            coords[f"{dim}_offset"] = xr.Variable(dim, np.arange(size) - _assumed_star(dataset, str(dim)), attrs)
        elif dim in _WHOLE:
            attrs = {"units": VARIABLES[str(dim)][1], "long_name": VARIABLES[str(dim)][2], "size": size}
            coords[str(dim)] = xr.Variable(dim, dataset[dim].values, attrs)
    return dataset.assign_coords(coords).assign_attrs(field_side=dataset.sizes["x"])


def is_cut(dataset: xr.Dataset) -> bool:
    """Say whether a Dataset's images are smaller than those that were made."""
    return any(dataset.sizes[dim] != dataset.attrs.get("field_side", dataset.sizes[dim]) for dim in "xy")


def _is_selection(array: xr.DataArray, made_by: tuple[str, ...]) -> bool:
    """Say whether a lazy array comes from tasks whose names start with ``made_by``, through selections alone."""
    layers = getattr(getattr(array.data, "dask", None), "layers", {})
    made = [name for name in layers if not name.startswith(_SELECTING_TASKS)]
    return len(made) == 1 and made[0].startswith(made_by)


def rings_hold(residuals: xr.Dataset) -> bool:
    """Say whether ``planet_ring`` still stands for ``planet_residual``: both have at most been selected from."""
    if "planet_ring" not in residuals or "planet_residual" not in residuals:
        return False
    is_whole = all(residuals.sizes.get(dim) == residuals.attrs.get("field_side") for dim in "xy")
    return (
        is_whole
        and _is_selection(residuals["planet_residual"], ("reduce-whole-",))
        and _is_selection(residuals["planet_ring"], ("reduce-", "read-"))
    )


def _check_meaning(name: str, variable: xr.Variable, known: Registry = VARIABLES) -> None:
    """Refuse a variable or coordinate that bears the description of another."""
    meaning = variable.attrs.get("long_name")
    if meaning != known[name][2] and (was := [other for other, row in known.items() if row[2] == meaning]):
        raise InputError(f"{name} is {was[0]} under another name. Undo the renaming.")


def labels_of(dataset: xr.Dataset, dim: str) -> Array:
    """Return a coordinate's values, once it is known not to be another one under this name."""
    _check_meaning(dim, dataset[dim].variable)
    return dataset[dim].values


def _in_order(dataset: xr.Dataset, name: str, known: Registry) -> xr.DataArray:
    """Return a variable with its dimensions in their order, and with those back of which one value was selected."""
    array = dataset[name]
    _check_meaning(name, array.variable, known)
    dims = ["channel"] * (name in BY_CHANNEL and "channel" in dataset.coords) + known[name][0].split()
    if "channel" in dims and "channel" not in array.dims:
        raise InputError("The observation has lost its channel dimension. Select with a list, as in sel(channel=[3]).")
    for dim in (dim for dim in dims if dim in _LABELLED or (dim in _WHOLE and dim in array.coords)):
        if dim not in array.coords:
            raise InputError(f"{name} has lost its {dim} coordinate. Keep that name, and select without drop=True.")
        _check_meaning(dim, array[dim].variable)
        array = array if array[dim].ndim else array.expand_dims(dim)
    if set(array.dims) != set(dims) or not array.size + ("candidate" in dims):
        raise InputError(
            f"{name} has the sizes {dict(array.sizes)}, but needs values along ({', '.join(dims)}). "
            "Select with lists or slices that are not empty, and keep the names of the dimensions."
        )
    return array.transpose(*dims)


def _check_axis(dataset: xr.Dataset, dim: str) -> None:
    """Refuse an axis that has lost a part that is needed, or along which the star has moved."""
    labels = dataset.coords.get(f"{dim}_offset" if dim in _PIXEL_AXES else dim)
    if labels is None:  # made by an earlier release or by hand, or stripped of its coordinates
        right = dim not in "xy" or not is_cut(dataset)
    else:
        right = labels.size == labels.attrs.get("size", labels.size)
        if dim in _PIXEL_AXES:
            star_stays = dim not in _WHOLE and abs(labels.values.flat[0] + _assumed_star(dataset, dim)) < 1e-6
            right = (right or star_stays) and labels.dims == (dim,) and np.allclose(np.diff(labels), 1)
    if not right and dim in _WHOLE:
        raise InputError(f"The Dataset has been cut or turned along {dim}, which is needed whole. Leave it as it was.")
    if not right:
        raise star_is_lost()


def star_is_lost() -> InputError:
    """Return the error for images that are no longer a square around the star."""
    return InputError(
        "The images have been cut, thinned or flipped, so the star's place is lost. "
        "Give field_radius or mirror to hcitasks.observation instead."
    )


def restored(
    dataset: object,
    maker: str,
    needed: Iterable[str],
    optional: Iterable[str] = (),
    *,
    images: bool = True,
    known: Registry = VARIABLES,
) -> xr.Dataset:
    """Return some variables of a Dataset as the package made them, or raise an `InputError` where that cannot be done.

    ``maker`` names the functions that return such a Dataset. Without ``images``, the star's place is not checked.
    """
    for name in needed:
        needs_fwhm = "model" not in known[name][0] and known[name][1] != "au"  # a published curve's masses have none
        if not isinstance(dataset, xr.Dataset) or name not in dataset or (needs_fwhm and "fwhm" not in dataset.attrs):
            raise InputError(f"Expected a Dataset with {name} and its attributes. Give what hcitasks.{maker} returns.")
    assert isinstance(dataset, xr.Dataset)
    arrays = {name: _in_order(dataset, name, known) for name in (*needed, *optional) if name in dataset}
    coords = {name: c.variable for array in arrays.values() for name, c in array.coords.items() if not c.ndim}
    coords |= {name: c.variable for array in arrays.values() for name, c in array.coords.items() if c.ndim}
    out = xr.Dataset({name: array.variable for name, array in arrays.items()}, coords, dataset.attrs)
    for dim, index in list(out.indexes.items()):
        if dim in (*_LABELLED, *_WHOLE) and dim not in _PIXEL_AXES:
            first = np.unique(index, return_index=True)[1]
            order = np.sort(first) if dim == "noise" else first
            out = out if np.array_equal(order, np.arange(len(index))) else out.isel({dim: order})
    for dim in (*_PIXEL_AXES, *_WHOLE) if images else ():
        if dim in out.dims:
            _check_axis(out, dim)
    if images and any(out.sizes.get(f"{kind}x") != out.sizes.get(f"{kind}y") for kind in ("", "psf_")):
        raise star_is_lost()
    return out
