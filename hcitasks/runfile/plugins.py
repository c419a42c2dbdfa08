"""Finding a user's algorithm, telling when its code has changed, and packing it for workers."""

import dis
import functools
import hashlib
import importlib
import importlib.util
import inspect
import sys
import sysconfig
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
from dask.base import tokenize

from ..errors import InputError
from ..reductions.scene import Plugin

_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_SUPPLIED = {"n_components", "components", "star_center", "fwhm", "reference"}
_lock = threading.RLock()  # sys.path and cloudpickle's registry are global


def _is_own(module: ModuleType | None) -> bool:
    """Whether a module is the user's, and so may be edited or missing on a worker."""
    if module is None or module.__name__ == "__main__":
        return True
    file = getattr(module, "__file__", None) or next(iter(getattr(module, "__path__", [])), "")
    installed = not file or file.startswith(_INSTALLED) or "site-packages" in file
    return not installed and module.__name__.split(".")[0] != __name__.split(".")[0]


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
            if _is_own(sys.modules[name]) and str(getattr(sys.modules[name], "__file__", None) or ".py").endswith(
                ".py"
            ):
                del sys.modules[name]
        sys.modules.update(aside)


def _locate(name: str, folder: Path) -> tuple[Path, str, str]:
    """The folder, module and attribute of "module:function", which may start with a folder and end in .py."""
    place, _, attribute = name.rpartition(":")
    path = folder / place.removesuffix(".py")
    return path.parent.absolute(), path.name, attribute


def _find(name: str, module: str, attribute: str) -> object:
    try:
        return functools.reduce(getattr, attribute.split("."), importlib.import_module(module))
    except Exception as error:
        raise InputError(
            f"Cannot load the algorithm {name!r}: {type(error).__name__}: {error}. "
            'Write "module:function", with the module installed or beside the run file.'
        ) from error


def _names(code: CodeType, *operations: str) -> set[str]:
    inner = (_names(constant, *operations) for constant in code.co_consts if isinstance(constant, CodeType))
    return {op.argval for op in dis.get_instructions(code) if op.opname in operations}.union(*inner)


def _describe(value: Any, seen: dict[int, object], modules: set[ModuleType]) -> object:
    """Plain values that change when what ``value`` does changes. Gathers the user's ``modules`` that it needs."""

    def each(values: Iterable[object]) -> list[object]:
        return [_describe(item, seen, modules) for item in values]

    if value is None or isinstance(value, str | bytes | int | float):
        return value
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, each(value.co_consts)
    if isinstance(value, set | frozenset):
        return sorted(map(repr, each(value)))
    if id(value) in seen:
        return "again"
    seen[id(value)] = value
    if isinstance(value, list | tuple):
        return each(value)
    if isinstance(value, Mapping):
        return [(repr(name), *each([value[name]])) for name in sorted(value, key=repr)]
    if isinstance(value, functools.partial):
        return each([value.func, value.args, value.keywords])
    module = (
        value
        if isinstance(value, ModuleType)
        else sys.modules.get(getattr(value, "__module__", None) or type(value).__module__)
    )
    if not _is_own(module):
        package = sys.modules.get(getattr(module, "__name__", "").split(".")[0])
        named = getattr(value, "__qualname__", None) or (isinstance(value, ModuleType) and value.__name__)
        return (
            named or ("" if isinstance(value, staticmethod | classmethod | property) else tokenize(value)),
            str(getattr(package, "__version__", "")),
            each([getattr(value, name, None) for name in ("__wrapped__", "__self__", "__func__", "fget")]),
        )
    if module is not None and module.__name__ != "__main__":
        modules.add(module)
    if isinstance(value, FunctionType):
        names = sorted(_names(value.__code__, "LOAD_GLOBAL", "LOAD_NAME"))
        used = {name: value.__globals__[name] for name in names if name in value.__globals__}
        closure = [cell.cell_contents for cell in value.__closure__ or ()]
        return each([value.__code__, value.__defaults__, value.__kwdefaults__, closure, used]), _imports(value)
    members = {
        name: member
        for name, member in getattr(value, "__dict__", {}).items()
        if not name.startswith("__") or callable(member)
    }
    members.pop("__loader__", None)
    slots = [
        name for base in type(value).__mro__ for name in getattr(base, "__slots__", ()) if not name.startswith("__")
    ]
    return each(
        [members, type(value), *(getattr(value, name, None) for name in (*slots, "__func__", "__self__", "__bases__"))]
    )


def _imports(function: FunctionType) -> list[str]:
    """Digests of the packages that a function imports when it runs. Each has to be there on the workers."""
    found = []
    for name in sorted(_names(function.__code__, "IMPORT_NAME")):
        spec = None
        with suppress(ImportError, ValueError):
            spec = importlib.util.find_spec(name.split(".")[0])
        if spec and spec.origin and spec.has_location:
            origin = Path(spec.origin)
            if str(origin.parents[origin.name == "__init__.py"]) == sys.path[0]:
                raise InputError(
                    f"{function.__name__} imports {name} while it runs, where workers cannot find it. "
                    "Move that import to the top of its file."
                )
            found.append(hashlib.sha256(origin.read_bytes()).hexdigest())
    return found


def pack(
    algorithm: str | Callable[..., object], options: Mapping[str, object], folder: Path, *, spectral: bool = False
) -> Plugin:
    """A function, or one named "module:function", as workers can get it."""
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
        supplied = (_SUPPLIED | ({"wavelengths"} if spectral else set())) & set(signature.parameters)
        try:
            signature.bind(None, None, **{**dict.fromkeys(supplied), **options})
        except TypeError as error:
            raise InputError(
                f"The algorithm {name} cannot be called as function(cube, angles, **options): {error}. "
                "Mend it or its options."
            ) from None
        modules: set[ModuleType] = set()
        fingerprint = hashlib.sha256(repr(_describe([function, dict(options)], {}, modules)).encode()).hexdigest()
        modules = {module for module in modules if module.__name__ not in cloudpickle.list_registry_pickle_by_value()}
        try:
            for module in modules:
                cloudpickle.register_pickle_by_value(module)
            return Plugin(name, cloudpickle.dumps(function), fingerprint, tuple(signature.parameters))
        except Exception as error:
            raise InputError(
                f"The algorithm {name} cannot be sent to workers ({error}). Keep files and locks out of its globals."
            ) from error
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)
