"""The HDF5 reader."""

from contextlib import ExitStack
from pathlib import Path

from .stored import Arrays


def hdf5_arrays(path: Path, stack: ExitStack) -> Arrays:
    import h5py

    found: Arrays = {}
    file = stack.enter_context(h5py.File(path, "r", locking=False))
    file.visititems(lambda name, item: found.update({name: item}) if isinstance(item, h5py.Dataset) else None)
    return found
