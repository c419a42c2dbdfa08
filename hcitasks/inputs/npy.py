"""This module reads NumPy's .npy and .npz files."""

import zipfile
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import numpy as np

from ..types import Array
from .stored import Arrays, LazyArray, RawArray, Sliceable, Stored, check_whole


def _npy_stream(stream: IO[bytes], path: Path) -> Sliceable:
    """Wrap a .npy stream for reading in parts. Only its header is parsed, so nothing is ever unpickled."""
    formats = np.lib.format
    reader = formats.read_array_header_1_0 if formats.read_magic(stream) == (1, 0) else formats.read_array_header_2_0
    shape, fortran, dtype = reader(stream)
    raw = RawArray(stream, stream.tell(), shape[::-1] if fortran else shape, dtype)
    if not fortran:
        return raw

    # In Fortran order a frame is scattered through the file, so the array is read whole.
    def whole() -> Array:
        check_whole(f"{path}: an array in Fortran order", raw, "Save numpy.ascontiguousarray of it.")
        return raw[()].T

    return LazyArray(shape, dtype, whole)


def npy_arrays(path: Path, stack: ExitStack) -> Arrays:
    return {"array": Stored(_npy_stream(stack.enter_context(path.open("rb")), path))}


def npz_arrays(path: Path, stack: ExitStack) -> Arrays:
    archive = stack.enter_context(zipfile.ZipFile(path))
    members = [name for name in archive.namelist() if name.endswith(".npy")]
    return {name[:-4]: Stored(_npy_stream(stack.enter_context(archive.open(name)), path)) for name in members}
