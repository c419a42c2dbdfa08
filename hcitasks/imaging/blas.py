"""This module limits BLAS to one thread per task: Dask supplies the parallelism, and more threads only compete."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller sees it)
from threadpoolctl import ThreadpoolController

# `_limits` has an entry for each caller inside `one_thread`. Only the first holds the limit; the rest are None.
_lock = threading.Lock()
_limits: list[Any] = []


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS to one thread while any caller is inside. The limit is per process, so the last one out lifts it."""
    with _lock:
        is_first = not _limits
        _limits.append(_controller().limit(limits=1) if is_first else None)
    try:
        yield
    finally:
        with _lock:
            limit = _limits.pop()
            if limit is not None:
                limit.restore_original_limits()


@contextmanager
def threads(n_threads: int) -> Iterator[None]:
    """Let BLAS use ``n_threads`` threads, for a long task that all others wait for while their cores are idle."""
    with one_thread(), _controller().limit(limits=n_threads):
        yield
