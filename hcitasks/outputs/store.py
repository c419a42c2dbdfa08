"""This module keeps residuals in a zarr hierarchy that only ever gains whole files.

    zarr.json                       the format version, and what the last finished run holds
    <identity>/<kind>-<n>/          one zarr array (task, item, ...) per pass, with a chunk per task
    <identity>/<kind>-<n>/cells.json    which items each chunk holds
    <identity>/frames.npz           what whole residuals are made from, where only the planets' rings are kept

``identity`` is a digest of the data and the reduction settings, so a stale residual is never found. A
chunk is written under another name and renamed, and carries a checksum. A chunk that is missing or
fails its checksum was simply never computed. Only what was read and found bad is ever deleted.

A `Cell` names one residual: (separation in px, position angle, number of components, contrast in mag). A `Group` names
several at one position. An item is the 2-D array that is stored for a cell. Its kind is "residual" for a whole image,
"ring" for one row with a fake planet's ring and stamp, or the name of another planet-free product, such as "null".
A pass is the array that one call of `Store.slots` creates for the items that are missing.
"""

import json
import shutil
import uuid
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import google_crc32c
import numpy as np
import zarr
from zarr.buffer.cpu import Buffer
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import MemoryStore

from .._version import __version__
from ..errors import InputError, RunError
from ..graphs.tasks.cells import Cell, Group
from ..reductions import algorithm_of
from ..reductions.scene import Reduction
from ..types import Array, Record
from .files import exists, if_exists, names_in, read, with_retries, write_whole
from .lock import Lease

FORMAT_VERSION = 2  # of the layout above; see "What is released" in docs/architecture.md
_READABLE = (1, 2)  # version 1 has no rings and no frames.npz, and is otherwise the same
_CHECKSUM_BYTES = 4  # of a CRC-32C

ChunkAddress = tuple[str, int]  # an array's folder, and the number of a chunk in it
CellsByChunk = dict[ChunkAddress, dict[Cell, int]]  # for each chunk, the index of each cell's item in it


class IndexEntry(NamedTuple):
    """An IndexEntry says where a stored group lies, and which revision of its algorithm made it."""

    revision: int  # `Algorithm.revision`, which is raised when a correction makes stored residuals wrong
    group: Group
    address: ChunkAddress
    first_item: int  # the index of the group's first item in that chunk


@dataclass(frozen=True)
class StoreSlot:
    """A StoreSlot is the `Slot` of one task: a worker reads that task's stored items through it, and saves the rest."""

    missing: Sequence[Group]
    target: ChunkAddress | None  # where the missing items go
    found: CellsByChunk  # the stored items to read
    release: str  # the driver's version of hcitasks, which a worker's has to match
    lease: Lease | None

    def load(self) -> dict[Cell, Array]:
        """Return the stored items, including the missing ones if an earlier attempt at the task has saved them."""
        items: dict[Cell, Array] = {}
        found = dict(self.found)
        if self.target:
            folder, chunk = self.target
            if _is_whole(_chunk_file(Path(folder), chunk)):
                # This task ran before, on a worker that has since gone and taken the result with it.
                saved_cells = [cell for group in self.missing for cell in group.cells()]
                found[self.target] = {cell: index for index, cell in enumerate(saved_cells)}
        for (folder, chunk), cells in found.items():
            values = _read_chunk(Path(folder), chunk)
            items |= {cell: values[index] for cell, index in cells.items()}
        return items

    def save(self, computed: Sequence[Array]) -> None:
        """Write an item for each cell of ``missing``, in their order, as one chunk that is padded with NaN."""
        assert self.target is not None and self.lease is not None
        if self.release != __version__:
            raise RunError(
                f"A worker runs version {__version__} of hcitasks, not {self.release}. Install one version everywhere."
            )
        folder, chunk = self.target
        array = with_retries(Path(folder), partial(zarr.open_array, folder, mode="r+", zarr_format=3))
        chunk_shape = array.shape[1:]  # (item, y, x)
        values = np.full(chunk_shape, np.nan, np.float32)
        for padded, item in zip(values, computed, strict=False):
            width = item.shape[-1]  # rings differ in length
            padded[:, :width] = item

        def write() -> None:
            # By default zarr writes no file for a chunk that is all NaN, which would then count as never computed.
            array.with_config({"write_empty_chunks": True})[chunk] = values

        self.lease.check()
        with_retries(Path(folder), write)


