"""This module reads HDF5 files."""

from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from .stored import Arrays, Stored

if TYPE_CHECKING:
    import h5py


def _open(path: Path) -> "h5py.File":
    """Open a file without a lock, unless this process has it open with one, which HDF5 then insists on."""
    import h5py

    try:
        return h5py.File(path, "r", locking=False)
    except OSError:
        return h5py.File(path, "r")


def _attributes(item: "h5py.Dataset") -> dict[str, object]:
    """Copy a dataset's attributes, so that they outlive the open file. Those of a type that h5py lacks are left out."""
    found = {}
    for name in item.attrs:
        with suppress(OSError, TypeError):
            found[name] = item.attrs[name]
    return found


def _datasets(group: "h5py.Group", prefix: str, ancestors: "list[h5py.Group]") -> Iterator[tuple[str, Stored]]:
    """Yield a group's datasets under every name that leads to them, passing over broken and circular links.

    ``prefix`` is the group's path. ``ancestors`` are the groups from the root to this one: a link to one is circular.
    """
    import h5py

    for name in group:
        try:
            item = group[name]
        except (KeyError, OSError, RuntimeError):
            continue
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            yield prefix + name, Stored(item, headers=(_attributes(item),), identity=item.id)
        elif isinstance(item, h5py.Group) and item not in ancestors:
            yield from _datasets(item, f"{prefix}{name}/", [*ancestors, item])


def hdf5_arrays(path: Path, stack: ExitStack) -> Arrays:
    """List an HDF5 file's datasets by path, such as "group/name". The file stays open until ``stack`` closes."""
    file = stack.enter_context(_open(path))
    return dict(_datasets(file, "", [file["/"]]))
