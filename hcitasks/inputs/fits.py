"""The FITS reader."""

import bz2
import gzip
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from .stored import Arrays, RawArray


def fits_arrays(path: Path, stack: ExitStack) -> Arrays:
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
            found[name] = RawArray(stream, hdu.fileinfo()["datLoc"], hdu.shape, stored, scaling)
        elif isinstance(hdu, fits.BinTableHDU | fits.TableHDU):
            for column in hdu.columns.names:
                found[column if column not in found else f"{name}/{column}"] = np.array(hdu.data[column])
    return found


def fits_names(path: Path, extension: int, arrays: Iterable[str]) -> list[str]:
    from astropy.io import fits

    name = fits.getheader(path, extension).get("EXTNAME", "PRIMARY" if extension == 0 else "")
    return [known for known in arrays if known == name.upper()]
