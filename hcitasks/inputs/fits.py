"""This module reads FITS files with astropy, except for plain floats, which it streams so that huge cubes fit."""

import bz2
import gzip
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from ..types import Array
from .sizes import MOST_FITS_TABLE_BYTES, too_many_bytes
from .stored import Arrays, Index, LazyArray, RawArray, Sliceable, Stored, check_whole

if TYPE_CHECKING:
    from astropy.io import fits

#: How to open a file as a stream, by its first two bytes: plain FITS starts with "SIMPLE"; the rest are gzip and bzip2.
_STREAMS: dict[bytes, Callable[..., Any]] = {b"SI": open, b"\x1f\x8b": gzip.open, b"BZ": bz2.open}


@dataclass
class _Scaled:
    """A _Scaled image is one that astropy has to scale or unpack, and whose BLANK pixels are read as NaN.

    It is read in whole rows and cut afterwards, since astropy would read the parts of rows one by one.
    """

    hdu: "fits.ImageHDU"
    path: Path
    whole: bool  # read all at once, because the file is compressed and seeking in it is slow

    def __post_init__(self) -> None:
        header = self.hdu.header
        self.shape: tuple[int, ...] = self.hdu.shape
        self.dtype = np.dtype(np.float64 if header["BITPIX"] == -64 else np.float32)
        self.blank = header["BLANK"] + header.get("BZERO", 0) if isinstance(header.get("BLANK"), int) else None
        self.blank_is_zero = header["BITPIX"] > 0 and header.get("BLANK") == 0

    def __getitem__(self, index: Index) -> Array:
        if self.whole:
            check_whole(f"{self.path}: a compressed image that is not plain floats", self, "Unpack the file.")
        cut = next((i + 1 for i, part in enumerate(index) if isinstance(part, slice)), len(index))
        values = (self.hdu.data if self.whole else self.hdu.section)[index[:cut]]
        values = values[:, *index[cut:]] if index[cut:] else values
        # astropy leaves blanks in unsigned images, and its older versions take BLANK = 0 for none.
        if self.blank is not None and (values.dtype.kind in "iu" or self.blank_is_zero):
            return np.where(values == self.blank, np.nan, values)
        return values


def _image(hdu: "fits.ImageHDU", path: Path, stream: IO[bytes] | None, packed: bool) -> Sliceable:
    """Wrap an image for reading in parts: straight from ``stream`` if it is plain floats, else through astropy."""
    from astropy.io import fits

    header = hdu.header
    plain = header["BITPIX"] < 0 and (header.get("BSCALE", 1), header.get("BZERO", 0)) == (1, 0)
    if stream and plain and not isinstance(hdu, fits.CompImageHDU):
        return RawArray(stream, hdu.fileinfo()["datLoc"], hdu.shape, np.dtype(f">f{-header['BITPIX'] // 8}"))
    return _Scaled(hdu, path, whole=packed)


def _refused_column(hdu: "fits.BinTableHDU", path: Path) -> Stored:
    """Return a stand-in for a column of a table that is too large. It raises only if it is read."""

    def read() -> Array:
        remedy = "Save the columns that are needed in a file of their own."
        raise too_many_bytes(f"{path}: the table", hdu.size, MOST_FITS_TABLE_BYTES, remedy)

    return Stored(LazyArray((hdu.header["NAXIS2"],), float, read))


def _columns(hdu: "fits.BinTableHDU", path: Path) -> Iterator[tuple[str, Stored]]:
    """Yield a table's columns by name, with NaN for null values.

    A table that astropy cannot read yields nothing, since the array that is wanted may be elsewhere in the file.
    """
    try:
        if hdu.size > MOST_FITS_TABLE_BYTES:
            yield from ((name, _refused_column(hdu, path)) for name in hdu.columns.names)
            return
        rows = hdu.data
        columns = [(column, np.array(rows[column.name]), np.asarray(rows)[column.name]) for column in hdu.columns]
    except Exception:
        return
    for column, values, raw in columns:
        if column.null not in (None, "") and values.dtype.kind in "fiu":
            values = np.where(np.char.strip(raw.astype(str)) == str(column.null).strip(), np.nan, values)
        yield column.name, Stored(values, unit=column.unit or "")


def fits_arrays(path: Path, stack: ExitStack) -> Arrays:
    """List a FITS file's images and table columns by name, and attach to each any DQ array that fits it.

    An image has its extension's name, or one like "SCI,2" where several extensions share a name.
    """
    from astropy.io import fits

    file = stack.enter_context(path.open("rb"))
    magic = file.read(2)
    file.seek(0)
    stream = stack.enter_context(_STREAMS[magic](path, "rb")) if magic in _STREAMS else None
    hdus = stack.enter_context(fits.open(file, memmap=False, ignore_missing_simple=True, ignore_missing_end=True))
    names, headers = [hdu.name for hdu in hdus], tuple(hdu.header for hdu in hdus)
    found: Arrays = {}
    for i, hdu in enumerate(hdus):
        name = hdu.name or str(i)
        if names.count(name) > 1:
            name = f"{name},{names[: i + 1].count(name)}"
        if isinstance(hdu, fits.CompImageHDU) or (hdu.is_image and hdu.shape):
            image = _image(hdu, path, stream, packed=magic != b"SI")
            unit = str(hdu.header.get("BUNIT", ""))
            found[name] = Stored(image, unit, (hdu.header, headers[0]), place=i, file_headers=headers)
        elif isinstance(hdu, fits.BinTableHDU | fits.TableHDU):
            for column, values in _columns(hdu, path):
                found[column if column not in found else f"{name}/{column}"] = values
    for name, stored in found.items():
        # The flags of "SCI" are in "DQ", and those of "SCI,2" in "DQ,2".
        flags = found.get("DQ" + "".join(name.partition(",")[1:]))
        if flags and flags is not stored and flags.shape in (stored.shape, stored.shape[-2:]):
            found[name] = replace(stored, flags=flags)
    return found
