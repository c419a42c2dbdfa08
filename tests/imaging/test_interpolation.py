"""The compiled spline against SciPy's."""

import os
import pickle
import shutil
import subprocess
import sys

import numpy as np
import pytest
from scipy import ndimage
from support import REPO

from hcitasks.imaging.interpolation import Spline, Support
from hcitasks.imaging.patches import Patch


@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_any_patch_is_interpolated_as_its_whole_image_is(seed, linear):
    rng = np.random.default_rng(seed)
    side = int(rng.integers(3, 70))
    n_images = int(rng.integers(1, 20))
    n_draws = [3, 30, 9 * side**2][seed % 3]  # from a few pixels to nearly all
    memory_order = "CF"[seed % 2]
    pixels = np.unique(rng.integers(0, side**2, n_draws))
    patch = Patch(side, pixels, np.asarray(rng.normal(size=(n_images, len(pixels))), order=memory_order))
    x, y = rng.uniform(-12, side + 12, (2, 300, 2))
    x[0] = 0, side - 1  # two corners
    y[0] = side - 1, 0
    spline = Spline(patch.values, Support(side, pixels), linear=linear)
    whole = patch.whole().reshape(patch.shape)
    order = 1 if linear else 3
    exact = np.stack([ndimage.map_coordinates(image, [y, x], order=order, mode="mirror") for image in whole], -1)
    np.testing.assert_allclose(spline.at(x + 1j * y), exact, atol=1e-4)
    x, y = x.clip(0, side - 1), y.clip(0, side - 1)
    reached, values = spline.near(x + 1j * y)
    np.testing.assert_array_equal(values, spline.at(x + 1j * y)[reached])
    assert np.abs(np.delete(spline.at(x + 1j * y), reached, axis=0)).max(initial=0) < 1e-4


def test_a_spline_that_came_over_the_network_is_read_only_and_works():
    spline = Spline.of_patch(Patch(9, np.arange(81), np.ones((2, 81))))
    buffers = []
    packed = pickle.dumps(spline, 5, buffer_callback=buffers.append)
    copy = pickle.loads(packed, buffers=[bytes(buffer) for buffer in buffers])
    np.testing.assert_allclose(copy.at(np.array([2.5 + 1j, np.nan, np.inf, -1e300])), 1, atol=1e-5)


@pytest.mark.slow
def test_many_workers_compile_at_once_and_none_needs_a_cache(tmp_path):
    code = (
        "import numpy as np; from hcitasks.imaging.interpolation import *;"
        "print(Spline(np.ones((1, 25)), whole_field(5)).at(np.array([1.5])).round(3))"
    )
    for name in ("shared", "no cache"):
        package = shutil.copytree(
            REPO / "hcitasks", tmp_path / name / "hcitasks", ignore=shutil.ignore_patterns("__pycache__")
        )
    (package / "kernels" / "__pycache__").touch()  # a file in the folder's place stops even root
    nowhere = str(package / "py.typed")
    environment = {**os.environ, "HOME": nowhere, "XDG_CACHE_HOME": nowhere, "NUMBA_CACHE_DIR": ""}
    workers = [
        subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path / name, env=environment, stdout=subprocess.PIPE)
        for name in ("shared", "shared", "shared", "no cache")
    ]
    assert [worker.communicate()[0].strip() for worker in workers] == [b"[[1.]]"] * 4
    assert list((tmp_path / "shared").rglob("*.nbi"))
    assert not list((tmp_path / "no cache").rglob("*.nbi"))
