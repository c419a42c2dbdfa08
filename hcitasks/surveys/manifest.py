"""This module reads a survey's manifest: TOML with patterns and overrides, or CSV with a row for each target."""

import glob
import os
import re
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path

from ..errors import InputError, warn
from ..inputs.frames import natural_sort_key
from ..inputs.headers import formula_of
from ..inputs.text import read_toml
from ..runfile.document import merged
from ..runfile.keys import TABLES, Settings
from ..schema.validation import validated, without_required
from ..types import Record
from .manifest_rows import MASS_TABLES, PATH_KEYS, read_rows

_RESERVED = ("survey.nc", "survey.csv", "report.html", "logs")  # the survey's own files, beside its targets' folders
_LONGEST_NAME = 200  # bytes of a target's folder; most file systems allow 255


@dataclass(frozen=True)
class Target:
    """A Target is one star of a survey: its run file, and the keys that the manifest overrides in it."""

    name: str
    run_file: Path | None
    overrides: Record
    fault: str = ""  # in what the manifest says of it. That fails this target, and no other
    #: A CSV row's keys of [star] and [planets], and any fault in them. They count only if the target has [planets],
    #: since a column such as "age" may be a mere remark otherwise.
    for_masses: Record = field(default_factory=dict)
    fault_for_masses: str = ""

    @property
    def folder(self) -> str:
        """Return the name, less whatever could lead out of the survey's folder or collide with its files."""
        safe = re.sub(r"^\.|[/\\\x00-\x1f]", "_", self.name)  # a leading dot, slashes and control characters
        safe = safe.encode()[:_LONGEST_NAME].decode(errors="ignore")
        return f"{safe}_" if safe.lower() in _RESERVED else safe


def _path(folder: Path, text: str) -> Path:
    """Return a path relative to ``folder``, taking backslashes for separators unless it exists as written."""
    path = folder / os.path.expanduser(text.strip())
    return path if path.exists() else folder / os.path.expanduser(text.strip().replace("\\", "/"))


def _paths(folder: Path, given: object) -> object:
    """Return a path, or a list or table of them, from ``folder``."""
    if isinstance(given, dict):
        return {name: _paths(folder, each) for name, each in given.items()}
    if isinstance(given, list):
        return [_paths(folder, each) for each in given]
    return str(_path(folder, given)) if isinstance(given, str) else given


def _validate(overrides: Record, origin: str) -> None:
    """Validate a manifest's overrides by themselves."""
    validated(without_required(Settings), overrides, origin, is_override=True)


def _fault(overrides: Record, origin: str) -> str:
    """Return what is wrong with a target's overrides, or "" if nothing is."""
    try:
        _validate(overrides, origin)
    except InputError as error:
        return str(error)
    return ""


def _with_paths(overrides: Record, folder: Path) -> Record:
    """Return some overrides with their paths resolved from the manifest's ``folder``."""
    for table in ("data", "injection"):
        keys = overrides.get(table)
        if isinstance(keys, dict):
            files = [key for key in PATH_KEYS if isinstance(keys.get(key), str) and formula_of(keys[key]) is None]
            overrides = merged(overrides, {table: {key: str(_path(folder, keys[key])) for key in files}})
    keys = overrides.get("planets")
    if isinstance(keys, dict) and "models" in keys:
        overrides = merged(overrides, {"planets": {"models": _paths(folder, keys["models"])}})
    return overrides


def _target(run_file: Path | None, name: str, overrides: Record, folder: Path, origin: str) -> Target:
    """Make a target, with paths resolved from the manifest's ``folder``. Invalid overrides become its fault.

    Without a ``name`` it takes the one in its run file, or else that of the run file's folder.
    """
    if run_file and run_file.is_dir():
        run_file = run_file / "run.toml"
    if not name and run_file:
        try:
            name = str(read_toml(run_file, "run file")["data"]["name"])
        except (InputError, KeyError, TypeError):  # a broken run file is that target's failure, later
            name = Path(os.path.abspath(run_file)).parent.name
    overrides = _with_paths(overrides, folder)
    return Target(name, run_file, overrides, _fault(overrides, origin))


def _matching_files(manifest: Path, pattern: str) -> list[Path]:
    """Return the run file that a manifest names, or all that match if the name is a pattern and no file has it."""
    literal = _path(manifest.parent, pattern)
    has_wildcards = re.search(r"[*?[]", pattern)
    if literal.exists() or not has_wildcards:
        return [literal]
    expanded = os.path.expanduser(pattern.replace("\\", "/"))
    matches = glob.glob(expanded, root_dir=manifest.parent, recursive=True)
    if not matches:
        raise InputError(f"{manifest}: no file matches the targets {pattern!r}. Patterns are relative to the manifest.")
    return sorted((manifest.parent / match for match in matches), key=natural_sort_key)


def _from_toml(path: Path) -> list[Target]:
    """Read the targets of a TOML manifest, whose other tables override the keys of every run file."""
    overrides = read_toml(path, "manifest")
    entries = overrides.pop("targets", None)
    if not entries:
        raise InputError(f'{path}: the manifest lists no targets. Start it with targets = ["stars/*/run.toml"].')
    _validate(overrides, str(path))  # a typo here would fail every target
    targets = []
    for entry in entries if isinstance(entries, list) else [entries]:
        own = dict(entry) if isinstance(entry, dict) else {"run_file": entry}
        name = str(own.pop("name", ""))
        pattern = own.pop("run_file", None)
        if not isinstance(pattern, str) or set(own) - set(TABLES):
            raise InputError(
                f'{path}: cannot read the target {entry!r}. Write a path, or {{ run_file = "...", name = "..." }}.'
            )
        for file in _matching_files(path, pattern):
            targets.append(_target(file, name, merged(overrides, own), path.parent, str(path)))
    return targets


def _names_models(for_masses: Record, origin: str) -> bool:
    """Say whether a CSV row names files as its models. A column of that name may also be a mere remark."""
    given = for_masses.get("planets", {}).get("models", [])
    if isinstance(given, dict):
        given = list(given.values())
    files = given if isinstance(given, list) else [given]
    is_found = any(isinstance(file, str) and os.path.isfile(file) for file in files)
    if files and not is_found:
        warn([f"{origin}: its models name no file, so it gets masses only if its run file has [planets]."])
    return is_found


def _from_csv(path: Path) -> list[Target]:
    """Read the targets of a CSV manifest."""
    targets = []
    for row in read_rows(path):
        run_file = _path(path.parent, row.run_file) if row.run_file else None
        overrides = dict(row.overrides)
        for_masses = {table: overrides.pop(table) for table in MASS_TABLES if table in overrides}
        for_masses = _with_paths(for_masses, path.parent)
        if _names_models(for_masses, row.origin):
            overrides["planets"] = {}
        target = _target(run_file, row.name, overrides, path.parent, row.origin)
        fault_for_masses = row.fault_for_masses or _fault(for_masses, row.origin)
        targets.append(
            replace(target, fault=row.fault or target.fault, for_masses=for_masses, fault_for_masses=fault_for_masses)
        )
    return targets


def read_manifest(path: Path) -> list[Target]:
    """Read the targets of a TOML or CSV manifest, and refuse two that would share an output folder."""
    path = path.expanduser().absolute()
    targets = _from_toml(path) if path.suffix.lower() == ".toml" else _from_csv(path)
    folder_counts = Counter(target.folder.casefold() for target in targets)
    [(name, count)] = folder_counts.most_common(1)
    if count > 1:
        raise InputError(f"{path}: {count} targets would share the name {name!r}. Give each a name of its own.")
    return targets
