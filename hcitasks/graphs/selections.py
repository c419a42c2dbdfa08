"""This module takes Datasets as users hand them back: selected from, sorted, transposed, renamed or cut.

The tasks take plain arrays, in which a dimension is known by its order and the star is in the middle. `restored` makes
a Dataset fit that again, or refuses it. So that a cut can be seen, pixels carry their offset from the star.
"""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from ..errors import InputError
from ..imaging.geometry import middle
from ..types import Array
from .variables import BY_CHANNEL, VARIABLES, Registry

#: For each axis of pixels, the attribute that holds the star's (x, y) in such images, and this axis's index in it.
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
    "noise",
    "sigma",
    "share",
    "n_components",
    "contrast",
    "separation",
    "position_angle",
    "channel",
    "transmission_separation",
    "lag",
    "mass",
    "semi_major_axis",
)
#: How Dask names the tasks that pick, reorder or regroup an array's values without changing any.
_SELECTING_TASKS = ("getitem-", "shuffle-", "transpose-", "rechunk-")
_ROUNDING = 1e-6  # px by which two positions of the star may differ and still be the same


def _assumed_star(dataset: xr.Dataset, dim: str) -> float:
    """Return the star's position in px along a pixel axis, as the tasks will take it."""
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
            offsets = np.arange(size) - _assumed_star(dataset, str(dim))
            coords[f"{dim}_offset"] = xr.Variable(dim, offsets, attrs)
        elif dim in _WHOLE:
            _, units, meaning = VARIABLES[str(dim)]
            attrs = {"units": units, "long_name": meaning, "size": size}
            coords[str(dim)] = xr.Variable(dim, dataset[dim].values, attrs)
    return dataset.assign_coords(coords).assign_attrs(field_side=dataset.sizes["x"])


def is_cut(dataset: xr.Dataset) -> bool:
    """Say whether a Dataset's images are smaller than those that were made."""
    if "field_side" not in dataset.attrs:
        return False
    return any(dataset.sizes[dim] != dataset.attrs["field_side"] for dim in "xy")


def _is_selection(array: xr.DataArray, made_by: tuple[str, ...]) -> bool:
    """Say whether a lazy array comes from tasks whose names start with ``made_by``, through selections alone."""
    graph = getattr(array.data, "dask", None)
    layers = getattr(graph, "layers", {})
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
    """Refuse a variable or coordinate that has the description of another."""
    meaning = variable.attrs.get("long_name")
    _, _, expected = known[name]
    if meaning == expected:
        return
    for other, (_, _, other_meaning) in known.items():
        if meaning == other_meaning:
            raise InputError(f"{name} is {other} under another name. Undo the renaming.")


def labels_of(dataset: xr.Dataset, dim: str) -> Array:
    """Return a coordinate's values, once it is known not to be another one under this name."""
    _check_meaning(dim, dataset[dim].variable)
    return dataset[dim].values


def _in_order(dataset: xr.Dataset, name: str, known: Registry) -> xr.DataArray:
    """Return a variable with its dimensions in their order, and with those back of which one value was selected."""
    array = dataset[name]
    _check_meaning(name, array.variable, known)
    listed_dims, _, _ = known[name]
    dims = listed_dims.split()
    if name in BY_CHANNEL and "channel" in dataset.coords:
        dims = ["channel", *dims]
    if "channel" in dims and "channel" not in array.dims:
        raise InputError("The observation has lost its channel dimension. Select with a list, as in sel(channel=[3]).")
    labelled = [dim for dim in dims if dim in _LABELLED or (dim in _WHOLE and dim in array.coords)]
    for dim in labelled:
        if dim not in array.coords:
            raise InputError(f"{name} has lost its {dim} coordinate. Keep that name, and select without drop=True.")
        _check_meaning(dim, array[dim].variable)
        if array[dim].ndim == 0:
            array = array.expand_dims(dim)
    is_empty = array.size == 0 and "candidate" not in dims  # a search may well find no candidate
    if set(array.dims) != set(dims) or is_empty:
        raise InputError(
            f"{name} has the sizes {dict(array.sizes)}, but needs values along ({', '.join(dims)}). "
            "Select with lists or slices that are not empty, and keep the names of the dimensions."
        )
    return array.transpose(*dims)