def _chunk_file(folder: Path, chunk: int) -> Path:
    """Return the path of a task's chunk in the array (task, item, y, x) that ``folder`` holds."""
    return folder / f"c.{chunk}.0.0.0"


def _read_chunk(folder: Path, chunk: int) -> Array:
    """Return a chunk's items (item, y, x). Zarr only decodes them, since it would take a missing file for NaN."""
    try:
        paths = (folder / "zarr.json", _chunk_file(folder, chunk))
        contents = {path.name: read(path) for path in paths}
        buffers = {name: Buffer.from_bytes(content) for name, content in contents.items() if content}
        if len(buffers) < len(paths):
            raise ValueError("a file is missing or empty")
        in_memory = MemoryStore(dict(buffers), read_only=True)
        array = zarr.open_array(in_memory, mode="r", zarr_format=3)
        return np.asarray(array[chunk])
    except RunError:
        raise
    except (ValueError, RuntimeError) as error:
        raise RunError(f"{folder}: cannot read stored residuals ({error}). Run again to recompute them.") from error


def _passes_checksum(raw: bytes) -> bool:
    """Say whether a chunk's bytes match the CRC-32C that zarr's codec puts at their end."""
    if len(raw) <= _CHECKSUM_BYTES:
        return False
    payload = raw[:-_CHECKSUM_BYTES]
    checksum = int.from_bytes(raw[-_CHECKSUM_BYTES:], "little")
    return google_crc32c.value(payload) == checksum


def _is_whole(file: Path) -> bool:
    """Say whether a chunk's file exists and passes its checksum."""
    return _passes_checksum(read(file) or b"")


def _parse_cells(content: bytes) -> list[list[Group]]:
    """Return the groups that each chunk of a pass holds, from the content of its cells.json."""
    groups_by_chunk = []
    for rows in json.loads(content):
        groups = []
        for separation, position_angle, components, contrasts in rows:
            groups.append(Group(separation, position_angle, tuple(components), tuple(contrasts)))
        groups_by_chunk.append(groups)
    return groups_by_chunk


def _groups_of(cells: set[Cell], whole: Group) -> list[Group]:
    """Return groups that hold exactly ``cells``, which are some of the cells of ``whole``.

    A group holds every pair of its numbers of components and its contrasts. So contrasts go into the same group only
    if they need the same numbers of components.
    """
    contrasts_by_components = defaultdict(list)
    for contrast in whole.contrasts:
        needed = []
        for n_components in whole.components:
            if (whole.separation, whole.position_angle, n_components, contrast) in cells:
                needed.append(n_components)
        if needed:
            contrasts_by_components[tuple(needed)].append(contrast)
    return [
        Group(whole.separation, whole.position_angle, components, tuple(contrasts))
        for components, contrasts in contrasts_by_components.items()
    ]


def _attributes(folder: Path) -> Record | None:
    """Return the attributes of a zarr group or array, or None if they are missing or damaged."""
    try:
        content = read(folder / "zarr.json") or b""
        return dict(json.loads(content)["attributes"])
    except (ValueError, KeyError, TypeError):
        return None


def _group_metadata(**attributes: object) -> bytes:
    """Return the zarr.json of a zarr group with these attributes."""
    attributes = {"format_version": FORMAT_VERSION, **attributes}
    return json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes}).encode()


def check_version(root: Path) -> None:
    """Refuse a store that this release cannot read, before anything in it is touched."""
    folders = [root]
    for identity in names_in(root):
        folders += [root / identity / name for name in names_in(root / identity)]
    for folder in folders:
        attributes = _attributes(folder)
        if attributes is None:
            continue
        version = attributes.get("format_version")
        if version not in _READABLE:
            raise InputError(
                f"{root}: this residual store has format version {version}, "
                f"and this release reads up to {FORMAT_VERSION}. "
                "It was left untouched. Upgrade hcitasks, or choose another output folder."
            )


