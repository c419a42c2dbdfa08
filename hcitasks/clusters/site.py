"""This module defines a site, which is a place to compute, and what all kinds of site have in common."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Protocol

from ..outputs.lock import Lease
from .executor import Executor

LOOPBACK = "127.0.0.1"  # what listens here cannot be reached from other machines
DASHBOARD = f"{LOOPBACK}:8787"  # Dask's usual port


class SiteStarter(Protocol):
    """A SiteStarter is the function that starts one site."""

    def __call__(self, lease: Lease | None, inputs: Sequence[str]) -> AbstractContextManager[Executor]:
        """Start the site and yield its executor. Workers have to write the lease's folder and read ``inputs``."""


@dataclass(frozen=True)
class Site:
    """A Site describes a place to compute that has not been started. ``memory`` is one worker's, in bytes."""

    workers: int
    memory: float
    start: SiteStarter


@contextmanager
def any_free_port() -> Iterator[None]:
    """Let Dask take another port for the dashboard quietly. Looking for a free one first would race with other runs."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Port \d+ is already in use")
        yield
