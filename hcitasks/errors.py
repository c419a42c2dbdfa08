"""This module defines the package's errors and warnings, and helps to word their messages."""

import difflib
import warnings
from collections.abc import Iterable
from pathlib import Path

_MAX_LISTED = 10  # numbers in a message


class InputError(ValueError):
    """An InputError refuses bad input, and names the cause and the remedy. The command line exits with 2."""


class MissingFile(InputError):
    """A MissingFile refuses a ``path`` or pattern that names no file. On a cluster, other machines may see one."""

    def __init__(self, message: str, path: Path) -> None:
        super().__init__(message, path)  # both, since pickle makes an error again from its args
        self.path = path

    def __str__(self) -> str:
        return str(self.args[0])


class RunError(RuntimeError):
    """A RunError means that good input could not be processed, as on a full disk or a failed cluster."""


class ClusterError(RunError):
    """A ClusterError stops all work on a cluster, through no fault of the run or target that meets it."""


class DataWarning(UserWarning):
    """A DataWarning means that the run goes on, but that its numbers may be misleading because of the data."""


def did_you_mean(word: str, known: Iterable[str], cutoff: float = 0.5) -> str:
    """Return a sentence, with a leading space, that suggests the nearest known word, or "" if none is near.

    ``cutoff`` is the least similarity that counts as near, on difflib's scale from 0 to 1.
    """
    spellings = {name.lower(): name for name in known}
    matches = difflib.get_close_matches(word.lower(), spellings, n=1, cutoff=cutoff)
    if not matches:
        return ""
    [nearest] = matches
    return f" Did you mean {spellings[nearest]!r}?"


def listing(values: Iterable[float]) -> str:
    """Format the first ten numbers for a message, with an ellipsis if there are more."""
    words = [f"{value:.6g}" for value in values]
    if len(words) > _MAX_LISTED:
        words = [*words[:_MAX_LISTED], "..."]
    return ", ".join(words)


def warn(notes: Iterable[str]) -> None:
    """Issue each note as a `DataWarning`, attributed to the code that called the caller."""
    for note in notes:
        warnings.warn(note, DataWarning, stacklevel=3)
