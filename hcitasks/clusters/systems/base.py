"""What is special to a batch system, and the calls that all of them answer."""

import enum
import getpass
import os
import re
import subprocess
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask

from ...types import Record

_PATIENCE = 60.0  # seconds for a command to answer


class State(enum.Enum):
    ALIVE = "queued or running"
    HELD = "held"  # it will not start unless someone acts
    OVER = "over"  # or unknown to the system
    NO_ANSWER = "not known, since the system did not answer"


@dataclass(frozen=True)
class Answer:
    status: int | None  # None if the command did not end in time
    out: str
    error: str

    @property
    def text(self) -> str:
        """All that it said, on one line."""
        return " ".join(f"{self.error} {self.out}".split())


def call(*command: str, script: str | None = None) -> Answer:
    """``script`` is given to the command as its input."""
    try:
        done = subprocess.run(
            command, input=(script or "").encode(), capture_output=True, timeout=_PATIENCE, check=False
        )
    except subprocess.TimeoutExpired as error:
        said = (error.stderr or b"").decode(errors="replace")
        return Answer(None, "", f"{said} {command[0]} did not end within {_PATIENCE:g} s")
    except OSError as error:
        return Answer(127, "", f"cannot run {command[0]}: {error.strerror}")
    return Answer(done.returncode, done.stdout.decode(errors="replace"), done.stderr.decode(errors="replace"))


def user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container may have no name for it
        return str(os.getuid())


def clock_seconds(text: str, units: Sequence[int]) -> float:
    """Of numbers between colons, in these units."""
    parts = text.split(":")
    if len(parts) > len(units) or any(float(part or 0) < 0 for part in parts):
        raise ValueError(f"{text!r} is no wall time")
    return sum(float(part or 0) * unit for part, unit in zip(parts, units, strict=False))


class BatchSystem(ABC):
    """dask-jobqueue writes the job scripts. This submits them, asks after them and cancels them."""

    name: str  # as in --cluster and in Dask's YAML
    cluster_class: str  # dask-jobqueue's
    submit_command: str
    cancel_command: str
    #: Patterns for what the submit command says: of the job's id, of a limit on jobs that will pass, and of a busy
    #: server, which may have queued the job all the same.
    job_id: str
    full: str
    busy: str

    def setting(self, key: str) -> Any:
        return dask.config.get(f"jobqueue.{self.name}.{key}", None)

    def job_options(self) -> Record:
        """For dask-jobqueue, beyond those that all systems get."""
        return {}

    def wall_seconds(self, text: str) -> float | None:
        """None if there is no limit. Raises ValueError for what the system would not take."""
        return None

    def submit(self, script: Path) -> Answer:
        return call(self.submit_command, str(script))

    def id_in(self, answer: Answer) -> str | None:
        found = re.search(self.job_id, answer.out, re.MULTILINE)
        return found[1] if found else None

    def cancel(self, job: str) -> Answer:
        return call(self.cancel_command, job)

    @abstractmethod
    def state(self, job: str) -> tuple[State, str]:
        """With the system's reason, if the job is held."""

    @abstractmethod
    def named(self, name: str) -> list[str] | None:
        """The ids of this user's jobs of a name. None if the system did not answer."""
