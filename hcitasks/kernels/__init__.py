"""These are the inner loops that NumPy cannot make quick. Numba compiles them on first use, and keeps them on disk.

Loading Numba takes half a second, so import this folder's modules inside the function that needs them. The loops check
no bounds.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from ..types import Array


def compiled(function: Callable[..., Any], fastmath: set[str] | bool = False) -> Callable[..., Any]:
    """Return a function that Numba compiles on first use, and keeps on disk if it can.

    ``fastmath`` is Numba's option. It is always passed on, since a function would otherwise inherit its caller's.
    """
    dispatcher: Any = numba.njit(nogil=True, error_model="numpy", fastmath=fastmath)(function)
    # The loops work without a cache. There is none if no folder can be written, or if a later Numba has changed the
    # classes that ours builds on, which is why they are imported here.
    with contextlib.suppress(Exception):
        from .cache import KernelCache

        dispatcher._cache = KernelCache(function, dispatcher.targetctx.codegen().magic_tuple())
    return dispatcher


def compiled_with_fma(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a `compiled` function in which a multiplication and an addition may be fused into one instruction."""
    return compiled(function, fastmath={"contract"})


def plain(array: Array, dtype: type | None = None) -> Array:
    """Return a contiguous and writable array. For any other kind, Numba would compile the loops once more."""
    return np.require(array, dtype, ["C", "W"])
