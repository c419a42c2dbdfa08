"""The residual store: a zarr hierarchy that only ever gains whole files.

    zarr.json                       the format version, and what the last finished run holds
    <identity>/<kind>-<n>/          one zarr array (task, item, ...) per pass, with a chunk per task
    <identity>/<kind>-<n>/cells.json    which items each chunk holds
    <identity>/frames.npz           what whole residuals are made from, where only the planets' rings are kept

``identity`` is a digest of the data and the reduction settings, so a stale residual is never found. A
chunk is written under another name and renamed, and carries a checksum. A chunk that is missing or
fails its checksum was simply never computed.
"""

import json
import shutil
import uuid
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import google_crc32c
import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec

from .._version import __version__
from ..errors import InputError, RunError
from ..graphs.tasks.cells import Cell, Group
from ..reductions import REVISION, oldest_revision
from ..reductions.scene import Reduction
from ..types import Array, Record
from .files import replacing

FORMAT_VERSION = 2
_READABLE = (1, 2)  # version 1 has no rings and no frames.npz, and is otherwise the same

Place = tuple[str, int]  # an array's folder, and a chunk in it


class Entry(NamedTuple):
    revision: int
    group: Group
    place: Place
    first: int  # the group's first item in that chunk


@dataclass(frozen=True)
class StoreSlot:
    missing: Sequence[Group]
    target: Place | None
    found: dict[Place, dict[Cell, int]]
    release: str  # the driver's

    def load(self) -> dict[Cell, Array]:
        items: dict[Cell, Array] = {}
        found = dict(self.found)
        if self.target and _is_whole(_chunk_file(Path(self.target[0]), self.target[1])):
            # This task ran before, on a worker that has since gone and taken the result with it.
            found[self.target] = {
                cell: i for i, cell in enumerate(cell for group in self.missing for cell in group.cells())
            }
        for (folder, chunk), cells in found.items():
            try:
                if not _chunk_file(Path(folder), chunk).exists():  # zarr would quietly give NaN
                    raise FileNotFoundError("a file is missing")
                values = np.asarray(zarr.open_array(folder, mode="r", zarr_format=3)[chunk])
            except (OSError, ValueError, RuntimeError) as error:
                raise RunError(
                    f"{folder}: cannot read stored residuals ({error}). Run again to recompute them."
                ) from error
            items |= {cell: values[index] for cell, index in cells.items()}
        return items

    def save(self, computed: Sequence[Array]) -> None:
        assert self.target is not None
        if self.release != __version__:
            raise RunError(
                f"A worker runs version {__version__} of hcitasks, not {self.release}. Install one version everywhere."
            )
        array = zarr.open_array(self.target[0], mode="r+", zarr_format=3).with_config({"write_empty_chunks": True})
        values = np.full(array.shape[1:], np.nan, np.float32)
        for row, item in zip(values, computed, strict=False):
            row[:, : item.shape[-1]] = item  # rings differ in length
        array[self.target[1]] = values


def _chunk_file(folder: Path, chunk: int) -> Path:
    return folder / f"c.{chunk}.0.0.0"


def _is_whole(file: Path) -> bool:
    try:
        raw = file.read_bytes()
    except FileNotFoundError:
        return False
    return len(raw) > 4 and google_crc32c.value(raw[:-4]) == int.from_bytes(raw[-4:], "little")


def _attributes(folder: Path) -> Record | None:
    try:
        return dict(json.loads((folder / "zarr.json").read_bytes())["attributes"])
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _write_group(folder: Path, attributes: Record) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    with replacing(folder / "zarr.json") as [file]:
        file.write_text(json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes}))


def check_version(root: Path) -> None:
    """Refuse a store that this release cannot read, before anything in it is touched."""
    for folder in [root, *root.glob("*/*")]:
        attributes = _attributes(folder)
        if attributes is not None and (version := attributes.get("format_version")) not in _READABLE:
            raise InputError(
                f"{root}: this residual store has format version {version}, "
                f"and this release reads up to {FORMAT_VERSION}. "
                "It was left untouched. Upgrade hcitasks, or choose another output folder."
            )


def last_run(root: Path) -> Record | None:
    """What `Store.describe` recorded."""
    check_version(root)
    return (_attributes(root) or {}).get("last_run")


