"""One BLAS thread per task: Dask supplies the parallelism, and more threads only fight over cores."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller sees it)
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limits: list[Any] = []


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS while any thread is inside. The limit is per process, so the last one out lifts it."""
    with _lock:
        _limits.append(None if _limits else _controller().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()


@contextmanager
def threads(count: int) -> Iterator[None]:
    """For a long task that all others wait for, so that the machine's other cores are idle."""
    with one_thread(), _controller().limit(limits=count):
        yield
