"""This module finds a user's algorithm, and packs it for workers."""

import functools
import importlib
import importlib.util
import inspect
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import cloudpickle

from ..errors import InputError
from ..reductions.scene import Plugin
from .fingerprints import Fingerprinter, is_own

#: The arguments that a plug-in is given besides the cube and the angles, if its signature names them.
_SUPPLIED = {"n_components", "components", "star_center", "fwhm", "reference", "psf"}
_lock = threading.RLock()  # sys.path and cloudpickle's registry are global


@contextmanager
def _importing_from(folder: Path, package: str) -> Iterator[None]:
    """Import from ``folder`` too, and forget the user's modules afterwards, so that edits are seen next time.

    Modules of ``package`` that are already imported, perhaps from elsewhere, are set aside meanwhile.
    """
    aside = {name: sys.modules.pop(name) for name in list(sys.modules) if name.split(".")[0] == package}
    before = set(sys.modules)
    bytecode = sys.dont_write_bytecode
    sys.path.insert(0, str(folder))
    sys.dont_write_bytecode = True  # a cached file would hide an edit made within the same second
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.path.remove(str(folder))
        sys.dont_write_bytecode = bytecode
        for name in set(sys.modules) - before:
            if is_own(sys.modules[name]) and str(getattr(sys.modules[name], "__file__", None) or ".py").endswith(".py"):
                del sys.modules[name]
        sys.modules.update(aside)


def _locate(name: str, folder: Path) -> tuple[Path, str, str]:
    """Return the folder, module and attribute of "module:function", where the module may be a path to a file."""
    place, _, attribute = name.rpartition(":")
    path = folder / place.removesuffix(".py")
    return path.parent.absolute(), path.name, attribute


def _find(name: str, module: str, attribute: str) -> object:
    """Import a module and return one of its attributes. ``name`` is the algorithm's, for the error message."""
    try:
        return functools.reduce(getattr, attribute.split("."), importlib.import_module(module))
    except (Exception, SystemExit) as error:
        raise InputError(
            f"Cannot load the algorithm {name!r}: {type(error).__name__}: {error}. "
            'Write "module:function", with the module installed or beside the run file.'
        ) from error


def _has_default(parameter: inspect.Parameter) -> bool:
    return parameter.default is not None and parameter.default is not parameter.empty


def pack(
    algorithm: str | Callable[..., object],
    options: Mapping[str, object],
    folder: Path,
    *,
    spectral: bool = False,
    is_map: bool = False,
) -> Plugin:
    """Check a function, or one named "module:function", and pickle it with its options and fingerprint.

    The user's own modules are pickled by value, since workers may not be able to import them.
    """
    package = ""
    name = str(algorithm)
    if isinstance(algorithm, str):
        folder, module_name, attribute = _locate(algorithm, folder)
        if (top := folder / module_name.split(".")[0]).is_dir() or top.with_suffix(".py").is_file():
            # With its folder in the name, the resolved run file finds it from anywhere.
            package, name = top.name, f"{folder / module_name}:{attribute}"
    else:
        name = f"{getattr(algorithm, '__module__', '')}:{getattr(algorithm, '__qualname__', type(algorithm).__name__)}"
    with _lock, _importing_from(folder, package):
        function = _find(algorithm, module_name, attribute) if isinstance(algorithm, str) else algorithm
        if not callable(function):
            raise InputError(
                f'The algorithm {algorithm!r} is not a function. Give one, or its name as "module:function".'
            )
        signature = inspect.signature(function)
        parameters = dict(signature.parameters)
        if "psf" in parameters and ("psf" in options or _has_default(parameters["psf"])):
            del parameters["psf"]  # it brings its own
        supplied = (_SUPPLIED | ({"wavelengths"} if spectral else set())) & set(parameters)
        try:
            signature.bind(None, None, **{**dict.fromkeys(supplied), **options})
        except TypeError as error:
            raise InputError(
                f"The algorithm {name} cannot be called as function(cube, angles, **options): {error}. "
                "Mend it or its options."
            ) from None
        fingerprinter = Fingerprinter()
        declared = ["psf"] * ("psf" in supplied) + ["map"] * is_map
        fingerprint = fingerprinter.digest([function, dict(sorted(options.items())), *declared])
        registered = cloudpickle.list_registry_pickle_by_value()
        modules = {module for module in fingerprinter.modules if module.__name__ not in registered}
        try:
            for module in modules:
                cloudpickle.register_pickle_by_value(module)
            return Plugin(name, cloudpickle.dumps((function, dict(options))), fingerprint, tuple(parameters), is_map)
        except Exception as error:
            raise InputError(
                f"The algorithm {name} cannot be sent to workers ({error}). Keep files and locks out of its globals."
            ) from error
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)
