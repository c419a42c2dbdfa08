"""The FITS reader. Astropy does the reading, but for plain floats, which are streamed so that huge cubes fit."""

import bz2
import gzip
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from ..types import Array
from .stored import Arrays, Index, RawArray, Sliceable, Stored

if TYPE_CHECKING:
    from astropy.io import fits

_STREAMS: dict[bytes, Callable[..., Any]] = {b"SI": open, b"\x1f\x8b": gzip.open, b"BZ": bz2.open}


@dataclass
class _Scaled:
    """An image that astropy has to scale or unpack. It takes whole rows, since it reads parts of them one by one."""

    hdu: "fits.ImageHDU"
    whole: bool  # read all at once, because the file is packed and cannot be searched

    def __post_init__(self) -> None:
        header = self.hdu.header
        self.shape: tuple[int, ...] = self.hdu.shape
        self.dtype = np.dtype(np.float64 if header["BITPIX"] == -64 else np.float32)
        self.blank = header["BLANK"] + header.get("BZERO", 0) if isinstance(header.get("BLANK"), int) else None
        self.blank_is_zero = header["BITPIX"] > 0 and header.get("BLANK") == 0

    def __getitem__(self, index: Index) -> Array:
        cut = next((i + 1 for i, part in enumerate(index) if isinstance(part, slice)), len(index))
        values = (self.hdu.data if self.whole else self.hdu.section)[index[:cut]]
        values = values[:, *index[cut:]] if index[cut:] else values
        # astropy leaves blanks in unsigned images, and its older versions take BLANK = 0 for none.
        if self.blank is not None and (values.dtype.kind in "iu" or self.blank_is_zero):
            return np.where(values == self.blank, np.nan, values)
        return values


def _image(hdu: "fits.ImageHDU", stream: IO[bytes] | None, packed: bool) -> Sliceable:
    from astropy.io import fits

    header = hdu.header
    plain = header["BITPIX"] < 0 and (header.get("BSCALE", 1), header.get("BZERO", 0)) == (1, 0)
    if stream and plain and not isinstance(hdu, fits.CompImageHDU):
        return RawArray(stream, hdu.fileinfo()["datLoc"], hdu.shape, np.dtype(f">f{-header['BITPIX'] // 8}"))
    return _Scaled(hdu, whole=packed)


def _columns(hdu: "fits.BinTableHDU") -> Iterator[tuple[str, Stored]]:
    """None of a table that astropy cannot read, which need not be the one that is wanted."""
    try:
        rows = hdu.data
        columns = [(column, np.array(rows[column.name]), np.asarray(rows)[column.name]) for column in hdu.columns]
    except Exception:
        return
    for column, values, raw in columns:
        if column.null not in (None, "") and values.dtype.kind in "fiu":
            values = np.where(np.char.strip(raw.astype(str)) == str(column.null).strip(), np.nan, values)
        yield column.name, Stored(values, unit=column.unit or "")


def fits_arrays(path: Path, stack: ExitStack) -> Arrays:
    """Images by their extension's name, as "SCI,2" where several share one, and the columns of tables."""
    from astropy.io import fits

    file = stack.enter_context(path.open("rb"))
    magic = file.read(2)
    file.seek(0)
    stream = stack.enter_context(_STREAMS[magic](path, "rb")) if magic in _STREAMS else None
    hdus = stack.enter_context(fits.open(file, memmap=False, ignore_missing_simple=True, ignore_missing_end=True))
    names = [hdu.name for hdu in hdus]
    found: Arrays = {}
    for i, hdu in enumerate(hdus):
        name = hdu.name or str(i)
        if names.count(name) > 1:
            name = f"{name},{names[: i + 1].count(name)}"
        if isinstance(hdu, fits.CompImageHDU) or (hdu.is_image and hdu.shape):
            image = _image(hdu, stream, packed=magic != b"SI")
            found[name] = Stored(image, str(hdu.header.get("BUNIT", "")), (hdu.header, hdus[0].header), place=i)
        elif isinstance(hdu, fits.BinTableHDU | fits.TableHDU):
            for column, values in _columns(hdu):
                found[column if column not in found else f"{name}/{column}"] = values
    for name, stored in found.items():
        flags = found.get("DQ" + "".join(name.partition(",")[1:]))
        if flags and flags is not stored and flags.shape in (stored.shape, stored.shape[-2:]):
            found[name] = replace(stored, flags=flags)
    return found
