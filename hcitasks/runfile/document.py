"""This module reads and writes run files."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

import tomli_w

from ..errors import InputError
from ..inputs.text import read_toml
from ..reductions import ALGORITHMS
from ..schema.validation import validated
from ..stages import STAGE_TABLES
from ..types import Record, RunFileSource
from .data_keys import DataTable
from .keys import LOST, Settings

#: The two forms of the PSF's scale: one factor, or the exposure times and filter that it comes from.
_SCALE_KEYS = {"psf_scale", "dit_science", "dit_psf", "nd_transmission"}


@dataclass(frozen=True)
class RunFile:
    """A RunFile holds validated settings, and where they came from."""

    settings: Settings
    origin: str  # the file, for messages; empty if the settings came from Python
    folder: Path  # which its relative paths start from
    notes: tuple[str, ...] = ()  # warnings about how the settings came about

    def with_data(self, data: DataTable) -> "RunFile":
        return replace(self, settings=self.settings.model_copy(update={"data": data}))


def _outdated_by(keys: Mapping[str, Any]) -> set[str]:
    """Return the keys that no longer hold once some others of their table are overridden."""
    if "psf_scale" in keys:
        return _SCALE_KEYS
    if _SCALE_KEYS & set(keys):
        return {"psf_scale"}
    return {"age_range"} if "age" in keys else set()


def merged(base: Mapping[str, Any], overrides: Mapping[str, Any]) -> Record:
    """Return the tables of ``base`` with some keys overridden.

    A PSF scale in one form replaces one in the other, and an age replaces the range of the old one too.
    """
    out = dict(base)
    for name, table in overrides.items():
        below = out.get(name, {})
        if isinstance(table, Mapping) and isinstance(below, Mapping):
            outdated = _outdated_by(table)
            table = {**{key: value for key, value in below.items() if key not in outdated}, **table}
        out[name] = table
    return out


def read_run_file(source: RunFileSource, overrides: Mapping[str, Any] | None = None) -> RunFile:
    """Read and validate a run file, given as a TOML file or as the same tables in nested dicts."""
    if isinstance(source, Mapping):
        tables, origin, folder = source, "", Path.cwd()
    else:
        path = Path(source).expanduser()
        if path.is_dir():
            raise InputError(
                f"{path} is a folder. Give a run file, such as {path / 'run.toml'}; `hcitasks init` writes one."
            )
        tables, origin, folder = read_toml(path, "run file"), str(path), path.absolute().parent
    return RunFile(validated(Settings, merged(tables, overrides or {}), origin, folder), origin, folder)


def as_range(values: list[int]) -> object:
    """Return four or more evenly spaced indices as a table of start, stop and step, and others as they are."""
    step = values[1] - values[0] if len(values) > 3 else 0
    even = step and values == list(range(values[0], values[-1] + 1, step))
    return {"start": values[0], "stop": values[-1], "step": step} if even else values


def to_toml(settings: Settings) -> str:
    """Return the run file of settings that hold no arrays. A plug-in's option that TOML cannot hold is marked lost."""

    def plain(value: object) -> object:
        if isinstance(value, dict):
            return {str(key): plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return value if isinstance(value, str | int | float) else f"{LOST}{value!r:.80}"

    tables = cast(Record, plain(settings.model_dump(exclude_none=True)))
    tables["reduction"]["options"] = plain(settings.reduction.options)
    for key in {"frames", "drop_frames"} & set(tables["data"]):
        tables["data"][key] = as_range(tables["data"][key])
    for name in STAGE_TABLES:
        if name not in settings.model_fields_set or not tables[name]:
            del tables[name]
    if settings.data.wavelengths is None:
        del tables["reduction"]["spectral"]
    # The keys of the other algorithms mean nothing to this run.
    own = {key for name, each in ALGORITHMS.items() if name == settings.reduction.algorithm for key in each.settings}
    for key in {key for each in ALGORITHMS.values() for key in each.settings} - own:
        del tables["reduction"][key]
    return tomli_w.dumps(
        {name: {key: value for key, value in table.items() if value not in ({}, [])} for name, table in tables.items()}
    )
