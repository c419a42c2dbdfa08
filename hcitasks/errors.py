"""What the package raises and warns with."""

import difflib
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy; the command line exits with 2."""


class RunError(RuntimeError):
    """Good input that could not be worked through, as on a full disk or a failed cluster."""


class DataWarning(UserWarning):
    """The run goes on, but something about the data may make its numbers misleading."""


def did_you_mean(word: str, known: Iterable[str], cutoff: float = 0.5) -> str:
    """A sentence, with a leading space, that suggests the nearest known word. Empty if none is near."""
    nearest = difflib.get_close_matches(word.lower(), list(known), 1, cutoff)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


def listing(values: Iterable[float]) -> str:
    """The first ten of some numbers, for a message."""
    words = [f"{value:.6g}" for value in values]
    return ", ".join(words[:10]) + (", ..." if len(words) > 10 else "")


def warn(notes: Iterable[str]) -> None:
    for note in notes:
        warnings.warn(note, DataWarning, stacklevel=3)
