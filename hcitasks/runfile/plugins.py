"""This module finds a user's algorithm, and packs it for workers."""

import importlib
import importlib.util
import inspect
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

import cloudpickle

from ..errors import InputError
from ..reductions.scene import Plugin
from .fingerprints import Fingerprinter, is_users_module, top_package

#: The arguments that a plug-in is given besides the cube and the angles, if its signature names them.
_SUPPLIED = {"n_components", "components", "star_center", "fwhm", "reference", "psf"}
_lock = threading.RLock()  # sys.path and cloudpickle's registry are global


def _is_users_source(module: ModuleType) -> bool:
    """Say whether a module is the user's and is not compiled. A compiled one cannot be imported a second time."""
    file = getattr(module, "__file__", None)
    return is_users_module(module) and (not file or str(file).endswith(".py"))


@contextmanager
def _importing_from(folder: Path, package: str) -> Iterator[None]:
    """Import from ``folder`` too, and forget the user's modules afterwards, so that edits are seen next time.

    Modules of ``package`` that are already imported, perhaps from elsewhere, are set aside meanwhile.
    """
    names_in_package = [name for name in list(sys.modules) if top_package(name) == package]
    set_aside = {name: sys.modules.pop(name) for name in names_in_package}
    imported_before = set(sys.modules)
    bytecode_setting = sys.dont_write_bytecode
    sys.path.insert(0, str(folder))
    sys.dont_write_bytecode = True  # a cached file would hide an edit made within the same second
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.path.remove(str(folder))
        sys.dont_write_bytecode = bytecode_setting
        for name in set(sys.modules) - imported_before:
            if _is_users_source(sys.modules[name]):
                del sys.modules[name]
        sys.modules.update(set_aside)


def _locate(name: str, folder: Path) -> tuple[Path, str, str]:
    """Return the folder, module and attribute of "module:function", where the module may be a path from ``folder``."""
    module, _, attribute = name.rpartition(":")
    path = folder / module.removesuffix(".py")
    return path.parent.absolute(), path.name, attribute


def _import_attribute(name: str, module: str, attribute: str) -> object:
    """Import a module and return an attribute, which may be dotted. ``name`` is the algorithm's, for the message."""
    try:
        found = importlib.import_module(module)
        for part in attribute.split("."):
            found = getattr(found, part)
    except (Exception, SystemExit) as error:
        raise InputError(
            f"Cannot load the algorithm {name!r}: {type(error).__name__}: {error}. "
            'Write "module:function", with the module installed or beside the run file.'
        ) from error
    return found


def _has_default(parameter: inspect.Parameter) -> bool:
    """Say whether a parameter has a default other than None."""
    return parameter.default is not None and parameter.default is not parameter.empty


def _checked_parameters(
    function: Callable[..., object], name: str, options: Mapping[str, object], *, spectral: bool
) -> tuple[str, ...]:
    """Return the names of a function's parameters, and refuse it if it cannot be called as a plug-in with ``options``.

    ``psf`` is left out if the function brings its own, as an option or a default. It is then not given the star's.
    """
    signature = inspect.signature(function)
    parameters = dict(signature.parameters)
    if "psf" in parameters and ("psf" in options or _has_default(parameters["psf"])):
        del parameters["psf"]
    available = _SUPPLIED | {"wavelengths"} if spectral else _SUPPLIED
    keywords = {**dict.fromkeys(available & set(parameters)), **options}
    try:
        signature.bind(None, None, **keywords)  # the two stand for the cube and the angles
    except TypeError as error:
        raise InputError(
            f"The algorithm {name} cannot be called as function(cube, angles, **options): {error}. "
            "Correct it or its options."
        ) from None
    return tuple(parameters)


def _pickled(value: object, users_modules: set[ModuleType], name: str) -> bytes:
    """Pickle a value with the code of the user's modules, since workers may not be able to import them."""
    already_registered = cloudpickle.list_registry_pickle_by_value()
    modules = {module for module in users_modules if module.__name__ not in already_registered}
    try:
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        return cloudpickle.dumps(value)
    except Exception as error:
        raise InputError(
            f"The algorithm {name} cannot be sent to workers ({error}). Keep files and locks out of its globals."
        ) from error
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def _packed(
    function: Callable[..., object], name: str, options: Mapping[str, object], *, spectral: bool, is_map: bool
) -> Plugin:
    """Check, fingerprint and pickle a function while its modules are imported. The arguments are as in `pack`."""
    parameters = _checked_parameters(function, name, options, spectral=spectral)
    identity: list[object] = [function, dict(sorted(options.items()))]  # all that decides the residuals
    if "psf" in parameters:
        identity.append("psf")
    if is_map:
        identity.append("map")
    fingerprinter = Fingerprinter()
    fingerprint = fingerprinter.digest(identity)
    pickled = _pickled((function, dict(options)), fingerprinter.modules, name)
    return Plugin(name, pickled, fingerprint, parameters, is_map)


def pack(
    algorithm: str | Callable[..., object],
    options: Mapping[str, object],
    folder: Path,
    *,
    spectral: bool = False,
    is_map: bool = False,
) -> Plugin:
    """Check a function, or one named "module:function", and pickle it with its options and fingerprint.

    ``folder`` is the run file's. ``spectral`` says that the cube has wavelengths, and ``is_map`` that the function
    returns a detection map.
    """
    local_package = ""  # the plug-in's top package or module, if that lies in the folder and is not installed
    if isinstance(algorithm, str):
        name = algorithm
        folder, module_name, attribute = _locate(algorithm, folder)
        top = folder / top_package(module_name)
        if top.is_dir() or top.with_suffix(".py").is_file():
            local_package = top.name
            # With its folder in the name, the resolved run file finds it from anywhere.
            name = f"{folder / module_name}:{attribute}"
    else:
        module_name = getattr(algorithm, "__module__", "")
        attribute = getattr(algorithm, "__qualname__", type(algorithm).__name__)
        name = f"{module_name}:{attribute}"

    with _lock, _importing_from(folder, local_package):
        function = _import_attribute(algorithm, module_name, attribute) if isinstance(algorithm, str) else algorithm
        if not callable(function):
            raise InputError(
                f'The algorithm {algorithm!r} is not a function. Give one, or its name as "module:function".'
            )
        return _packed(function, name, options, spectral=spectral, is_map=is_map)
