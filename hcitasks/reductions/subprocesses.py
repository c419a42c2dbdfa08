"""This module lets a plug-in start processes of its own, as pyKLIP does with a `multiprocessing.Pool`."""

import multiprocessing
import operator
import pickle
import sys
from multiprocessing.reduction import ForkingPickler
from types import FunctionType
from typing import Any

import cloudpickle


def _is_importable(thing: FunctionType | type) -> bool:
    """Say whether a function or class can be found under its own name, which is how pickle sends it."""
    try:
        return operator.attrgetter(thing.__qualname__)(sys.modules[thing.__module__]) is thing
    except (KeyError, AttributeError):
        return False


def _reduce_by_value(pickler: pickle.Pickler, thing: object) -> Any:
    """Pickle a function or class whole if pickle would refuse it, and leave all else to pickle."""
    if isinstance(thing, FunctionType | type) and not _is_importable(thing):
        return pickle.loads, (cloudpickle.dumps(thing),)
    return NotImplemented


def allow_subprocesses() -> None:
    """Allow this process to have children, and to send them the functions of a plug-in's own file."""
    # Dask's workers are daemons, which may have no children. That is a mere flag, so this works on any cluster.
    multiprocessing.current_process().daemon = False
    # A plug-in arrives by value, so its module cannot be imported here.
    if not hasattr(ForkingPickler, "reducer_override"):
        ForkingPickler.reducer_override = _reduce_by_value  # type: ignore[method-assign]
