"""This is Numba's cache of compiled code, changed so that its failure costs a compilation and never a run.

Numba's own cache raises an error at a full disk or a damaged file, takes no lock, and runs whatever machine code it
finds. Numba has no public way to change that for some functions only, so these classes extend its internal ones.
"""

import contextlib
import hashlib
import os
import pickle
from collections.abc import Callable
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.serialize import dumps

_CPU_DIGITS = 16  # of the hash that names a CPU type's folder; 64 bits tell any cluster's nodes apart


class _CheckedFiles(IndexDataCacheFile):
    """These are one function's index and data files. Each data file says what it holds, and has a checksum."""

    def __init__(self, folder: str, name: str, source_stamp: object) -> None:
        super().__init__(folder, name, source_stamp)
        self.folder = folder
        self.origin = (numba.__version__, source_stamp)

    def save(self, key: object, data: object) -> None:
        content = dumps((self.origin, key, data))
        entry = (hashlib.sha256(content).digest(), content)
        os.makedirs(self.folder, exist_ok=True)
        try:
            super().save(key, entry)
        except Exception:  # Numba reads the index before it saves, so a damaged one has to be emptied first.
            self.flush()
            super().save(key, entry)

    def load(self, key: object) -> object:
        entry = super().load(key)
        if entry is None:
            return None
        checksum, content = entry
        if hashlib.sha256(content).digest() != checksum:  # damaged machine code would crash, or give wrong numbers
            return None
        origin, saved_key, data = pickle.loads(content)
        # The index is written before the data. So it can point to other code, if a write failed or two overlapped.
        if (origin, saved_key) != (self.origin, key):
            return None
        return data


class KernelCache(FunctionCache):
    """A KernelCache keeps a function's code in a folder for one CPU type, inside the folder that Numba would use.

    ``cpu`` is the platform, the CPU's name and its features. Code that cannot be loaded is compiled and saved again,
    which repairs the cache.
    """

    def __init__(self, function: Callable[..., Any], cpu: tuple[str, ...]) -> None:
        super().__init__(function)
        cpu_hash = hashlib.sha256(repr(cpu).encode()).hexdigest()[:_CPU_DIGITS]
        # These attributes are the base class's own.
        self._cache_path = os.path.join(self.cache_path, f"cpu-{cpu_hash}")
        source_stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self._cache_path, self._impl.filename_base, source_stamp)

    def load_overload(self, sig: object, target_context: object) -> object:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # reading a damaged pickle can raise any error
            return None

    def save_overload(self, sig: object, data: object) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(sig, data)
