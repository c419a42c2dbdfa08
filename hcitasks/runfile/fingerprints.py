"""This module digests what a user's algorithm does, so that different code never shares stored residuals.

The user's own code is followed through all that it refers to. Installed code is known by its name and by the files of
its package. A change that goes unseen gives a wrong limit and a needless one only costs time, so anything uncertain
counts as a change.

The digests are stored. They depend on the form of each description here, and on the order of the calls to `digest`.
"""

import dis
import functools
import hashlib
import importlib.util
import os
import sys
import sysconfig
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

from dask.base import tokenize

from ..errors import InputError

_INSTALLATION_FOLDERS = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_PLAIN_TYPES = (str, bytes, int, float, complex, type(None))  # the types whose repr says all about a value


def top_package(module_name: str) -> str:
    """Return "scipy" for "scipy.stats"."""
    package, _, _ = module_name.partition(".")
    return package


def is_users_module(module: ModuleType | None) -> bool:
    """Say whether a module is the user's, and so may be edited, or be missing on a worker."""
    if module is None or module.__name__ == "__main__":
        return True
    location = getattr(module, "__file__", None)
    if not location:  # a namespace package has only folders, and a built-in module has neither
        location = next(iter(getattr(module, "__path__", [])), "")
    is_installed = not location or location.startswith(_INSTALLATION_FOLDERS) or "site-packages" in location
    is_this_package = top_package(module.__name__) == top_package(__name__)
    return not is_installed and not is_this_package


