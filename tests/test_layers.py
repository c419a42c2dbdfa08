"""The shape of the package: a folder imports only from those below it, and no import leads back to its file."""

import ast
import graphlib
import subprocess
import sys

import cloudpickle
import pytest
from support import REPO, write_run

import hcitasks
from hcitasks.running.reductions import Reductions

#: From the top down.
ORDER = """
cli api plots surveys running clusters planning runfile outputs stages report schema graphs graphs.tasks inputs planets
statistics reductions imaging kernels
"""
LAYERS = [*ORDER.split(), "errors", "types", "_version"]
NUMERIC = {"numpy", "scipy", "threadpoolctl"}
LIBRARIES = {
    "kernels": {"numpy", "numba"},
    "imaging": NUMERIC,
    "planets": {"numpy", "scipy"},
    "reductions": {*NUMERIC, "cloudpickle"},
    "statistics": NUMERIC,
    "graphs.tasks": {"numpy", "dask"},
    "graphs": {"numpy", "dask", "xarray"},
}


def modules(root):
    paths = {".".join(path.relative_to(root.parent).with_suffix("").parts): path for path in root.rglob("*.py")}
    return {name.removesuffix(".__init__"): path for name, path in paths.items()}


def imports(root):
    """Per module, all that it imports anywhere, inside functions too."""
    known, found = modules(root), {}
    for name, path in known.items():
        found[name] = set()
        package = name.split(".") if path.name == "__init__.py" else name.split(".")[:-1]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                found[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                above = package[: len(package) - node.level + 1] if node.level else []
                base = ".".join([*above, *filter(None, [node.module])])
                found[name] |= {f"{base}.{a.name}" if f"{base}.{a.name}" in known else base for a in node.names}
    return found


def layer_of(module):
    return max((layer for layer in LAYERS if f"{module}.".startswith(f"hcitasks.{layer}.")), key=len)


IMPORTS = imports(REPO / "hcitasks")
INNER = {name: used for name, used in IMPORTS.items() if name not in ("hcitasks", "hcitasks.__main__")}


def test_imports_point_down():
    pairs = [(name, other) for name, used in INNER.items() for other in used if other.startswith("hcitasks.")]
    assert len(pairs) > 300
    assert [(a, b) for a, b in pairs if LAYERS.index(layer_of(a)) > LAYERS.index(layer_of(b))] == []
    assert {layer_of(name) for name, used in INNER.items() if "hcitasks" in used} == {"cli"}


def test_there_is_no_circle():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) >= len(IMPORTS)


def test_a_circle_inside_a_function_is_seen(tmp_path):
    (tmp_path / "p").mkdir()
    (tmp_path / "p" / "a.py").write_text("from . import b\n")
    (tmp_path / "p" / "b.py").write_text("def f():\n    from .a import x\n")
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(imports(tmp_path / "p")).prepare()


@pytest.mark.parametrize("layer", LIBRARIES)
def test_the_lower_layers_know_few_libraries_and_no_files(layer):
    used = {other.split(".")[0] for name, others in INNER.items() if layer_of(name) == layer for other in others}
    assert used - set(sys.stdlib_module_names) - {"hcitasks"} <= LIBRARIES[layer]
    assert "pathlib" not in used


def test_a_worker_has_imported_dask_array_and_never_imports_xarray(tmp_path, monkeypatch):
    """SciPy fails in one thread while another is importing dask.array, and xarray makes a worker start slowly."""
    graphs = []
    compute = Reductions.compute

    def recorded(self, graph, *arguments):
        graphs.append(graph)
        return compute(self, graph, *arguments)

    monkeypatch.setattr(Reductions, "compute", recorded)
    hcitasks.run(write_run(tmp_path, injection={"contrasts": "auto"}), tmp_path / "out")
    code = "import pickle, sys; pickle.load(sys.stdin.buffer); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], input=cloudpickle.dumps(graphs)).decode().split()
    assert "dask.array" in loaded
    # Older releases of dask.array import xarray themselves.
    code = "import sys, dask.array; print(*sys.modules)"
    by_dask = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "xarray" not in set(loaded) - set(by_dask)


def test_the_commands_start_without_the_heavy_libraries():
    code = "import sys, hcitasks.cli.commands; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "cyclopts" in loaded
    assert not {"numpy", "dask", "pydantic"} & set(loaded)
