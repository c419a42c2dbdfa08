"""This module keeps the results of small tasks, such as fits, so that a run that was killed need not repeat them."""

import io
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..types import Array
from .files import read, write_whole
from .lock import Lease


@dataclass(frozen=True)
class FitStore:
    """A FitStore has a file of named arrays for each task, under its key. One that is damaged counts as missing."""

    folder: Path
    lease: Lease

    def load(self, key: str) -> dict[str, Array] | None:
        """Return what the task with this key gave, or None."""
        content = read(self.folder / f"{key}.npz")
        try:
            return None if content is None else dict(np.load(io.BytesIO(content)))
        except (ValueError, EOFError, OSError, zipfile.BadZipFile):
            return None

    def saving(self, key: str, task: Callable[..., dict[str, Array]], *inputs: object) -> dict[str, Array]:
        """Run a task, and keep its result."""
        arrays = task(*inputs)
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)  # type: ignore[arg-type]
        self.lease.check()
        write_whole(self.folder / f"{key}.npz", buffer.getvalue())
        return arrays
