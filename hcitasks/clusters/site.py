"""A place to compute, and what all kinds of them share."""

import socket
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from .executor import Executor

LOOPBACK = "127.0.0.1"


class Start(Protocol):
    def __call__(self, folder: Path | None, inputs: Sequence[str]) -> AbstractContextManager[Executor]:
        """``folder`` is the output folder, which workers must be able to write, and ``inputs`` what they read."""


@dataclass(frozen=True)
class Site:
    """A place to compute that has not been started. ``memory`` is one worker's, in bytes."""

    workers: int
    memory: float
    start: Start


def dashboard_address() -> str:
    """On loopback: at Dask's usual port if that is free, and else at any."""
    with socket.socket() as probe:
        try:
            probe.bind((LOOPBACK, 8787))
        except OSError:
            return f"{LOOPBACK}:0"
    return f"{LOOPBACK}:8787"
