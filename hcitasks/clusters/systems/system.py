"""This module defines what every batch system has to provide, and the helpers that run its commands."""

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

_TIMEOUT = 60.0  # seconds for a command to answer; it trades waiting for a slow server against hanging on a dead one
_NOT_FOUND = 127  # a shell's exit status for a missing program

# The fields of a wall time, in seconds.
SECOND = 1
MINUTE = 60
HOUR = 3600
DAY = 86400


class JobState(enum.Enum):
    """A JobState is what the batch system says of a job."""

    ALIVE = "queued or running"
    HELD = "held"  # it will not start unless someone acts
    OVER = "over"  # or unknown to the system
    NO_ANSWER = "not known, since the system did not answer"


@dataclass(frozen=True)
class CommandResult:
    """A CommandResult holds a command's exit status, standard output and standard error."""

    status: int | None  # None if the command did not end in time
    out: str
    error: str

    @property
    def text(self) -> str:
        """Return all that the command printed, on one line."""
        return " ".join(f"{self.error} {self.out}".split())


def run_command(*command: str, script: str | None = None) -> CommandResult:
    """Run a command with ``script`` as its input. A timeout or a missing program is a result, not an error."""
    program = command[0]
    stdin = (script or "").encode()
    try:
        done = subprocess.run(command, input=stdin, capture_output=True, timeout=_TIMEOUT, check=False)
    except subprocess.TimeoutExpired as error:
        printed = (error.stderr or b"").decode(errors="replace")
        return CommandResult(None, "", f"{printed} {program} did not end within {_TIMEOUT:g} s")
    except OSError as error:
        return CommandResult(_NOT_FOUND, "", f"cannot run {program}: {error.strerror}")
    return CommandResult(done.returncode, done.stdout.decode(errors="replace"), done.stderr.decode(errors="replace"))


def user() -> str:
    """Return the user's login name, or else the numeric id."""
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container may have no name for it
        return str(os.getuid())


def clock_seconds(text: str, units: Sequence[int]) -> float:
    """Convert a time such as "1:30:00" to seconds. ``units`` gives the seconds in each field, from the left."""
    parts = text.split(":")
    if len(parts) > len(units) or any(float(part or 0) < 0 for part in parts):
        raise ValueError(f"{text!r} is no wall time")
    values = [float(part or 0) for part in parts]  # an empty field is zero
    return sum(value * unit for value, unit in zip(values, units, strict=False))


class BatchSystem(ABC):
    """A BatchSystem submits job scripts, asks about the jobs and cancels them. dask-jobqueue writes the scripts."""

    name: str  # as in --cluster and in Dask's YAML
    cluster_class: str  # the name of dask-jobqueue's class
    submit_command: str
    cancel_command: str
    # These three are regular expressions for what the submit command prints.
    job_id_pattern: str  # its first group is the new job's id
    full_pattern: str  # a limit on the number of jobs was hit, which is temporary
    busy_pattern: str  # the server did not answer properly, and may have queued the job all the same
    #: A regular expression for those reasons of a waiting job that seldom go away by themselves.
    lasting_pattern = ""

    def setting(self, key: str) -> Any:
        """Return a value from this system's section of Dask's YAML, or None if it is not set."""
        return dask.config.get(f"jobqueue.{self.name}.{key}", None)

    def job_options(self) -> Record:
        """Return the options for dask-jobqueue that this system needs beyond those that all systems get."""
        return {}

    def wall_seconds(self, text: str) -> float | None:
        """Convert a wall time in this system's notation to seconds, or to None if it means no limit.

        Raise ValueError for text that the system would not take.
        """
        return None

    def submit(self, script: Path) -> CommandResult:
        return run_command(self.submit_command, str(script))

    def id_in(self, answer: CommandResult) -> str | None:
        """Return the job id in the submit command's answer, or None if there is none."""
        found = re.search(self.job_id_pattern, answer.out, re.MULTILINE)
        return found.group(1) if found else None

    def cancel(self, job: str) -> CommandResult:
        return run_command(self.cancel_command, job)

    @abstractmethod
    def state(self, job: str) -> tuple[JobState, str]:
        """Return the state of the job with this id, and the system's reason if it waits or is held."""

    @abstractmethod
    def ids_named(self, name: str) -> list[str] | None:
        """Return the ids of this user's jobs with this name, or None if the system did not answer."""
