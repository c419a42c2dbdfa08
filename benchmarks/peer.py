"""The peers' side of the benchmark. It runs in their environment: peer.py JOB FOLDER [ARGUMENT], and prints JSON."""

import contextlib
import io
import json
import runpy
import sys
import tempfile
import time
import timeit
import warnings
from functools import partial
from operator import itemgetter
from pathlib import Path

import numpy as np

warnings.simplefilter("ignore")

from applefy.detections.contrast import Contrast  # noqa: E402
from applefy.statistics import TTest, gaussian_sigma_2_fpf  # noqa: E402
from applefy.utils.photometry import AperturePhotometryMode  # noqa: E402
from applefy.wrappers.vip import MultiComponentPCAvip  # noqa: E402
from astropy.io import fits  # noqa: E402
from scipy import ndimage  # noqa: E402
from vip_hci import psfsub  # noqa: E402

QUICK = {"imlib": "opencv", "svd_mode": "eigen", "verbose": False}


def applefy_job(folder, checkpoint, separations, contrasts, angles, *, workers=1, collapse="mean", signal="FS"):
    """Seconds for a whole grid, and its 5 sigma limits."""
    job = json.loads((folder / "job.json").read_text())
    cube, turns, psf = (fits.getdata(folder / f"{name}.fits").astype(np.float32) for name in ("cube", "angles", "psf"))
    psf = np.pad(psf, (0, (cube.shape[1] - len(psf)) % 2))  # it wants the parity of the frames
    start = time.perf_counter()
    grid = Contrast(cube, psf, job["fwhm"] / 2, np.radians(turns), job["psf_scale"], 1, checkpoint_dir=checkpoint)
    grid.design_fake_planet_experiments(10 ** (-0.4 * np.array(contrasts)), angles, np.array(separations) * job["fwhm"])
    grid.run_fake_planet_experiments(MultiComponentPCAvip(job["components"], {**QUICK, "collapse": collapse}), workers)
    grid.prepare_contrast_results(AperturePhotometryMode(signal, job["fwhm"] / 2, 0.5), AperturePhotometryMode("P"))
    limits, _ = grid.compute_contrast_grids(TTest(), gaussian_sigma_2_fpf(5), num_cores=workers, num_rot_iter=20)
    return time.perf_counter() - start, grid, limits


def timed(folder, separations, contrasts, angles, **options):
    with tempfile.TemporaryDirectory() as checkpoint:
        return applefy_job(folder, checkpoint, separations, contrasts, angles, **options)[0]


def per_planet(folder, argument):
    """The cost of one more planet: a grid with two position angles, less the same with one."""
    options = json.loads(argument)
    separations = options.pop("separations")
    timed(folder, separations[:1], [7, 11], 1, **options)  # compiles and warms up
    few, more = (timed(folder, separations, [7, 11], angles, **options) for angles in (1, 2))
    return {"seconds": (more - few) / (2 * len(separations))}


def whole(folder, argument):
    """A grid on two workers, with a given number of the six position angles."""
    options = json.loads(argument)
    return {"seconds": timed(folder, options["separations"], options["contrasts"], options["angles"], workers=2)}


def checkpoint(folder, argument):
    """Write a checkpoint folder, and give the limits that applefy gets from it."""
    _, grid, limits = applefy_job(folder, argument, [2, 4, 6, 8], list(range(6, 13)), 6, signal="P", workers=2)
    analytic, _ = grid.compute_analytic_contrast_curves(TTest(), gaussian_sigma_2_fpf(5), num_rot_iter=719)
    return {"grid_limit": limits.values.T.tolist(), "analytic_limit": analytic.values.T.tolist()}


