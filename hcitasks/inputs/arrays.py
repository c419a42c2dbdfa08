"""Arrays in FITS, HDF5 and NumPy files, read a few frames at a time.

A new format is a function that lists a file's arrays, registered in `FORMATS`.
"""

import bz2
import gzip
import math
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, did_you_mean

Arrays = dict[str, Any]  # each has shape, dtype and NumPy's indexing by integers and slices


@dataclass
class _Raw:
    """A C-ordered array in a stream. Reading it this way needs no memory map, and works through gzip."""

    stream: IO[bytes]
    offset: int
    shape: tuple[int, ...]
    stored: np.dtype[Any]
    scaling: tuple[float, float, int | None] = (1, 0, None)  # FITS: BSCALE, BZERO, BLANK

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.stored

    def _values(self, start: int, count: int) -> NDArray[Any]:
        self.stream.seek(self.offset + start * self.stored.itemsize)
        raw = self.stream.read(count * self.stored.itemsize)
        if len(raw) < count * self.stored.itemsize:
            raise EOFError("the file ends early")
        return np.frombuffer(raw, self.stored)

    def _read(self, start: int, shape: tuple[int, ...], index: tuple[Any, ...]) -> NDArray[Any]:
        if not index:
            return self._values(start, math.prod(shape)).reshape(shape)
        first = index[0]
        rest = index[1:]
        stride = math.prod(shape[1:])
        if not isinstance(first, slice):
            return self._read(start + first * stride, shape[1:], rest)
        low, high, _ = first.indices(shape[0])
        if len(shape) > 2 and stride > 2**14:  # large frames: only the rows that are wanted
            return np.array([self._read(start + i * stride, shape[1:], rest) for i in range(low, high)])
        return self._values(start + low * stride, (high - low) * stride).reshape(-1, *shape[1:])[:, *rest]

    def __getitem__(self, index: tuple[Any, ...]) -> NDArray[Any]:
        values = self._read(0, self.shape, index)
        (scale, zero, blank) = self.scaling
        if (scale, zero, blank) == (1, 0, None):
            return values
        return np.where(values == blank, np.nan, values * float(scale) + float(zero))


@dataclass
class _Lazy:
    """An array that is read whole, when it is first indexed."""

    shape: tuple[int, ...]
    dtype: Any
    read: Callable[[], Any]
    values: Any = None

    def __getitem__(self, index: tuple[Any, ...]) -> Any:
        if self.values is None:
            self.values = np.asarray(self.read())
        return self.values[index]


def _fits(path: Path, stack: ExitStack) -> Arrays:
    from astropy.io import fits

    stream: Any = stack.enter_context(path.open("rb"))
    opener: Any = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open}.get(stream.read(2))
    stream = stack.enter_context(opener(path)) if opener else stream
    hdus = stack.enter_context(
        fits.open(
            stack.enter_context(path.open("rb")), memmap=False, ignore_missing_simple=True, ignore_missing_end=True
        )
    )
    found: Arrays = {}
    for i, hdu in enumerate(hdus):
        name = hdu.name if hdu.name and hdu.name not in found else str(i)
        if isinstance(hdu, fits.CompImageHDU):
            found[name] = hdu.section
        elif hdu.is_image and hdu.shape:
            header, bits = hdu.header, hdu.header["BITPIX"]
            stored = np.dtype("u1" if bits == 8 else f">{'i' if bits > 0 else 'f'}{abs(bits) // 8}")
            scaling = (header.get("BSCALE", 1), header.get("BZERO", 0), header.get("BLANK") if bits > 0 else None)
            found[name] = _Raw(stream, hdu.fileinfo()["datLoc"], hdu.shape, stored, scaling)
        elif isinstance(hdu, fits.BinTableHDU | fits.TableHDU):
            for column in hdu.columns.names:
                found[column if column not in found else f"{name}/{column}"] = np.array(hdu.data[column])
    return found


def _npy_stream(stream: IO[bytes]) -> Any:
    """Only the header is parsed, so an object array is never unpickled."""
    formats = np.lib.format
    reader = formats.read_array_header_1_0 if formats.read_magic(stream) == (1, 0) else formats.read_array_header_2_0
    shape, fortran, dtype = reader(stream)
    raw = _Raw(stream, stream.tell(), shape[::-1] if fortran else shape, dtype)
    return _Lazy(shape, dtype, lambda: raw[()].T) if fortran else raw


def _npy(path: Path, stack: ExitStack) -> Arrays:
    return {"array": _npy_stream(stack.enter_context(path.open("rb")))}


def _npz(path: Path, stack: ExitStack) -> Arrays:
    archive = stack.enter_context(zipfile.ZipFile(path))
    members = [name for name in archive.namelist() if name.endswith(".npy")]
    return {name[:-4]: _npy_stream(stack.enter_context(archive.open(name))) for name in members}


