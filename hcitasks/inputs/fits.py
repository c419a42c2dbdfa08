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

_UNCOMPRESSED = b"SI"  # the first two bytes of a plain FITS file, which starts with "SIMPLE"
#: How to open a file as a stream, by its first two bytes.
_STREAMS: dict[bytes, Callable[..., Any]] = {_UNCOMPRESSED: open, b"\x1f\x8b": gzip.open, b"BZ": bz2.open}


@dataclass
class _ScaledImage:
    """A _ScaledImage is one that astropy has to scale or unpack, and whose BLANK pixels are read as NaN.

    It is read in whole rows and cut afterwards, since astropy would read the parts of rows one by one.
    """

    hdu: "fits.ImageHDU"
    path: Path
    whole: bool  # read all at once, because the file is compressed and seeking in it is slow

    def __post_init__(self) -> None:
        header = self.hdu.header
        self.shape: tuple[int, ...] = self.hdu.shape
        self.dtype = np.dtype(np.float64 if header["BITPIX"] == -64 else np.float32)
        self.blank = None  # the value that astropy gives for a blank pixel, where it does not make it NaN
        if isinstance(header.get("BLANK"), int):
            self.blank = header["BLANK"] + header.get("BZERO", 0)
        is_integer = header["BITPIX"] > 0
        self.blank_is_zero = is_integer and header.get("BLANK") == 0

    def __getitem__(self, index: Index) -> Array:
        if self.whole:
            check_whole(f"{self.path}: a compressed image that is not plain floats", self, "Unpack the file.")
        # astropy applies the index up to and including its first slice, and NumPy applies the rest.
        sliced_axes = [axis for axis, part in enumerate(index) if isinstance(part, slice)]
        n_outer = sliced_axes[0] + 1 if sliced_axes else len(index)
        outer_index, inner_index = index[:n_outer], index[n_outer:]
        image = self.hdu.data if self.whole else self.hdu.section
        values = image[outer_index]
        if inner_index:
            values = values[:, *inner_index]
        # astropy leaves blanks in unsigned images, and its older versions take BLANK = 0 for none.
        if self.blank is not None and (values.dtype.kind in "iu" or self.blank_is_zero):
            return np.where(values == self.blank, np.nan, values)
        return values


def _image(hdu: "fits.ImageHDU", path: Path, stream: IO[bytes] | None, is_compressed: bool) -> Sliceable:
    """Wrap an image for reading in parts: from the file's ``stream`` if it is plain floats, else through astropy."""
    from astropy.io import fits

    header = hdu.header
    is_float = header["BITPIX"] < 0  # BITPIX is the number of bits in a value, and negative for floats
    is_unscaled = header.get("BSCALE", 1) == 1 and header.get("BZERO", 0) == 0
    if stream and is_float and is_unscaled and not isinstance(hdu, fits.CompImageHDU):
        n_bytes = -header["BITPIX"] // 8
        data_offset = hdu.fileinfo()["datLoc"]
        return RawArray(stream, data_offset, hdu.shape, np.dtype(f">f{n_bytes}"))
    return _ScaledImage(hdu, path, whole=is_compressed)


def _refused_column(hdu: "fits.BinTableHDU", path: Path) -> Stored:
    """Return a stand-in for a column of a table that is too large. It raises only if it is read."""

    def read() -> Array:
        remedy = "Save the columns that are needed in a file of their own."
        raise too_many_bytes(f"{path}: the table", hdu.size, MOST_FITS_TABLE_BYTES, remedy)

    n_rows = hdu.header["NAXIS2"]
    return Stored(LazyArray((n_rows,), float, read))


def _columns(hdu: "fits.BinTableHDU", path: Path) -> Iterator[tuple[str, Stored]]:
    """Yield a table's columns by name, with NaN for null values.

    A table that astropy cannot read yields nothing, since the array that is wanted may be elsewhere in the file.
    """
    columns = []
    try:
        if hdu.size > MOST_FITS_TABLE_BYTES:
            for name in hdu.columns.names:
                yield name, _refused_column(hdu, path)
            return
        rows = hdu.data
        for column in hdu.columns:
            values = np.array(rows[column.name])
            unscaled = np.asarray(rows)[column.name]  # as in the file, which is how the null value is stated
            columns.append((column, values, unscaled))
    except Exception:
        return
    for column, values, unscaled in columns:
        if column.null not in (None, "") and values.dtype.kind in "fiu":
            is_null = np.char.strip(unscaled.astype(str)) == str(column.null).strip()
            values = np.where(is_null, np.nan, values)
        yield column.name, Stored(values, unit=column.unit or "")


def _extension_name(names: list[str], number: int) -> str:
    """Name the extension with this number: by its EXTNAME among ``names``, or else by that number.

    Extensions that share an EXTNAME are counted from 1, as in "SCI,2".
    """
    name = names[number] or str(number)
    if names.count(name) > 1:
        occurrence = names[: number + 1].count(name)
        return f"{name},{occurrence}"
    return name


def _attach_flags(arrays: Arrays) -> None:
    """Give each array the DQ array of its shape or frame size. That of "SCI" is "DQ", and that of "SCI,2" is "DQ,2"."""
    for name, stored in arrays.items():
        _, comma, occurrence = name.partition(",")
        flags = arrays.get(f"DQ{comma}{occurrence}")
        if flags and flags is not stored and flags.shape in (stored.shape, stored.shape[-2:]):
            arrays[name] = replace(stored, flags=flags)


def fits_arrays(path: Path, stack: ExitStack) -> Arrays:
    """List a FITS file's images and table columns by name. The file stays open until ``stack`` closes."""
    from astropy.io import fits

    file = stack.enter_context(path.open("rb"))
    first_bytes = file.read(2)
    file.seek(0)
    stream = None
    if first_bytes in _STREAMS:
        open_stream = _STREAMS[first_bytes]
        stream = stack.enter_context(open_stream(path, "rb"))
    hdus = stack.enter_context(fits.open(file, memmap=False, ignore_missing_simple=True, ignore_missing_end=True))
    names = [hdu.name for hdu in hdus]
    headers = tuple(hdu.header for hdu in hdus)
    arrays: Arrays = {}
    for number, hdu in enumerate(hdus):
        name = _extension_name(names, number)
        if isinstance(hdu, fits.CompImageHDU) or (hdu.is_image and hdu.shape):
            image = _image(hdu, path, stream, is_compressed=first_bytes != _UNCOMPRESSED)
            unit = str(hdu.header.get("BUNIT", ""))
            primary_header = headers[0]
            arrays[name] = Stored(image, unit, (hdu.header, primary_header), identity=number, file_headers=headers)
        elif isinstance(hdu, fits.BinTableHDU | fits.TableHDU):
            for column_name, column in _columns(hdu, path):
                unique_name = f"{name}/{column_name}" if column_name in arrays else column_name
                arrays[unique_name] = column
    _attach_flags(arrays)
    return arrays
