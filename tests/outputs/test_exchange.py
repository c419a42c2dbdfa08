"""Exports and imports."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from support import assert_same, numbers, small

import hcitasks as hci
from hcitasks.imaging.geometry import locate


def test_export(finished, tmp_path, cli):
    assert (
        cli(
            "export",
            finished,
            "--out",
            tmp_path,
            "--star",
            86.8,
            -51.1,
            "--planets",
            "--sigma",
            3,
            "--figure-format",
            "svg",
        )[0]
        == 0
    )
    results = xr.load_dataset(finished / "results.nc")
    table = Table.read(tmp_path / "limits.ecsv")
    assert (table["separation_arcsec"].unit, table["grid_limit_mag"].unit) == (units.arcsec, units.mag)
    np.testing.assert_array_equal(table["grid_limit_mag"], results["grid_limit"].values.ravel())

    image, header = fits.getdata(tmp_path / "residual.fits", "RESIDUAL_2", header=True)
    y, x = np.unravel_index(np.nanargmax(image), image.shape)
    star, planet = SkyCoord(86.8, -51.1, unit="deg"), WCS(header).pixel_to_world(x, y)
    assert star.position_angle(planet).deg == pytest.approx(120, abs=3)
    assert star.separation(planet).arcsec == pytest.approx(4 * 4.2 * 0.02, abs=0.02)
    np.testing.assert_array_equal(
        fits.getdata(tmp_path / "planet_residuals.fits", "PLANET_2_1"),
        hci.open_residuals(finished)["planet_residual"][:, :, 2, 1],
    )

    best = results["best_limit"].sel(noise="laplace", sigma=3).dropna("separation")
    arcsec = best["separation"].values * 4.2 * 0.02
    np.testing.assert_allclose(np.load(tmp_path / "madys_laplace.npy"), np.column_stack([10 ** (-0.4 * best), arcsec]))
    np.testing.assert_allclose(
        np.loadtxt(tmp_path / "exodmc_laplace.txt", ndmin=2), np.column_stack([arcsec, best]), atol=1e-6
    )
    curve, header = fits.getdata(tmp_path / "madys_laplace.fits", header=True)
    np.testing.assert_array_equal(curve, np.load(tmp_path / "madys_laplace.npy"))
    assert header["OBJECT"] == results.attrs["name"]
    assert all(b"<svg" in (tmp_path / f"{name}.svg").read_bytes() for name in ("limits", "grid"))


def test_export_without_the_stars_position_gives_offsets(finished, tmp_path):
    hci.export(finished, tmp_path)
    east, north = WCS(fits.getheader(tmp_path / "residual.fits", 1)).wcs_pix2world([[20, 27]], 0)[0]
    assert (east, north) == pytest.approx((0.1, 0.04))
    assert (tmp_path / "limits.pdf").read_bytes().startswith(b"%PDF")


def write_checkpoint(folder, residuals):
    """applefy's layout: its angles run from +x. `make bench` checks a folder that applefy itself wrote."""
    (folder / "configs_cgrid").mkdir(parents=True)
    experiments = {"0000": ({"type": "FP estimation"}, residuals["residual"])}
    for c, s, a in np.ndindex(residuals["planet_residual"].shape[1:4]):
        one = residuals["planet_residual"][:, c, s, a]
        radius, angle = float(one["separation"]) * 4.2, float(one["position_angle"])
        config = {
            "flux_ratio": 10 ** (-0.4 * float(one["contrast"])),
            "planet_position": [*locate(41, radius, angle), radius, angle + 90],
        }
        experiments[f"{1 + 2 * c + s:04d}{'abc'[a]}"] = (config, one)
    for name, (config, images) in experiments.items():
        (folder / "configs_cgrid" / f"exp_ID_{name}.json").write_text(json.dumps(config))
        for image in images:
            method = folder / "residuals" / f"PCA ({int(image['n_components']):03d} components)"
            method.mkdir(parents=True, exist_ok=True)
            fits.writeto(method / f"residual_ID_{name}.fits", image.fillna(0).values)


@pytest.mark.report
def test_import_of_a_checkpoint(tmp_path, cli):
    data, expected = small(), numbers(small())
    write_checkpoint(tmp_path / "c", expected)
    fits.writeto(tmp_path / "psf.fits", data["psf"])
    arguments = (
        "import-applefy",
        tmp_path / "c",
        "--psf",
        tmp_path / "psf.fits",
        "--fwhm",
        4.2,
        "--psf-scale",
        2e6,
        "--out",
        tmp_path / "out",
    )
    assert cli(*arguments)[0] == 0
    assert_same(xr.load_dataset(tmp_path / "out" / "results.nc"), expected)
    assert cli("report", tmp_path / "out")[0] == 0

    shutil.copytree(next((tmp_path / "c" / "residuals").iterdir()), tmp_path / "c" / "residuals" / "cADI")
    assert "'PCA', 'cADI'" in cli(*arguments)[2]
    (tmp_path / "c" / "configs_cgrid" / "exp_ID_0002a.json").unlink()  # position angles differ between separations
    assert cli(*arguments, "--method", "cADI")[0] == 0
    ragged = xr.load_dataset(tmp_path / "out" / "results.nc")
    assert int(ragged["planet_significance"].isnull().sum()) == 2
    assert ragged["significance"].notnull().all()
