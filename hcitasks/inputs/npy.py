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
    version = np.lib.format.read_magic(stream)
    read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, is_fortran_order, dtype = read_header(stream)
    if not is_fortran_order:
        return RawArray(stream, stream.tell(), shape, dtype)

    # In Fortran order a frame is scattered through the file, so the array is read whole.
    transposed = RawArray(stream, stream.tell(), shape[::-1], dtype)

    def whole() -> Array:
        check_whole(f"{path}: an array in Fortran order", transposed, "Save numpy.ascontiguousarray of it.")
        return transposed[()].T

    return LazyArray(shape, dtype, whole)


def npy_arrays(path: Path, stack: ExitStack) -> Arrays:
    """List the one array of a .npy file. The file stays open until ``stack`` closes."""
    stream = stack.enter_context(path.open("rb"))
    return {"array": Stored(_npy_stream(stream, path))}


def npz_arrays(path: Path, stack: ExitStack) -> Arrays:
    """List the arrays of a .npz file by name. The file stays open until ``stack`` closes."""
    archive = stack.enter_context(zipfile.ZipFile(path))
    arrays = {}
    for member in archive.namelist():
        if member.endswith(".npy"):
            stream = stack.enter_context(archive.open(member))
            arrays[member.removesuffix(".npy")] = Stored(_npy_stream(stream, path))
    return arrays