def vip(folder, argument):
    """VIP's residuals of the folder's cube, saved there, and the seconds that each took."""
    job = json.loads((folder / "job.json").read_text())
    cube, turns, reference = (
        fits.getdata(folder / f"{name}.fits").astype(float) for name in ("cube", "angles", "reference")
    )
    counts, fwhm = job["components"], job["fwhm"]
    whole = {"imlib": "skimage", "interpolation": "bicubic", "verbose": False, "full_output": True}
    rings = {
        "fwhm": fwhm,
        "asize": fwhm,
        "radius_int": fwhm,
        "delta_rot": 0.5,
        "scaling": "temp-mean",
        "collapse": "mean",
    }

    # Per count: the residual, and the residual frames before derotation.
    outputs = {
        "cadi": [itemgetter(2, 0)(psfsub.median_sub(cube, turns, collapse="mean", **whole))],
        "median": [itemgetter(0, 3)(psfsub.pca(cube, turns, ncomp=k, scaling="temp-mean", **whole)) for k in counts],
        "annular": [itemgetter(2, 0)(psfsub.pca_annular(cube, turns, ncomp=k, **rings, **whole)) for k in counts],
        "rdi": [
            itemgetter(0, 3)(psfsub.pca(cube, turns, cube_ref=reference, ncomp=k, collapse="mean", **whole))
            for k in counts
        ],
    }
    for name, pairs in outputs.items():
        combine = np.median if name == "median" else np.mean
        turned = [
            [ndimage.rotate(f, -a, reshape=False) for f, a in zip(frames, turns, strict=True)] for _, frames in pairs
        ]
        np.save(folder / f"vip-{name}.npy", [[residual for residual, _ in pairs], combine(turned, axis=1)])

    single = cube.astype(np.float32)
    runs = {
        "annular-eigen": lambda: psfsub.pca_annular(single, turns, ncomp=counts, **rings, **QUICK),
        "annular-lapack": lambda: psfsub.pca_annular(
            single, turns, ncomp=counts, **rings, **{**QUICK, "svd_mode": "lapack"}
        ),
        "cadi-opencv": lambda: psfsub.median_sub(single, turns, collapse="mean", imlib="opencv", verbose=False),
        "rdi-eigen": lambda: psfsub.pca(single, turns, cube_ref=reference, ncomp=counts, collapse="mean", **QUICK),
    }
    return {name: min(timeit.repeat(reduce, number=1, repeat=2)) for name, reduce in runs.items()}


def _single_step(folder, dtype, **options):
    cube, turns, wavelengths = (
        fits.getdata(folder / f"{name}.fits").astype(dtype) for name in ("cube", "angles", "wavelengths")
    )
    scales = wavelengths.max() / wavelengths
    measurement = {"adimsdi": "single", "scaling": "temp-mean", "collapse": "mean", "verbose": False}
    return partial(psfsub.pca, cube, turns, scale_list=scales, **measurement, **options)


def asdi(folder, argument):
    """VIP's single-step ASDI of the folder's cube for each count, saved there."""
    reduce = _single_step(folder, float, imlib="skimage", imlib2="ndimage", interpolation="bicubic")
    counts = json.loads((folder / "job.json").read_text())["components"]
    np.save(folder / "vip-asdi.npy", [reduce(ncomp=count) for count in counts])


def asdi_time(folder, argument):
    """The seconds that it takes with OpenCV, for each of its quick decompositions."""
    reduce = _single_step(folder, np.float32, imlib="opencv", imlib2="opencv", crop_ifs=True, ncomp=10)
    return {mode: timeit.timeit(partial(reduce, svd_mode=mode), number=1) for mode in ("randsvd", "eigen")}


def plugin(folder, argument):
    """What the example plug-in makes of the folder's cube, saved there."""
    job = json.loads((folder / "job.json").read_text())
    function = runpy.run_path(argument)["vip_pca"]
    cube, turns = (fits.getdata(folder / f"{name}.fits").astype(float) for name in ("cube", "angles"))
    np.save(folder / "plugin.npy", function(cube, turns, job["components"]))


def paco(folder, argument):
    """The example plug-in's PACO map of the folder's cube, saved there, and the seconds that it took."""
    function = runpy.run_path(argument)["vip_paco"]
    cube, turns, psf = (fits.getdata(folder / f"{name}.fits").astype(float) for name in ("cube", "angles", "psf"))
    start = time.perf_counter()
    np.save(folder / "paco.npy", function(cube, turns, psf, json.loads((folder / "job.json").read_text())["fwhm"]))
    return time.perf_counter() - start


if __name__ == "__main__":
    with contextlib.redirect_stdout(io.StringIO()):
        result = globals()[sys.argv[1]](Path(sys.argv[2]), sys.argv[3])
    print(json.dumps(result))