def _hdf5(path: Path, stack: ExitStack) -> Arrays:
    import h5py

    found: Arrays = {}
    file = stack.enter_context(h5py.File(path, "r", locking=False))
    file.visititems(lambda name, item: found.update({name: item}) if isinstance(item, h5py.Dataset) else None)
    return found


FORMATS: dict[tuple[str, ...], Callable[[Path, ExitStack], Arrays]] = {
    tuple(f".{name}{packed}" for name in ("fits", "fit", "fts") for packed in ("", ".gz", ".bz2", ".fz")): _fits,
    (".fz",): _fits,
    (".npy",): _npy,
    (".npz",): _npz,
    (".h5", ".hdf5", ".hdf", ".he5"): _hdf5,
}


def reader_of(path: Path) -> Callable[[Path, ExitStack], Arrays] | None:
    return next((reader for endings, reader in FORMATS.items() if path.name.lower().endswith(endings)), None)


def split_source(source: str) -> tuple[Path, str | None]:
    """The path and the selector of "file.fits:SCI". A file whose own name has a colon wins."""
    if not Path(source).exists():
        for i in (i for i, letter in enumerate(source) if letter == ":"):
            if Path(source[:i]).is_file() or reader_of(Path(source[:i])):
                return Path(source[:i]), source[i + 1 :]
    return Path(source), None


class Squeezed:
    """An array without its axes of length one."""

    def __init__(self, array: Any) -> None:
        self.array = array
        self.shape = tuple(n for n in array.shape if n != 1)
        self.precise = np.dtype(array.dtype).kind == "f" and np.dtype(array.dtype).itemsize > 4

    def read(self, *index: int | slice) -> NDArray[Any]:
        given = iter(index)
        return np.asarray(self.array[tuple(0 if n == 1 else next(given, slice(None)) for n in self.array.shape)])


@contextmanager
def contents(path: Path, what: str) -> Iterator[dict[str, Squeezed]]:
    """The numeric arrays in a file, by name. A fault while they are read is reported as bad input."""
    if not path.is_file():
        raise InputError(f"{path}: the file given as {what} does not exist. Check the path.")
    if not (reader := reader_of(path)):
        raise InputError(f"{path}: cannot tell the format of {what} from its name. Use .fits, .h5, .npy or .npz.")
    try:
        with ExitStack() as stack:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", module="astropy")  # about headers, which hardly matter here
                arrays = reader(path, stack)
            yield {
                name: Squeezed(a)
                for name, a in arrays.items()
                if np.dtype(a.dtype).kind in "fiu" and a.shape is not None
            }
    except InputError:
        raise
    except (OSError, EOFError, ValueError, KeyError, IndexError, TypeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{path}: cannot read {what} ({error}). The file may be damaged; copy or write it again."
        ) from error


@contextmanager
def opened(source: Any, what: str, ranks: tuple[int, ...], usual: tuple[str, ...]) -> Iterator[Squeezed]:
    """One array, given as itself or as "file[:name]". ``what`` is its run-file key.

    Without a name it is the file's only array of a fitting rank, or else the only one with a ``usual`` name.
    """
    if not isinstance(source, str):
        yield _ranked(Squeezed(source), f"The array given as {what}", ranks)
        return
    path, selector = split_source(source)
    with contents(path, what) as arrays:
        names = [name for name, array in arrays.items() if len(array.shape) in ranks] or list(arrays)
        if selector:
            wanted = selector.strip("/")
            names = [name for name in arrays if name == wanted] or [
                name for name in arrays if name.lower() == wanted.lower()
            ]
            if not names and wanted.isdigit() and reader_of(path) is _fits:
                names = _fits_names(path, int(wanted), arrays)
        elif len(names) > 1:
            names = [name for name in names if name.lower().rsplit("/", 1)[-1] in usual] or names
        if len(names) != 1:
            listing = ", ".join(f"{name} {array.shape}" for name, array in list(arrays.items())[:20]) or "none"
            problem = (
                f"has no numeric array {selector!r}.{did_you_mean(selector, arrays)}"
                if selector
                else f"does not show which array is {what}."
            )
            raise InputError(f'{path} {problem} Its arrays are: {listing}. Write {what} = "{path.name}:NAME".')
        yield _ranked(arrays[names[0]], f"{path}: {what}", ranks)


def _fits_names(path: Path, extension: int, arrays: dict[str, Squeezed]) -> list[str]:
    from astropy.io import fits

    name = fits.getheader(path, extension).get("EXTNAME", "PRIMARY" if extension == 0 else "")
    return [known for known in arrays if known == name.upper()]


def _ranked(array: Squeezed, label: str, ranks: tuple[int, ...]) -> Squeezed:
    if len(array.shape) not in ranks or 0 in array.shape:
        raise InputError(
            f"{label} has the shape {tuple(array.array.shape)}, "
            f"but needs {' or '.join(map(str, ranks))} axes longer than one. Check that it is the right file or array."
        )
    return array
