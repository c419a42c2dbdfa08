"""The small inputs: angles, the PSF and the coronagraph's transmission."""

import re
import warnings
from collections.abc import Mapping

import numpy as np

from ..errors import InputError
from ..types import Array, ArraySource
from .arrays import opened, reader_of, split_source
from .tables import NumberTable, counts_up, key, read_numbers

_ANGLE_NAMES = (
    "angles",
    "angle",
    "parang",
    "new_para",
    "pa",
    "derot",
    "derot_angle",
    "parallactic_angle",
    "para",
    "rotation",
)
_INDEX_NAMES = ("index", "frame", "i", "n", "id", "number", "no")
_UNITS = ("fwhm", "px", "arcsec", "mas")


def label(source: ArraySource, what: str) -> str:
    """How to name an input in a message."""
    return source if isinstance(source, str) else f"The array given as {what}"


def _angle_column(source: str, table: NumberTable, selector: str | None) -> tuple[str, Array]:
    pairs = list(zip(table.names, table.columns, strict=True))
    if selector:
        pairs = [(name, column) for i, (name, column) in enumerate(pairs) if key(selector) in (name, str(i))]
    elif len(table.columns[0]) == 1:
        return "", np.concatenate(table.columns)
    elif len(pairs) > 1 or pairs[0][0] in _INDEX_NAMES:
        named = [pair for pair in pairs if re.sub(r"_(deg|degrees?|rad|radians?)$", "", pair[0]) in _ANGLE_NAMES]
        pairs = named or [pair for pair in pairs if not (counts_up(pair[1]) or pair[0] in _INDEX_NAMES)]
    if len(pairs) != 1:
        choices = ", ".join(name or str(i) for i, name in enumerate(table.names))
        raise InputError(
            f"{source}: cannot tell which column holds the angles. Its numeric columns are: {choices}. "
            f'Write angles = "{split_source(source)[0].name}:COLUMN".'
        )
    return pairs[0]


def read_angles(source: ArraySource, unit: str | None) -> Array:
    """In degrees. They may hold NaN, for frames that have none."""
    if isinstance(source, str) and not reader_of((parts := split_source(source))[0]):
        name, values = _angle_column(source, read_numbers(parts[0], "file given as angles"), parts[1])
        unit = unit or ("rad" if re.search(r"_rad(ians?)?$", name) else None)
    else:
        with opened(source, "angles", (1,), _ANGLE_NAMES) as array:
            values = array.read().astype(float)
    return np.degrees(values) if unit == "rad" else values


def read_psf(source: ArraySource, channel: int | None, channels_in_cube: bool) -> Array:
    """One image. A stack gives its median, after ``channel`` has picked from its first axis."""
    with opened(source, "psf", (2, 3, 4), ("psf", "psf_template", "psfn", "sci")) as array:
        spectral = len(array.shape) == 4 or (len(array.shape) == 3 and channels_in_cube)
        if spectral and (channel is None or channel >= array.shape[0]):
            raise InputError(
                f"{label(source, 'psf')}: the PSF's shape {array.shape} has {array.shape[0]} wavelength channels. "
                f"Choose one with channel = 0 to {array.shape[0] - 1} under [data]."
            )
        stack = (array.read(channel or 0) if spectral else array.read()).astype(float)
    stack = np.where(np.isfinite(stack), stack, np.nan).reshape(-1, *stack.shape[-2:])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "All-NaN")
        return stack[0] if len(stack) == 1 else np.nanmedian(stack, axis=0)


def read_transmission(source: str | Mapping[str, list[float]]) -> tuple[Array, str, Array]:
    """Ascending separations, their unit, and the transmission at each. ``source`` is a file or its columns."""
    if isinstance(source, str):
        table = read_numbers(split_source(source)[0], "file given as transmission")
        columns = dict(zip(table.names, table.columns, strict=True))
        name = source
    else:
        columns = {key(column): np.asarray(values, float).ravel() for column, values in source.items()}
        name = "transmission"
    units = [unit for unit in _UNITS if f"separation_{unit}" in columns]
    if (
        not units
        or "transmission" not in columns
        or len(columns["transmission"]) != len(columns[f"separation_{units[0]}"])
    ):
        raise InputError(
            f"{name}: the table needs the numeric columns separation_fwhm (or _px, _arcsec, _mas) and transmission, "
            f"of one length, but has {', '.join(filter(None, columns)) or 'no header'}. Name them so in its first row."
        )
    separations, values = columns[f"separation_{units[0]}"], columns["transmission"]
    if not ((values >= 0) & (values <= 1.2) & (separations >= 0) & np.isfinite(separations)).all():
        raise InputError(
            f"{name}: separations must be finite and not negative, and the transmission must lie between 0 and 1. "
            "Divide percentages by 100."
        )
    separations, values = np.unique([separations, values], axis=1)
    if (np.diff(separations) == 0).any():
        raise InputError(f"{name}: a separation is listed with two transmissions. Keep one row for each.")
    return separations, units[0], values