def last_run(root: Path) -> Record | None:
    """Return what `Store.description` recorded of the run whose results the folder holds."""
    check_version(root)
    attributes = _attributes(root) or {}
    return attributes.get("last_run")


class Store:
    """A Store holds the residuals of one identity. As a graph's `Cache`, it counts those computed and reused.

    ``computed`` and ``reused`` count cells of the kinds "residual" and "ring", planet-free ones too. They grow when
    `slots` plans the tasks, not when those run.
    """

    def __init__(
        self,
        root: Path,
        identity: str,
        *,
        lease: Lease | None = None,
        verify: bool = True,
        reduction: Reduction | None = None,
    ) -> None:
        """Open the store, for writing if given the ``lease`` on its output folder.

        Given the ``reduction``, it skips residuals that a later revision has corrected. Without ``verify``, it
        takes any chunk that exists for whole, and damage shows only when that chunk is read.
        """
        self.reduction = reduction or Reduction()
        self.algorithm = algorithm_of(self.reduction)
        self.skips_corrected = reduction is not None
        check_version(root)
        self.root = root.absolute()
        self.identity = identity
        self.lease = lease
        self.verify = verify
        self.folder = self.root / identity
        self.computed = 0
        self.reused = 0
        #: The stored groups, by (kind, separation, position angle).
        self._index: dict[tuple[str, float, float], list[IndexEntry]] = defaultdict(list)
        #: Each position's (n_components, contrast) that were asked for, so that asking again is not counted as reuse.
        self._counted: dict[tuple[float, float], set[tuple[int, float]]] = defaultdict(set)
        self._seen: set[Path] = set()  # passes that are in the index
        self._own: set[Path] = set()  # passes of this very run, whose gigabytes are checked only if they are read
        if lease:
            for folder in (self.root, self.folder):
                if _attributes(folder) is None:
                    write_whole(folder / "zarr.json", _group_metadata())
        self.refresh()

    def refresh(self) -> None:
        """Index the passes that were written since the last call. No task may be writing."""
        if self.lease:
            self.lease.check()
        for name in names_in(self.folder):
            folder = self.folder / name
            is_pass = "-" in name
            if is_pass and folder not in self._seen:
                self._seen.add(folder)
                self._index_pass(folder)

    def _index_pass(self, folder: Path) -> None:
        """Index the whole chunks of one pass. A writer also deletes what that pass left that is of no use."""
        metadata = read(folder / "zarr.json")
        cells = read(folder / "cells.json")
        if metadata is None or cells is None:
            # A run was killed while it set the pass up. If there are chunks, the files are only hidden for a time.
            has_chunks = any(name.startswith("c.") for name in names_in(folder))
            if not has_chunks:
                self._delete(folder)
            return
        try:
            revision = json.loads(metadata)["attributes"].get("revision", 1)
            groups_by_chunk = _parse_cells(cells)
        except (ValueError, KeyError, TypeError, AttributeError):
            self._delete(folder)
            return
        kind, _, _ = folder.name.rpartition("-")
        for chunk, groups in enumerate(groups_by_chunk):
            if self._is_usable(_chunk_file(folder, chunk)):
                address = (str(folder), chunk)
                first_item = 0
                for group in groups:
                    entry = IndexEntry(revision, group, address, first_item)
                    self._index[kind, group.separation, group.position_angle].append(entry)
                    first_item += group.size
        for name in names_in(folder):
            if self.lease and name.endswith(".partial"):
                if_exists(folder / name, Path.unlink)

    def _is_usable(self, file: Path) -> bool:
        """Say whether a chunk can be used. A writer deletes one that fails its checksum."""
        if not self.verify or file.parent in self._own:
            return exists(file)
        raw = read(file)
        if raw is None:
            return False
        if _passes_checksum(raw):
            return True
        if self.lease:
            if_exists(file, Path.unlink)
        return False

    def _delete(self, folder: Path) -> None:
        """Delete a pass, unless the store is open only for reading."""
        if self.lease:
            shutil.rmtree(folder, ignore_errors=True)

    def _look_up(self, kind: str, group: Group, found: CellsByChunk) -> list[Group]:
        """Add a group's stored cells to ``found``, and return the rest as groups."""
        usable_kinds = [kind]
        if kind == "ring":
            usable_kinds.append("residual")  # a whole residual holds its ring
        entries: list[IndexEntry] = []
        for usable_kind in usable_kinds:
            entries += self._index.get((usable_kind, group.separation, group.position_angle), [])
        newest_first = sorted(entries, key=lambda entry: -entry.revision)

        missing = set(group.cells())
        for entry in newest_first:
            for index, cell in enumerate(entry.group.cells(), entry.first_item):
                _, _, n_components, _ = cell
                if cell in missing and not self._is_outdated(entry.revision, n_components):
                    missing.remove(cell)
                    found.setdefault(entry.address, {})[cell] = index
        if "residual" in usable_kinds:
            self._count_cells(group, missing)
        return _groups_of(missing, group)

    def _count_cells(self, group: Group, missing: set[Cell]) -> None:
        """Count a group's ``missing`` cells as computed, and the rest as reused unless they were asked for before."""
        counted = self._counted[group.separation, group.position_angle]
        self.computed += len(missing)
        asked_for = []
        for cell in group.cells():
            _, _, n_components, contrast = cell
            if cell not in missing and (n_components, contrast) not in counted:
                self.reused += 1
            asked_for.append((n_components, contrast))
        counted.update(asked_for)

    def _is_outdated(self, revision: int, n_components: int) -> bool:
        """Say whether residuals of this revision are wrong, by a later correction of the algorithm."""
        if not self.skips_corrected:
            return False
        return revision < self.algorithm.oldest_revision(self.reduction, n_components)

    def has(self, kind: str) -> bool:
        """Say whether any item of this kind was found by `refresh`, of whatever revision."""
        return any(stored_kind == kind for stored_kind, _, _ in self._index)

    def slots(self, kind: str, shape: tuple[int, ...], tasks: Sequence[Sequence[Group]]) -> list[StoreSlot]:
        """Return a slot for each task, and create the array of a new pass for whatever they lack.

        ``tasks`` lists the groups that each task wants, and ``shape`` is the (y, x) of one item. A store that was
        opened without a lease refuses tasks that lack anything.
        """
        folder = self.folder / f"{kind}-{uuid.uuid4().hex[:12]}"
        slots = []
        groups_by_chunk: list[list[Group]] = []  # a chunk for each task that lacks something
        for groups in tasks:
            found: CellsByChunk = {}
            missing = []
            for group in groups:
                missing += self._look_up(kind, group, found)
            target = None
            if missing:
                target = (str(folder), len(groups_by_chunk))
                groups_by_chunk.append(missing)
            slots.append(StoreSlot(missing, target, found, __version__, self.lease))
        if groups_by_chunk:
            if not self.lease:
                raise InputError(f"{self.root}: some residuals are missing or damaged. Run again to recompute them.")
            self.lease.check()
            self._create_pass(folder, shape, groups_by_chunk)
        return slots

    def _create_pass(self, folder: Path, item_shape: tuple[int, ...], groups_by_chunk: list[list[Group]]) -> None:
        """Create the empty array (task, item, y, x) of a pass, and then record which groups each chunk will hold."""
        items_by_chunk = [sum(group.size for group in groups) for groups in groups_by_chunk]
        most_items = max(items_by_chunk)
        create = partial(
            zarr.create_array,
            folder,
            overwrite=True,  # what a first try has left
            shape=(len(groups_by_chunk), most_items, *item_shape),
            chunks=(1, most_items, *item_shape),
            dtype="float32",
            fill_value=np.nan,
            compressors=[BloscCodec(cname="lz4", clevel=3, shuffle="shuffle"), Crc32cCodec()],
            chunk_key_encoding={"name": "default", "separator": "."},
            attributes={"format_version": FORMAT_VERSION, "revision": self.algorithm.revision},
            dimension_names=["task", "item", "y", "x"],
        )
        with_retries(folder, create)
        self._own.add(folder)
        write_whole(folder / "cells.json", json.dumps(groups_by_chunk).encode())

    def description(self, run: Record) -> bytes:
        """Return the store's zarr.json, with a record of which residuals belong to the folder's results."""
        return _group_metadata(last_run={**run, "identity": self.identity})