def _hashed(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()


@functools.lru_cache(maxsize=2**14)
def _file_digest(path: str, size: int, change_time: int) -> str:
    """Return the digest of a source file. ``size`` and ``change_time`` only serve to invalidate the cache."""
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


def _package_locations(package: str) -> list[str]:
    """Return a package's folders, or its one file. There are none if it is missing or in the standard library."""
    if package in sys.stdlib_module_names:
        return []
    with suppress(ImportError, ValueError):
        spec = importlib.util.find_spec(package)
        if spec and spec.submodule_search_locations:
            return list(spec.submodule_search_locations)
        if spec and spec.origin:
            return [spec.origin]
    return []


def _package_files(package: str) -> list[str]:
    """Return the paths of a package's source files and compiled modules, in a fixed order and without its tests."""
    locations = _package_locations(package)
    files = [location for location in locations if os.path.isfile(location)]
    for location in locations:
        for folder, subfolders, names in os.walk(location):
            subfolders[:] = sorted(set(subfolders) - {"tests", "__pycache__"})  # in place, which steers the walk
            files += [os.path.join(folder, name) for name in sorted(names) if name.endswith((".py", ".so", ".pyd"))]
    return files


def _package_digest(package: str) -> str:
    """Return a digest of an installed package's files, since its version may be missing or stay as it is."""
    parts: list[str | int] = []
    for file in _package_files(package):
        status = os.stat(file)
        if file.endswith(".py"):
            parts.append(_file_digest(file, status.st_size, status.st_ctime_ns))
        else:  # compiled modules can be hundreds of megabytes, so their size stands for them
            parts.append(status.st_size)
    return _hashed(parts)


def _names_used(code: CodeType, *operations: str) -> list[str]:
    """Return the sorted names that some bytecode operations use, in a function and in those inside it."""
    names = {instruction.argval for instruction in dis.get_instructions(code) if instruction.opname in operations}
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names.update(_names_used(constant, *operations))
    return sorted(names)


def _globals_used(function: FunctionType) -> dict[str, object]:
    names = _names_used(function.__code__, "LOAD_GLOBAL", "LOAD_NAME")
    return {name: function.__globals__[name] for name in names if name in function.__globals__}


def _is_beside_run_file(package: str) -> bool:
    """Say whether a package lies in the first folder of sys.path, which is the plug-in's while that is packed."""
    spec = None
    with suppress(ImportError, ValueError):
        spec = importlib.util.find_spec(package)
    if not (spec and spec.origin and spec.has_location):
        return False
    file = Path(spec.origin)
    folder = file.parent.parent if file.name == "__init__.py" else file.parent
    return str(folder) == sys.path[0]


def _builtin_content(value: Any) -> object:
    """Return what an instance of a subclass of a number, a string or an array holds besides its members, or None."""
    if isinstance(value, _PLAIN_TYPES):
        return repr(value)
    if hasattr(type(value), "__array__"):
        return value.__array__()
    return None


class Fingerprinter:
    """A Fingerprinter digests Python values, and gathers in ``modules`` the user's own modules that they need."""

    def __init__(self) -> None:
        self.modules: set[ModuleType] = set()
        #: By id: the value itself, so that its id is not used again, and its digest.
        self._seen: dict[int, tuple[object, str]] = {}
        self._package_digest = functools.cache(_package_digest)

    def digest(self, value: object) -> str:
        """Return text that changes whenever what ``value`` holds or does changes."""
        if type(value) in _PLAIN_TYPES:
            return repr(value)
        if id(value) not in self._seen:
            # A value that leads back to itself meets this placeholder, which says which value it is.
            self._seen[id(value)] = (value, f"number {len(self._seen)}")
            description = (type(value).__qualname__, self._describe(value))
            self._seen[id(value)] = (value, _hashed(description))
        _, digest = self._seen[id(value)]
        return digest

    def _digests(self, values: Iterable[object]) -> list[str]:
        return [self.digest(value) for value in values]

    def _describe(self, value: Any) -> object:
        """Describe a value by the digests of whatever decides its behaviour, according to its kind."""
        if isinstance(value, CodeType):
            # Bytecode knows arguments only by their position, but options are given by name.
            n_arguments = value.co_argcount + value.co_kwonlyargcount
            argument_names = value.co_varnames[:n_arguments]
            constants = self._digests(value.co_consts)
            return value.co_code, value.co_exceptiontable, value.co_names, argument_names, constants
        if isinstance(value, set | frozenset):
            return sorted(self._digests(value))
        if isinstance(value, list | tuple):
            field_names = getattr(value, "_fields", None)  # of a named tuple
            return field_names, self._digests(value)
        if isinstance(value, Mapping):  # it is not sorted, since its order may be that of some steps
            return self._digests(value), self._digests(value.values())
        if isinstance(value, functools.partial):
            return self._digests([value.func, value.args, value.keywords])

        module_name = getattr(value, "__module__", None) or type(value).__module__
        module = value if isinstance(value, ModuleType) else sys.modules.get(module_name)
        if module is not None and not is_users_module(module):
            return self._describe_installed(value, module)
        if module is not None and module.__name__ != "__main__":
            self.modules.add(module)
        if isinstance(value, FunctionType):
            return self._describe_function(value), self.digest(_globals_used(value)), self._describe_imports(value)
        return self._describe_users_object(value)

    def _describe_function(self, function: FunctionType) -> list[str]:
        """Describe a function by its code, defaults, closure and attributes, but not by the globals that it uses."""
        closure = [cell.cell_contents for cell in function.__closure__ or ()]
        parts = [function.__code__, function.__defaults__, function.__kwdefaults__, closure, vars(function)]
        return self._digests(parts)

    def _describe_installed(self, value: Any, module: ModuleType) -> object:
        """Describe a module, function, class or instance from ``module``, which is part of an installed package."""
        package = top_package(module.__name__)
        name = module.__name__ if value is module else getattr(value, "__qualname__", None)  # None for an instance
        # A decorator, a method or a property holds what it calls in one of these attributes.
        parts = [getattr(value, attribute, None) for attribute in ("__wrapped__", "__self__", "__func__", "fget")]
        if isinstance(value, FunctionType):
            constants = {key: used for key, used in _globals_used(value).items() if type(used) in _PLAIN_TYPES}
            parts.append(constants)
            if getattr(module, value.__name__, None) is not value:  # a lambda or a closure, whose name is not its own
                parts.append(self._describe_function(value))
        elif name is None and not isinstance(value, staticmethod | classmethod | property):
            # Dask's token knows a function by its name alone, so those that an instance holds are followed too.
            members = getattr(value, "__dict__", {}).values()
            functions = [member for member in members if isinstance(member, FunctionType)]
            parts += [tokenize(value), functions]
        version = str(getattr(sys.modules.get(package), "__version__", ""))
        return module.__name__, name, version, self._package_digest(package), self._digests(parts)

    def _describe_users_object(self, value: Any) -> list[str]:
        """Describe one of the user's modules, classes or instances by its members."""
        members = {}
        for name, member in sorted(getattr(value, "__dict__", {}).items()):
            # Special methods decide behaviour. Metadata such as __file__ and __doc__ do not.
            is_metadata = name.startswith("__") and not callable(member)
            if not is_metadata and name != "__loader__":
                members[name] = member

        slots = [name for base in type(value).__mro__ for name in getattr(base, "__slots__", ())]
        attribute_names = [name for name in slots if not name.startswith("__")]
        attribute_names += ["__func__", "__self__", "__bases__"]  # of a method, and of a class
        content = _builtin_content(value)
        attributes = [getattr(value, name, None) for name in attribute_names]
        return self._digests([members, type(value), content, *attributes])

    def _describe_imports(self, function: FunctionType) -> list[str]:
        """Return digests of the packages that a function imports as it runs. Each has to be there on the workers."""
        packages = [top_package(name) for name in _names_used(function.__code__, "IMPORT_NAME")]
        for package in packages:
            if _is_beside_run_file(package):
                raise InputError(
                    f"{function.__name__} imports {package} while it runs, where workers cannot find it. "
                    "Move that import to the top of its file."
                )
        return [self._package_digest(package) for package in packages]
