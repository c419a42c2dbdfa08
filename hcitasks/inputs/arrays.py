"""This module finds and opens arrays in FITS, HDF5 and NumPy files, to be read a few frames at a time.

A new format is a function that lists a file's arrays, registered in `FORMATS`.
"""

import warnings
import zipfile
import zlib
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..errors import InputError, MissingFile, did_you_mean
from ..types import ArraySource
from .fits import fits_arrays
from .hdf5 import hdf5_arrays
from .instruments import instrument_of
from .npy import npy_arrays, npz_arrays
from .stored import Arrays, Stored

_COMPRESSIONS = ("", ".gz", ".bz2", ".xz", ".zip", ".fz")
_FITS_ENDINGS = tuple(ending + compression for ending in (".fits", ".fit", ".fts") for compression in _COMPRESSIONS)
_LISTED_ARRAYS = 20  # at most, in the error that asks which of a file's arrays is meant

#: The function that lists a file's arrays, by the endings of its name.
FORMATS: dict[tuple[str, ...], Callable[[Path, ExitStack], Arrays]] = {
    _FITS_ENDINGS: fits_arrays,
    (".fz",): fits_arrays,
    (".npy",): npy_arrays,
    (".npz",): npz_arrays,
    (".h5", ".hdf5", ".hdf", ".he5"): hdf5_arrays,
}


def label(source: ArraySource, what: str) -> str:
    """Return the name of an input for the start of a message: its path, or a phrase if it was given as values."""
    return source if isinstance(source, str) else f"The array given as {what}"


def reader_of(path: Path) -> Callable[[Path, ExitStack], Arrays] | None:
    """Return the function that lists the arrays of a file with this name, or None if it is in no array format."""
    name = path.name.lower()
    for endings, reader in FORMATS.items():
        if name.endswith(endings):
            return reader
    return None


def split_source(source: str) -> tuple[Path, str | None]:
    """Split "file.fits:SCI" into its path and its selector. An existing file whose name has a colon is not split."""
    if Path(source).exists():
        return Path(source), None
    colons = [position for position, letter in enumerate(source) if letter == ":"]
    for colon in colons:
        path = Path(source[:colon])
        if path.is_file() or reader_of(path):
            return path, source[colon + 1 :]
    return Path(source), None


@contextmanager
def contents(path: Path, what: str) -> Iterator[dict[str, Stored]]:
    """Open a file and yield its numeric arrays by name. ``what`` is its run-file key, for messages.

    An error while the arrays are read is reported as bad input.
    """
    if not path.is_file():
        raise MissingFile(f"{path}: the file given as {what} does not exist. Check the path.", path)
    reader = reader_of(path)
    if not reader:
        raise InputError(f"{path}: cannot tell the format of {what} from its name. Use .fits, .h5, .npy or .npz.")
    try:
        with ExitStack() as stack:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", module="astropy")  # about headers, which hardly matter here
                arrays = reader(path, stack)
            names = tuple(name for name, stored in arrays.items() if np.dtype(stored.array.dtype).kind in "fiu")
            yield {name: replace(arrays[name], path=path, name=name, names_in_file=names, what=what) for name in names}
    except InputError:
        raise
    except MemoryError:
        raise InputError(f"{path}: there is not enough memory to read {what}. Cut it down, or free memory.") from None
    except (OSError, EOFError, ValueError, KeyError, IndexError, TypeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{path}: cannot read {what} ({error}). The file may be damaged; copy or write it again."
        ) from error


def distinct(arrays: Arrays, names: Iterable[str]) -> list[str]:
    """Keep only the first name of each array, since HDF5 links can give one array several."""
    first_names: dict[Hashable, str] = {}
    for name in names:
        identity = arrays[name].identity
        first_names.setdefault(name if identity is None else identity, name)
    return list(first_names.values())


def _selected(arrays: Arrays, selector: str) -> list[str]:
    """Return the names that a selector matches: exactly, or else in any case or as a FITS extension's number."""
    wanted = selector.strip("/")
    if wanted in arrays:
        return [wanted]
    return [name for name, array in arrays.items() if wanted.lower() in (name.lower(), str(array.identity))]


def _bare_name(name: str) -> str:
    """Return an array's name in lower case, without its HDF5 group or the ",2" of a repeated FITS extension."""
    _, _, without_group = name.lower().rpartition("/")
    bare, _, _ = without_group.partition(",")
    return bare


def _likely(arrays: Arrays, ranks: tuple[int, ...], usual: tuple[str, ...]) -> list[str]:
    """Narrow a file's arrays to those whose number of axes is among ``ranks``, and then to those with a ``usual`` name.

    A step that would leave no array is skipped.
    """
    names = [name for name, array in arrays.items() if len(array.shape) in ranks] or list(arrays)
    if 1 in ranks:  # a vector is likelier than an image
        vectors = [name for name in names if len(arrays[name].shape) == 1]
        names = vectors or names
    if len(names) > 1:
        instrument = instrument_of(arrays[names[0]])
        names = instrument.main_arrays(names)
    usually_named = [name for name in names if _bare_name(name) in usual]
    return distinct(arrays, usually_named or names)


@contextmanager
def opened(source: ArraySource, what: str, ranks: tuple[int, ...], usual: tuple[str, ...]) -> Iterator[Stored]:
    """Yield one array, given as itself or as "file[:name]". ``what`` is its run-file key, for messages.

    ``ranks`` are the numbers of axes that it may have. Without a name it is the file's only array of such a rank, or
    else the only one with a ``usual`` name.
    """
    if not isinstance(source, str):
        if isinstance(source, list):
            raise InputError(f"{what} is a list of files, but has to be one. Give one file.")
        yield _with_checked_shape(Stored(source, what=what), label(source, what), ranks)
        return
    path, selector = split_source(source)
    with contents(path, what) as arrays:
        names = _selected(arrays, selector) if selector else _likely(arrays, ranks, usual)
        if len(names) != 1:
            descriptions = [f"{name} {array.shape}" for name, array in arrays.items()]
            listing = ", ".join(descriptions[:_LISTED_ARRAYS]) or "none"
            if selector:
                problem = f"has no numeric array {selector!r}.{did_you_mean(selector, arrays)}"
            else:
                problem = f"does not show which array is {what}."
            raise InputError(f'{path} {problem} Its arrays are: {listing}. Write {what} = "{path.name}:NAME".')
        yield _with_checked_shape(arrays[names[0]], f"{path}: {what}", ranks)


def _with_checked_shape(array: Stored, subject: str, ranks: tuple[int, ...]) -> Stored:
    """Return the array, or refuse it if it is empty or its number of axes is not among ``ranks``."""
    if len(array.shape) not in ranks or 0 in array.shape:
        raise InputError(
            f"{subject} has the shape {tuple(array.array.shape)}, "
            f"but needs {' or '.join(map(str, ranks))} axes longer than one. Check that it is the right file or array."
        )
    return array