class Store:
    """The residuals of one identity. It is the `Cache` of a graph, and counts what that graph will do."""

    def __init__(
        self,
        root: Path,
        identity: str,
        *,
        writable: bool = True,
        verify: bool = True,
        reduction: Reduction | None = None,
    ) -> None:
        """Given the ``reduction``, it passes over residuals that a later revision has corrected."""
        self.reduction = reduction
        check_version(root)
        self.root = root.absolute()
        self.identity = identity
        self.writable = writable
        self.verify = verify
        self.folder = self.root / identity
        self.computed = self.reused = 0
        self._index: dict[tuple[str, float, float], list[Entry]] = defaultdict(list)
        self._counted: dict[tuple[float, float], set[tuple[int, float]]] = defaultdict(set)
        self._seen: set[Path] = set()
        if writable:
            for folder in (self.root, self.folder):
                if _attributes(folder) is None:
                    _write_group(folder, {"format_version": FORMAT_VERSION})
        self.refresh()

    def refresh(self) -> None:
        """Take in the passes that were written since the last look. No task may be writing."""
        for folder in sorted({path for path in self.folder.glob("*-*") if path.is_dir()} - self._seen):
            self._seen.add(folder)
            try:
                tasks = json.loads((folder / "cells.json").read_bytes()) if _attributes(folder) else []
                tasks = [[Group(r, angle, tuple(k), tuple(c)) for r, angle, k, c in groups] for groups in tasks]
            except (OSError, ValueError, TypeError):
                tasks = []
            revision = (_attributes(folder) or {}).get("revision", 1)
            present = _is_whole if self.verify else Path.exists
            whole = [chunk for chunk in range(len(tasks)) if present(_chunk_file(folder, chunk))]
            for chunk in whole:
                first = 0
                for group in tasks[chunk]:
                    self._index[folder.name.rsplit("-", 1)[0], group.separation, group.position_angle].append(
                        Entry(revision, group, (str(folder), chunk), first)
                    )
                    first += group.size
            if self.writable:
                self._tidy(folder, {_chunk_file(folder, chunk) for chunk in whole})

    @staticmethod
    def _tidy(folder: Path, whole: set[Path]) -> None:
        """Remove what an interrupted or damaged pass left that is of no use."""
        if not whole:
            shutil.rmtree(folder, ignore_errors=True)
        for file in set(folder.glob("c.*")) - whole:
            file.unlink(missing_ok=True)

    def _look_up(self, kind: str, group: Group, found: dict[Place, dict[Cell, int]]) -> list[Group]:
        """Add a group's stored cells to ``found``, and return the rest as groups."""
        wanted = set(group.cells())
        kinds = ("ring", "residual") if kind == "ring" else (kind,)  # a whole residual holds its ring
        entries = [entry for each in kinds for entry in self._index.get((each, *group[:2]), ())]
        for revision, stored, place, first in sorted(entries, key=lambda entry: -entry.revision):
            for index, cell in enumerate(stored.cells(), first):
                if cell in wanted and not (self.reduction and revision < oldest_revision(self.reduction, cell[2])):
                    wanted.remove(cell)
                    found.setdefault(place, {})[cell] = index
        if "residual" in kinds:
            counted = self._counted[group[:2]]
            self.computed += len(wanted)
            self.reused += sum(cell not in wanted and cell[2:] not in counted for cell in group.cells())
            counted.update(cell[2:] for cell in group.cells())
        by_counts = defaultdict(list)
        for contrast in group.contrasts:
            by_counts[tuple(k for k in group.counts if (*group[:2], k, contrast) in wanted)].append(contrast)
        return [group._replace(counts=counts, contrasts=tuple(cs)) for counts, cs in by_counts.items() if counts]

    def has(self, kind: str) -> bool:
        return any(key[0] == kind for key in self._index)

    def slots(self, kind: str, shape: tuple[int, ...], tasks: Sequence[Sequence[Group]]) -> list[StoreSlot]:
        folder = self.folder / f"{kind}-{uuid.uuid4().hex[:12]}"
        slots = []
        planned: list[list[Group]] = []
        for groups in tasks:
            found: dict[Place, dict[Cell, int]] = {}
            missing = [part for group in groups for part in self._look_up(kind, group, found)]
            slots.append(StoreSlot(missing, (str(folder), len(planned)) if missing else None, found, __version__))
            planned += [missing] if missing else []
        if planned and not self.writable:
            raise InputError(f"{self.root}: some residuals are missing or damaged. Run again to recompute them.")
        if planned:
            chunk = (1, max(sum(group.size for group in groups) for groups in planned), *shape)
            zarr.create_array(
                folder,
                shape=(len(planned), *chunk[1:]),
                chunks=chunk,
                dtype="float32",
                fill_value=np.nan,
                compressors=[BloscCodec(cname="lz4", clevel=3, shuffle="shuffle"), Crc32cCodec()],
                chunk_key_encoding={"name": "default", "separator": "."},
                attributes={"format_version": FORMAT_VERSION, "revision": REVISION},
                dimension_names=["task", "item", "y", "x"],
            )
            with replacing(folder / "cells.json") as [file]:
                file.write_text(json.dumps(planned))
        return slots

    def describe(self, run: Record) -> None:
        """Record which residuals belong to the folder's results."""
        _write_group(self.root, {"format_version": FORMAT_VERSION, "last_run": {**run, "identity": self.identity}})
