"""This module reads evolutionary models as published: PHOENIX, BHAC15, BEX, MADYS's grids, or a plain table."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..errors import InputError, did_you_mean
from ..planets.isochrones import Isochrones
from ..types import Array
from . import tables
from .sizes import MOST_ROWS, check_count

if TYPE_CHECKING:
    import h5py

_SUN, _EARTH = 1047.57, 1 / 317.83  # in Jupiter masses, by IAU 2015 Resolution B3
_HDF5 = b"\x89HDF"  # how such a file starts
_AGE = re.compile(r"t\s*\(Gyr\)\s*=\s*([\d.]+(?:[eE][+-]?\d+)?)")  # opens each isochrone of PHOENIX and BHAC15
#: The last heading before the bands: of the first of these that there is. An R that comes later is a band.
_BEFORE_BANDS = (r"Li(/Li0)?", r"radius|R/Rs|R")
_WHAT = "evolutionary model"


class _Table(NamedTuple):
    """A _Table has a row for each age in Myr and mass in Jupiters, and reads a band's magnitudes by its number."""

    ages: Array
    masses: Array
    bands: list[str]
    column: Callable[[int], Array]


def _numbers(path: Path, rows: list[tuple[int, list[str]]], column: int) -> Array:
    """Return one column of some numbered rows. Fortran's asterisks for an overflow are NaN."""
    values = [np.nan if "*" in cells[column] else tables.number(cells[column]) for _, cells in rows]
    if None in values:
        n, cells = rows[values.index(None)]
        raise InputError(
            f"{path}, line {n}: {cells[column][:40]!r} is not a number. Mend it, or fetch the table again."
        )
    return np.array(values, float)


def _check_widths(path: Path, rows: list[tuple[int, list[str]]], least: int, most: int) -> None:
    for n, cells in rows:
        if len(cells) != len(rows[0][1]) or not least <= len(cells) <= most:
            raise InputError(
                f"{path}, line {n}: its {len(cells)} values do not fit the heading. Mend it, or fetch the table again."
            )


def _blocks(path: Path, lines: list[str]) -> _Table:
    """Read isochrones that each start with their age. Headings fuse and split, so columns count from the right."""
    age, ages, rows, headings = None, [], [], []
    for n, line in enumerate(lines, 1):
        cells = line.lstrip("!# ").split()
        if found := _AGE.search(line[:200]):
            age = round(1000 * float(found[1]), 9)
        elif age and cells and re.match(r"\s*\.?\d", line):
            ages.append(age)
            rows.append((n, cells))
        elif age and cells and re.match("(?i)M/M|mass", cells[0]):
            ends = (i for words in _BEFORE_BANDS for i, cell in enumerate(cells[:10]) if re.fullmatch(words, cell))
            headings.append(cells[next(ends, len(cells)) + 1 :])
    if not (rows and headings and headings[0]) or any(bands != headings[0] for bands in headings):
        raise InputError(f"{path}: its isochrones have no heading in common. Give a table as PHOENIX or BHAC15 do.")
    count = len(headings[0])
    _check_widths(path, rows, count + 5, count + 7)  # mass, Teff, L, g and radius, and perhaps D and Li
    return _Table(
        np.array(ages), _SUN * _numbers(path, rows, 0), headings[0], lambda i: _numbers(path, rows, i - count)
    )


def _bex(path: Path, lines: list[str], heading: str) -> _Table:
    """Read a table of Linder et al. 2019, whose heading numbers its columns. The bands follow six others."""
    names = re.findall(r"\d+:\s*([^,\s]+)", heading)
    rows = [(n, line.split()) for n, line in enumerate(lines, 1) if line.strip() and not tables.is_comment(line)]
    _check_widths(path, rows, len(names), len(names))
    ages, masses = (10 ** (_numbers(path, rows, 0) - 6)).round(9), _EARTH * _numbers(path, rows, 1)
    return _Table(ages, masses, names[6:], lambda i: _numbers(path, rows, 6 + i))


@contextmanager
def _madys_file(path: Path) -> Iterator["h5py.File"]:
    """Open a grid of MADYS. A fault while it is read is reported as bad input."""
    import h5py

    try:
        with h5py.File(path) as file:
            yield file
    except InputError:
        raise
    except (OSError, KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"{path} is no grid of MADYS ({error}). It needs masses, ages, filters and data[mass, age, filter]."
        ) from error


