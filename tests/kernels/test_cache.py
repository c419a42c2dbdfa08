"""The cache of compiled loops: whatever happens to it, a loop gives its result, and is soon cached again."""

import errno
import os
import subprocess
import sys

import numba
import pytest
from numba.core import caching

from hcitasks.kernels import compiled

MARK = 0x1122334455667788  # a constant that is easy to find in machine code
MARK_BYTES = MARK.to_bytes(8, "little")


def add_mark(value):
    return value + MARK


def run(value=1):
    """Call the loop as a new process would, and return its result and whether it came from the cache."""
    loop = compiled(add_mark)
    result = loop(value)
    return result, bool(loop.stats.cache_hits)


def fail(*arguments):
    raise OSError(errno.EDQUOT, "Disk quota exceeded")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def test_a_loop_is_compiled_once():
    assert [run(), run()] == [(MARK + 1, False), (MARK + 1, True)]


DAMAGE = {
    "empty": lambda content: b"",
    "cut short": lambda content: content[: len(content) // 2],
    "zeros": lambda content: bytes(len(content)),
    "text": lambda content: b"not a pickle\n",
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_file_costs_one_compilation(folder, pattern, damage):
    run()
    (path,) = folder.rglob(pattern)
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert [run(), run()] == [(MARK + 1, False), (MARK + 1, True)]


def test_damaged_machine_code_is_not_run(folder):
    run()
    (path,) = folder.rglob("*.nbc")
    content = path.read_bytes()
    if MARK_BYTES not in content:
        pytest.skip("this CPU's instructions hold a constant in pieces")
    path.write_bytes(content.replace(MARK_BYTES, bytes(8)))
    assert [run(), run()] == [(MARK + 1, False), (MARK + 1, True)]


def test_code_for_other_types_is_not_run(folder):
    """Two processes that save at once can give one file name to different code."""
    run(1)
    run(1.0)
    for_integers, for_floats = sorted(folder.rglob("*.nbc"))
    for_integers.write_bytes(for_floats.read_bytes())
    assert [run(), run()] == [(MARK + 1, False), (MARK + 1, True)]


def test_a_full_quota_does_not_stop_a_loop(monkeypatch):
    monkeypatch.setattr(caching.IndexDataCacheFile, "_open_for_write", fail)
    assert [run(), run()] == [(MARK + 1, False)] * 2


def test_old_code_is_not_run_after_an_update_that_saved_only_its_index(monkeypatch):
    run()
    monkeypatch.setattr(caching._SourceFileBackedLocatorMixin, "get_source_stamp", lambda self: "a newer source")
    with monkeypatch.context() as full_quota:
        full_quota.setattr(caching.IndexDataCacheFile, "_save_data", fail)
        run()
    assert [run(), run()] == [(MARK + 1, False), (MARK + 1, True)]


def test_a_folder_that_cannot_be_made_does_not_stop_a_loop():
    loop = compiled(add_mark)
    with open(loop.stats.cache_path, "x"):  # a file in the folder's place stops even root
        pass
    assert loop(1) == MARK + 1


def test_other_functions_keep_numbas_own_cache(folder):
    run()
    other = numba.njit(cache=True)(add_mark)
    other(1)
    assert len(list(folder.glob("*/*.nbi"))) == 1


@pytest.mark.slow
@pytest.mark.parametrize("variable", ["NUMBA_CACHE_DIR", "no variable"])
def test_each_cpu_type_has_its_own_folder(folder, variable):
    source = folder / "source"
    source.mkdir()
    (source / "loop.py").write_text("from hcitasks.kernels import compiled\nprint(compiled(lambda x: x + 1)(1))\n")
    cache = folder / "cache" if variable == "NUMBA_CACHE_DIR" else ""
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(cache)}
    for cpu in ({}, {"NUMBA_CPU_NAME": "generic"}, {}):
        subprocess.run([sys.executable, "loop.py"], cwd=source, env=environment | cpu, check=True)
    indexes = (cache or source).rglob("*.nbi")
    assert len({index.parent for index in indexes}) == 2
