import gc
import os
import shutil

import pytest
from hypothesis import settings
from support import BETAPIC, SHARED, small, unavailable, write_run

import hcitasks as hci
from hcitasks.cli import commands as command_line
from hcitasks.imaging.blas import one_thread
from hcitasks.outputs import run_files

gc.set_threshold(50_000)  # as the commands do
settings.register_profile("quick", max_examples=30, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def real_page():
    """A run's page takes longer than the rest of a small run, so it is left empty. This gives the real function."""
    real = run_files._page
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(run_files, "_page", lambda *_: b"")
        yield real


@pytest.fixture(autouse=True)
def pages(request, monkeypatch, real_page):
    """Tests that look at a page get real ones. Fixtures of a module do not, unless they put `real_page` back."""
    if request.node.get_closest_marker("report") or "browser" in request.fixturenames:
        monkeypatch.setattr(run_files, "_page", real_page)


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """Tests run side by side, and their matrices are small."""
    with one_thread():
        yield


@pytest.fixture
def cli(capsys, monkeypatch):
    """Run a command in this process, on threads: (status, standard output, standard error)."""
    monkeypatch.setattr(command_line, "_where", lambda cluster, workers: {})

    def invoke(*arguments):
        status = command_line.invoke(list(map(str, arguments)))
        return status, *capsys.readouterr()

    return invoke


@pytest.fixture(scope="session")
def finished(tmp_path_factory, real_page):
    """The output folder of a small run with a planet left in, with its page. Copy it before changing it."""
    folder = tmp_path_factory.mktemp("finished")
    data = {**small(40, 51, planets=((4, 120, 6),)), "pixel_scale": 0.02}
    run = write_run(folder, data, injection={"separations": [1, 3, 4.5], "contrasts": [4, 6, 8, 10, 12]})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(run_files, "_page", real_page)
        hci.run(run, folder / "out")
    return folder / "out"


@pytest.fixture(scope="session")
def shared():
    if not BETAPIC.exists():
        unavailable(f"the reference data are not at {SHARED}")


@pytest.fixture(scope="session")
def betapic(shared):
    return hci.open_observation(BETAPIC)


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    program = os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        unavailable("Chromium is not installed")
    offline = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(
            executable_path=program, args=[*offline, "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        )
        yield chromium
        chromium.close()