def _madys(path: Path) -> _Table:
    """Read the axes of a grid of MADYS. Of its magnitudes, only the band that is asked for is read."""
    with _madys_file(path) as file:
        axes = [file[name] for name in ("masses", "ages", "filters")]
        shape = file["data"].shape
        if [axis.shape for axis in axes] != [(length,) for length in shape] or 0 in shape:
            raise ValueError(f"data has the shape {shape}")
        subject = f"{path}: the {_WHAT}"
        check_count(subject, shape[0] * shape[1], "pairs of a mass and an age", MOST_ROWS, "Use a coarser grid.")
        check_count(subject, shape[2], "bands", MOST_ROWS, "Keep only those that you need.")
        masses, ages, filters = (axis[()] for axis in axes)

    def magnitudes(band: int) -> Array:
        with _madys_file(path) as file:
            return file["data"][:, :, band].ravel().astype(float)

    bands = [name.decode(errors="replace") if isinstance(name, bytes) else str(name) for name in filters]
    masses, ages = (values.ravel() for values in np.meshgrid(_SUN * masses.astype(float), ages, indexing="ij"))
    return _Table(ages.astype(float), masses, bands, magnitudes)


def _plain(path: Path) -> _Table:
    table = tables.read_numbers(path, _WHAT, gaps=True)
    places = []
    for name, unit, spellings in (("age", "Myr", "myrs?"), ("mass", "Jupiter masses", r"m_?j\w*|jup\w*")):
        fitting = [i for i, own in enumerate(table.names) if re.fullmatch(rf"(\w+_)?{name}(_\w+)?", own)]
        if not fitting:
            raise InputError(
                f"{path}: the {_WHAT} has no column {name}. Give isochrones of PHOENIX, BHAC15, BEX or MADYS, or a "
                "table with the columns age (Myr), mass (Jupiters) and the absolute magnitudes of each band."
            )
        places.append(i := fitting[0])
        stated = tables.key(f"{table.names[i].replace(name, '', 1)} {table.units[i]}")
        if stated and not re.fullmatch(spellings, stated):
            raise InputError(f"{path}: its {name} is given as {stated!r}. Convert it to {unit}, and call it {name}.")
    others = [i for i, name in enumerate(table.names) if name and i not in places]
    bands = [re.sub(r"(?i)[\s_]*[\[(]?mag[\])]?$", "", table.headings[i]) or table.headings[i] for i in others]
    return _Table(table.columns[places[0]], table.columns[places[1]], bands, lambda i: table.columns[others[i]])


def _table(path: Path) -> _Table:
    if path.is_file():
        with path.open("rb") as file:
            if file.read(len(_HDF5)) == _HDF5:
                return _madys(path)
    text = tables.table_text(path, _WHAT)
    if _AGE.search(text):
        return _blocks(path, text.split("\n"))
    if heading := re.search(r"(?m)^#\s*1:\s*log\(Age/yr\),\s*2:\s*Mass/Mearth.*", text):
        return _bex(path, text.split("\n"), heading[0])
    return _plain(path)


def _spelt(band: str) -> str:
    return re.sub("[\u2019\u2032]", "'", band.strip())  # word processors change a prime


def read_model(path: Path, band: str) -> tuple[Isochrones, str]:
    """Return one band of an evolutionary model, and that band's name as the table spells it."""
    table = _table(path)
    exact = [i for i, name in enumerate(table.bands) if _spelt(name) == _spelt(band)]
    found = exact or [i for i, name in enumerate(table.bands) if _spelt(name).lower() == _spelt(band).lower()]
    if len(found) != 1:
        problem = f"{len(found)} columns for" if found else "no"
        raise InputError(
            f"{path} has {problem} band {band!r}.{did_you_mean(band, table.bands) * (not found)} "
            f"Set band under [planets] to one of: {', '.join(table.bands)}."
        )
    magnitudes = table.column(found[0])
    rows = np.isfinite(magnitudes)
    if rows.sum() < 2 or not ((table.ages[rows] > 0).all() and (table.masses[rows] > 0).all()):
        raise InputError(f"{path}: {band!r} needs two or more magnitudes, each with a positive age and mass. Mend it.")
    isochrones = Isochrones.of_rows(table.ages, table.masses, magnitudes)
    return isochrones, table.bands[found[0]]