def _is_intact(dataset: xr.Dataset, dim: str) -> bool:
    """Say whether an axis still has all that is needed of it, and the star where the tasks take it to be."""
    labels = dataset.coords.get(f"{dim}_offset" if dim in _PIXEL_AXES else dim)
    if labels is None:  # made by an earlier release or by hand, or stripped of its coordinates
        return dim not in ("x", "y") or not is_cut(dataset)
    has_full_size = labels.size == labels.attrs.get("size", labels.size)
    if dim not in _PIXEL_AXES:
        return has_full_size
    # An image may be cut, as long as the star stays where it is assumed to be.
    first_offset = labels.values.flat[0]
    keeps_star = dim not in _WHOLE and abs(first_offset + _assumed_star(dataset, dim)) < _ROUNDING
    if not (has_full_size or keeps_star):
        return False
    return labels.dims == (dim,) and np.allclose(np.diff(labels), 1)


def _check_axes(dataset: xr.Dataset) -> None:
    """Refuse a Dataset that has lost a needed part of an axis, or whose images are no square around the star."""
    for dim in (*_PIXEL_AXES, *_WHOLE):
        if dim not in dataset.dims or _is_intact(dataset, dim):
            continue
        if dim in _WHOLE:
            raise InputError(
                f"The Dataset has been cut or reordered along {dim}, which is needed whole. Leave it as it was."
            )
        raise star_is_lost()
    for x_dim, y_dim in (("x", "y"), ("psf_x", "psf_y")):
        if dataset.sizes.get(x_dim) != dataset.sizes.get(y_dim):
            raise star_is_lost()


def _joined(arrays: dict[str, xr.DataArray], attrs: dict) -> xr.Dataset:
    """Put arrays into one Dataset. A coordinate that is a dimension in one and a scalar in another is a dimension."""
    scalars = {}
    along_dims = {}
    for array in arrays.values():
        for name, coord in array.coords.items():
            if coord.ndim:
                along_dims[name] = coord.variable
            else:
                scalars[name] = coord.variable
    variables = {name: array.variable for name, array in arrays.items()}
    return xr.Dataset(variables, scalars | along_dims, attrs)


def _sorted(dataset: xr.Dataset) -> xr.Dataset:
    """Drop repeated labels, and sort the rest. Noise models keep their order."""
    for dim, index in list(dataset.indexes.items()):
        if dim in (*_LABELLED, *_WHOLE) and dim not in _PIXEL_AXES:
            _, first_occurrences = np.unique(index, return_index=True)
            order = np.sort(first_occurrences) if dim == "noise" else first_occurrences
            if not np.array_equal(order, np.arange(len(index))):
                dataset = dataset.isel({dim: order})
    return dataset


def star_is_lost() -> InputError:
    """Return the error for images that are no longer a square around the star."""
    return InputError(
        "The images have been cut, thinned or flipped, so the star's position is lost. "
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

    ``maker`` names the functions that return such a Dataset. Without ``images``, the star's position is not checked.
    """
    for name in needed:
        dims, units, _ = known[name]
        needs_fwhm = "model" not in dims and units != "au"  # a published curve's masses have none
        if not isinstance(dataset, xr.Dataset) or name not in dataset or (needs_fwhm and "fwhm" not in dataset.attrs):
            raise InputError(f"Expected a Dataset with {name} and its attributes. Give what hcitasks.{maker} returns.")
    assert isinstance(dataset, xr.Dataset)
    arrays = {name: _in_order(dataset, name, known) for name in (*needed, *optional) if name in dataset}
    result = _sorted(_joined(arrays, dataset.attrs))
    if images:
        _check_axes(result)
    return result
