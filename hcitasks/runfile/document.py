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
_MIN_RANGE_LENGTH = 4  # indices; fewer are shorter as a list


@dataclass(frozen=True)
class RunFile:
    """A RunFile holds validated settings, and where they came from."""

    settings: Settings
    origin: str  # the file, for messages; empty if the settings came from Python
    folder: Path  # which its relative paths start from
    notes: tuple[str, ...] = ()  # warnings about how the settings came about

    def with_data(self, data: DataTable) -> "RunFile":
        return replace(self, settings=self.settings.model_copy(update={"data": data}))


def _superseded_keys(overrides: Mapping[str, Any]) -> set[str]:
    """Return the keys of a table that cease to apply once it has these ``overrides``."""
    if "psf_scale" in overrides:
        return _SCALE_KEYS
    if _SCALE_KEYS & set(overrides):
        return {"psf_scale"}
    if "age" in overrides:
        return {"age_range"}
    return set()


def merged(base: Mapping[str, Any], overrides: Mapping[str, Any]) -> Record:
    """Return the tables of ``base`` with some keys overridden.

    A PSF scale in one form replaces one in the other, and an age replaces the range of the old one too.
    """
    tables = dict(base)
    for name, override in overrides.items():
        base_table = tables.get(name, {})
        if isinstance(override, Mapping) and isinstance(base_table, Mapping):
            superseded = _superseded_keys(override)
            kept = {key: value for key, value in base_table.items() if key not in superseded}
            tables[name] = {**kept, **override}
        else:  # one of them is no table, which validation reports
            tables[name] = override
    return tables


def read_run_file(source: RunFileSource, overrides: Mapping[str, Any] | None = None) -> RunFile:
    """Read and validate a run file, given as a TOML file or as the same tables in nested dicts."""
    if isinstance(source, Mapping):
        tables = source
        origin = ""
        folder = Path.cwd()
    else:
        path = Path(source).expanduser()
        if path.is_dir():
            raise InputError(
                f"{path} is a folder. Give a run file, such as {path / 'run.toml'}; `hcitasks init` writes one."
            )
        tables = read_toml(path, "run file")
        origin = str(path)
        folder = path.absolute().parent
    settings = validated(Settings, merged(tables, overrides or {}), origin, folder)
    return RunFile(settings, origin, folder)


def as_range(indices: list[int]) -> object:
    """Return four or more evenly spaced indices as a table of start, stop and step, and others as they are."""
    if len(indices) < _MIN_RANGE_LENGTH:
        return indices
    first, second, *_, last = indices
    step = second - first
    if step and indices == list(range(first, last + 1, step)):
        return {"start": first, "stop": last, "step": step}
    return indices


def _toml_compatible(value: object) -> object:
    """Return a value as nested dicts and lists of text and numbers. Anything else becomes text that is marked lost."""
    if isinstance(value, dict):
        return {str(key): _toml_compatible(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_toml_compatible(item) for item in value]
    if isinstance(value, str | int | float):
        return value
    return f"{LOST}{value!r:.80}"


def _keys_of_other_algorithms(chosen: object) -> set[str]:
    """Return the keys of [reduction] that belong only to built-in algorithms other than the ``chosen`` one."""
    all_keys: set[str] = set()
    own_keys: set[str] = set()
    for name, algorithm in ALGORITHMS.items():
        all_keys.update(algorithm.settings)
        if name == chosen:
            own_keys.update(algorithm.settings)
    return all_keys - own_keys


def _without_empty_values(table: Record) -> Record:
    return {key: value for key, value in table.items() if value not in ({}, [])}


def to_toml(settings: Settings) -> str:
    """Return the run file of settings that hold no arrays. A plug-in's option that TOML cannot hold is marked lost."""
    tables = cast(Record, _toml_compatible(settings.model_dump(exclude_none=True)))
    tables["reduction"]["options"] = _toml_compatible(settings.reduction.options)  # as given, and not as dumped
    for key in ("frames", "drop_frames"):
        if key in tables["data"]:
            tables["data"][key] = as_range(tables["data"][key])

    # What means nothing to this run is left out.
    for name in STAGE_TABLES:
        if name not in settings.model_fields_set or not tables[name]:
            del tables[name]
    if settings.data.wavelengths is None:
        del tables["reduction"]["spectral"]
    for key in _keys_of_other_algorithms(settings.reduction.algorithm):
        del tables["reduction"][key]
    return tomli_w.dumps({name: _without_empty_values(table) for name, table in tables.items()})
