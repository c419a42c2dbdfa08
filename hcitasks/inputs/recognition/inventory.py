"""This module lists the arrays in some files and folders, and sorts them into data sets and roles.

A source is the name of an array, as "file[:name]". Its role is the run-file key that it may serve as.
"""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..arrays import contents, distinct, reader_of, split_source
from ..frames import natural_sort_key
from ..instruments import PLAIN, instrument_of
from ..instruments.instrument import Role
from ..stored import Arrays, LazyArray, Stored

_TEXT_ENDINGS = (".txt", ".csv", ".dat", ".tsv")  # of the files that are taken for text tables
_WIDEST_TABLE = 4  # an array with a side this short is a table, such as angles beside the airmass, and no image

#: Arrays by their source. They have their shapes and headers, but only single numbers have their values.
Inventory = dict[str, Stored]


def _without_values(array: Stored) -> Stored:
    """Return a stand-in for an array that outlives its open file. Only a single number keeps its value."""
    is_scalar = math.prod(array.shape) == 1
    values = array.read() if is_scalar else np.broadcast_to(0.0, array.shape)
    return replace(array, array=values, flags=None)


def _main_names(arrays: Arrays) -> list[str]:
    """Return the names of those arrays of a file that may be inputs, which errors, flags and links are not."""
    if not arrays:
        return []
    names = ["SCI"] if "SCI" in arrays else distinct(arrays, arrays)
    instrument = instrument_of(arrays[names[0]])
    names = instrument.main_arrays(names)
    first = names[0]
    is_transmission_table = "transmission" in map(str.lower, names) and len(arrays[first].shape) == 1
    return [first] if is_transmission_table else names  # one column stands for the whole table


def _inventory_of_file(path: Path) -> Inventory:
    """List the arrays of one file. A source has a ":name" only if the file has several."""
    if reader_of(path):
        with contents(path, "an input") as arrays:
            names = _main_names(arrays)
            if len(names) == 1:
                return {str(path): _without_values(arrays[names[0]])}
            return {f"{path}:{name}": _without_values(arrays[name]) for name in names}
    if path.suffix.lower() in _TEXT_ENDINGS:
        of_unknown_length = LazyArray((-1,), float, lambda: np.empty(0))
        return {str(path): Stored(of_unknown_length, path=path)}
    return {}


def inventory(paths: Sequence[Path]) -> Inventory:
    """List every array in the given files and folders. A text file is not opened, and has the shape (-1,)."""
    arrays: Inventory = {}
    for given in paths:
        if not given.exists():
            raise InputError(f"{given} does not exist. Give the files of one observation, or their folder.")
        absolute = given.absolute()
        files = sorted(absolute.iterdir(), key=natural_sort_key) if given.is_dir() else [absolute]
        for path in files:
            if path.is_file() and not path.name.startswith("."):
                arrays |= _inventory_of_file(path)
    return arrays


def _without_folder(source: str) -> str:
    """Return "file[:name]" without its folder."""
    path, _ = split_source(source)
    folder = str(path.parent)
    return source[len(folder) :].lstrip("/\\")


def names_of(sources: Iterable[str], most: int = 6) -> str:
    """Name the first few sources for a message, and say how many more there are."""
    names = [_without_folder(source) for source in sources]
    text = ", ".join(names[:most])
    if len(names) > most:
        text += f" and {len(names) - most} more"
    return text


def matching(pattern: str, sources: Iterable[str]) -> list[str]:
    """Return the sources whose "/file[:name]", in lower case, matches a pattern."""
    return [source for source in sources if re.search(pattern, f"/{_without_folder(source).lower()}")]


def roles_of(arrays: Inventory) -> dict[str, Role]:
    """Return the role of each image, and of any table of the transmission."""
    roles = {}
    for source, array in arrays.items():
        role = instrument_of(array).role(array)
        is_image = len(array.shape) >= 2 and min(array.shape[-2:]) > _WIDEST_TABLE
        if is_image or role == "transmission":
            roles[source] = role
    return roles


def _data_set_name(array: Stored) -> str:
    """Name the data set of a science frame by its instrument, that instrument's setting, and its target."""
    instrument = instrument_of(array)
    words = [instrument.name, *instrument.setting(array)]
    if instrument.target:
        words.append(array.text(instrument.target))
    return " ".join(word for word in words if word)


def _has_words(name: str, words: Sequence[str]) -> bool:
    """Say whether a name holds all of some whole words or phrases, in any case."""
    return all(f" {word.lower()} " in f" {name.lower()} " for word in words)


def _selection_error(sets: dict[str, list[str]], selected: list[str], select: Sequence[str]) -> InputError:
    """Return the error for the words of ``select``, which have ``selected`` several of the data sets or none."""
    if selected:
        problem = f"The files hold {len(selected)} data sets"
    else:
        problem = f"No data set is named {' '.join(select)}. There is"
    shown = selected or list(sets)
    rows = "".join(f"\n  {name}: {names_of(sets[name], most=2)}" for name in shown)
    # The example selects the first data set, by the words that not all names have.
    words = shown[0].split()
    distinctive = [word for word in words if not all(word in name.split() for name in shown)]
    example = " ".join(distinctive) or words[-1]
    return InputError(
        f"{problem}:{rows}\nGive init the files of one, or choose it by words of its name, as in: --select {example}"
    )


def data_set(arrays: Inventory, science: list[str], select: Sequence[str]) -> list[str]:
    """Return those ``science`` sources that are of the one data set whose name holds all the words of ``select``.

    A known instrument's files go before plain ones. If several data sets are left, the error names them.
    """
    if not science:
        return []
    of_instruments = [source for source in science if instrument_of(arrays[source]) is not PLAIN]
    sets: dict[str, list[str]] = {}
    for source in of_instruments or science:
        sets.setdefault(_data_set_name(arrays[source]), []).append(source)
    selected = [name for name in sets if _has_words(name, select)]
    if len(selected) != 1:
        raise _selection_error(sets, selected, select)
    return sets[selected[0]]
