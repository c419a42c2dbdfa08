"""This module lists the arrays in some files and folders, and sorts them into data sets and roles."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..errors import InputError
from .arrays import contents, distinct, reader_of, split_source
from .frames import natural
from .instruments import PLAIN, instrument_of
from .instruments.instrument import Role
from .stored import LazyArray, Stored

_TEXT = (".txt", ".csv", ".dat", ".tsv")  # the endings of files that are taken for text tables

#: Arrays by their "file[:name]". They have their shapes and headers, but only single numbers have their values.
Found = dict[str, Stored]


def _without_values(array: Stored) -> Stored:
    values = array.read() if math.prod(array.shape) == 1 else np.broadcast_to(0.0, array.shape)
    return replace(array, array=values, flags=None)


def inventory(paths: Sequence[Path]) -> Found:
    """List every array in the given files and folders. A text file is not opened, and has the shape (-1,)."""
    found: Found = {}
    for given in paths:
        if not given.exists():
            raise InputError(f"{given} does not exist. Give the files of one observation, or their folder.")
        for path in sorted(given.absolute().iterdir(), key=natural) if given.is_dir() else [given.absolute()]:
            if path.name.startswith(".") or not path.is_file():
                continue
            if reader_of(path):
                with contents(path, "an input") as arrays:
                    names = ["SCI"] if "SCI" in arrays else distinct(arrays, arrays)
                    names = instrument_of(arrays[names[0]]).main_arrays(names) if names else []
                    if "transmission" in map(str.lower, names) and len(arrays[names[0]].shape) == 1:
                        names = names[:1]  # the columns of one table
                    found |= {f"{path}:{n}" if names[1:] else str(path): _without_values(arrays[n]) for n in names}
            elif path.suffix.lower() in _TEXT:
                found[str(path)] = Stored(LazyArray((-1,), float, lambda: np.empty(0)), path=path)
    return found


def short(source: str) -> str:
    """Return "file[:name]" without its folder."""
    return source[len(str(split_source(source)[0].parent)) :].lstrip("/\\")


def names_of(sources: Iterable[str], most: int = 6) -> str:
    """Name some sources for a message."""
    names = [short(source) for source in sources]
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)


def named(pattern: str, among: Iterable[str]) -> list[str]:
    """Return the sources whose "/file[:name]", in lower case, matches a pattern."""
    return [source for source in among if re.search(pattern, f"/{short(source).lower()}")]


def roles_of(found: Found) -> dict[str, Role]:
    """Return the role of each image, and of any table of the transmission."""
    roles = {source: instrument_of(array).role(array) for source, array in found.items()}
    # An array with a side of 4 or less is a table, such as angles beside the airmass, and no image.
    return {
        source: role
        for source, role in roles.items()
        if role == "transmission" or (len(shape := found[source].shape) >= 2 and min(shape[-2:]) > 4)
    }


def data_set(found: Found, frames: list[str], select: Sequence[str]) -> list[str]:
    """Return those science ``frames`` that are of the one data set whose name holds all the words of ``select``.

    An instrument's files go before plain ones. If several data sets are left, the error names them.
    """
    sets: dict[str, list[str]] = {}
    for source in [s for s in frames if instrument_of(found[s]) is not PLAIN] or frames:
        array = found[source]
        instrument = instrument_of(array)
        words = (instrument.name, *instrument.setting(array), instrument.target and array.text(instrument.target))
        sets.setdefault(" ".join(filter(None, words)), []).append(source)
    chosen = [name for name in sets if all(f" {word.lower()} " in f" {name.lower()} " for word in select)]
    if len(chosen) == 1 or not sets:
        return sets[chosen[0]] if sets else []
    shown = chosen or list(sets)
    own_words = [word for word in shown[0].split() if not all(word in name.split() for name in shown)]
    rows = "".join(f"\n  {name}: {names_of(sets[name], 2)}" for name in shown)
    raise InputError(
        (f"The files hold {len(chosen)} data sets" if chosen else f"No data set is named {' '.join(select)}. There is")
        + f":{rows}\nGive init the files of one, or choose it by words of its name, "
        f"as in: --select {' '.join(own_words) or shown[0].split()[-1]}"
    )
