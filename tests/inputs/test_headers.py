"""Angles in headers, flags, a file for each exposure, and JWST's files from `init` to a report."""

import tomllib

import numpy as np
import pytest
import xarray as xr
from astropy.io import fits
from scipy import ndimage
from simulated import places, star
from support import SHARED, needs_shared, small

import hcitasks as hci
from hcitasks.imaging import simulation
from hcitasks.inputs.headers import evaluate
from hcitasks.inputs.stored import Stored


def angle_of(formula, **cards):
    return evaluate(formula, Stored(np.ones(2), headers=(cards,)), "f.fits")


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("a", 10),
        ("A-B * C", 4),
        ("-A + 1e-1", -9.9),
        ("2*A*-C - -1", -39),
        ("ROT-POS-A", -3),
        ("ESO ADA POSANG + .5", 1),
        ("T", 1.5),
    ],
)
def test_formulas(formula, value):
    assert angle_of(formula, A=10, B=3, C=2, T=" 1.5", **{"ROT-POS": 7, "ESO ADA POSANG": 0.5}) == pytest.approx(value)


@pytest.mark.parametrize("formula", ["", "A +", "A / 2", "A ** 2", "__import__('os')", "(A)", "B", "S", "L"])
def test_what_is_no_formula_is_refused(formula):
    with pytest.raises(hci.InputError, match=r"Join keywords|no number for"):
        angle_of(formula, A=1, S="north", L=True)


def one_file_each(folder, data, frames=None):
    for i, (frame, angle) in enumerate(zip(data["cube"] if frames is None else frames, data["angles"], strict=False)):
        primary = fits.PrimaryHDU(header=fits.Header({"PARANG": 999, "ROTPOSN": 4.0, "INSTANGL": 0.7}))
        fits.HDUList([primary, fits.ImageHDU(frame, fits.Header({"PARANG": angle - 3.3}))]).writeto(
            folder / f"n{i}.fits"
        )
    return {**data, "cube": folder / "n*.fits"}


FORMULA = "header:PARANG + ROTPOSN - INSTANGL"


def test_angles_from_headers_and_init_proposes_them(tmp_path, cli):
    observation = hci.observation(**{**one_file_each(tmp_path, small()), "angles": FORMULA})
    np.testing.assert_allclose(observation["angles"], small()["angles"])
    assert observation.attrs["warnings"] == ""
    fits.writeto(tmp_path / "psf.fits", small()["psf"])
    assert "angle_sign" in cli("init", tmp_path, "--out", tmp_path / "run.toml")[1]
    assert tomllib.loads((tmp_path / "run.toml").read_text())["data"]["angles"] == FORMULA
    with pytest.raises(hci.InputError, match=r"n0\.fits: .* no number for PARAGN. Did you mean 'PARANG'"):
        hci.observation(**{**small(), "cube": tmp_path / "n*.fits", "angles": "header:PARAGN"})


def test_rotation_within_files_is_pointed_out(tmp_path):
    data = one_file_each(tmp_path, {**small(), "angles": small()["angles"][::6]}, small()["cube"].reshape(4, 6, 41, 41))
    with pytest.warns(hci.DataWarning, match="Rotation within a file"):
        assert hci.observation(**{**data, "angles": FORMULA}).sizes["time"] == 24


@pytest.mark.parametrize("angles", [small()["angles"], FORMULA])
def test_a_file_for_each_exposure(tmp_path, angles):
    data = {
        **one_file_each(tmp_path, small(), small()["cube"][:, None] * np.array([2, 1, 0.5])[:, None, None]),
        "angles": angles,
    }
    np.testing.assert_array_equal(hci.observation(**data, channel=1)["cube"], small()["cube"])
    with pytest.raises(hci.InputError, match=r"3 wavelength channels.*channel = 0 to 2"):
        hci.observation(**data, channel=3)


def write_jwst(path, cube, flags=None, *, roll=0.0, centre=(30, 30), reference=False):
    cards = {"ROLL_REF": roll + 0.5, "V3I_YANG": -0.5, "VPARITY": -1, "PIXAR_A2": 0.063**2}
    cards |= {"STARCENX": centre[0] + 1, "STARCENY": centre[1] + 1}
    planes = {"ERR": np.ones(cube.shape), "DQ": np.zeros(cube.shape, "u4") if flags is None else flags}
    primary = fits.PrimaryHDU(header=fits.Header({"TELESCOP": "JWST", "IS_PSF": reference}))
    others = (fits.ImageHDU(values, name=name) for name, values in planes.items())
    fits.HDUList([primary, fits.ImageHDU(cube, fits.Header(cards), "SCI"), *others]).writeto(path, overwrite=True)


@pytest.mark.parametrize(("bits", "invalid"), [(None, [1, 5, 2**31 + 1]), (4, [4, 5]), (0, [])])
def test_flags_are_nans(tmp_path, bits, invalid):
    data, flags = small(), np.zeros((24, 41, 41), "u4")
    flags[[1, 2, 3, 4], 9, [5, 15, 25, 35]] = [1, 4, 5, 2**31 + 1]
    write_jwst(tmp_path / "a.fits", data["cube"], flags)
    flagged = hci.observation(**{**data, "cube": tmp_path / "a.fits"}, **{} if bits is None else {"quality_bits": bits})
    expected = hci.observation(**{**data, "cube": np.where(np.isin(flags, invalid), np.nan, data["cube"])})
    np.testing.assert_array_equal(flagged["cube"], expected["cube"])


def test_init_warns_of_centres_that_differ(tmp_path, cli):
    for i in range(2):
        write_jwst(tmp_path / f"jw{i}_calints.fits", small()["cube"], roll=10 * i, centre=(20, 20 + 0.6 * i))
    assert "differ between the files by up to 0.6 px" in cli("init", tmp_path, "--out", tmp_path / "run.toml")[2]


@needs_shared
@pytest.mark.report
@pytest.mark.slow
def test_jwst_from_init_to_planets_at_the_stated_limits(tmp_path, cli):
    mask = fits.getdata(SHARED / "data" / "masks" / "jwst_nircam_psfmask_0003.fits", "SCI")[130:191, 200:261]
    fwhm, scale, rng = 2.6, 2e6, np.random.default_rng(0)
    science, reference = (simulation.simulate(n, 61, fwhm, seed=seed, optics=3).cube for n, seed in ((10, 1), (14, 2)))
    flags = (rng.random(science.shape) < 2e-4).astype("u4")
    for i, part in enumerate((slice(0, 5), slice(5, 10))):
        write_jwst(
            tmp_path / f"jw0138600{i}_nrcalong_calints.fits",
            (science + 1e6 * flags)[part],
            flags[part],
            roll=110 + 10 * i,
        )
    write_jwst(tmp_path / "jw01386007_nrcalong_calints.fits", 2 * reference, roll=33, reference=True)
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(mask, name="SCI")]).writeto(
        tmp_path / "jw01386000_nrcalong_calints_psfmask.fits"
    )
    fits.writeto(tmp_path / "offset_psf.fits", star(25, 12, 12, fwhm, "airy"))
    run = tmp_path / "run.toml"
    assert "there: psf_scale." in cli("init", tmp_path, "--out", run)[1]
    text = (
        run.read_text()
        .replace("# psf_scale = 1.0", f"psf_scale = {scale}")
        .replace("position_angles = 6", "position_angles = 24")
    )
    run.write_text(text.replace("# separations = {", "separations = [4, 8] # "))
    assert cli("run", run, "--out", tmp_path / "out")[0] == 0
    assert (tmp_path / "out" / "report.html").exists()
    results = xr.load_dataset(tmp_path / "out" / "results.nc").sel(noise="gaussian", sigma=5)
    assert results.sizes["candidate"] == 0
    assert (results.attrs["algorithm"], results.attrs["pixel_scale"]) == (
        "rdi",
        0.063,
    )

    data = {"angles": np.repeat([110.0, 120], 5), "fwhm": results.attrs["fwhm"], "star_center": (30, 30)}
    for separation in (4, 8):
        limit, count = (float(results[name].sel(separation=separation)) for name in ("best_limit", "best_n_components"))
        sigmas = []
        for angle in np.arange(7, 360, 18):
            x, y = places(data, separation, angle)
            seen = ndimage.map_coordinates(mask, [y, x], order=1) * scale * 10 ** (-0.4 * limit)
            cube = (
                science
                + np.array([star(61, *place, fwhm, "airy") for place in zip(x, y, strict=True)]) * seen[:, None, None]
            )
            observation = hci.observation(
                cube, psf=tmp_path / "offset_psf.fits", psf_scale=scale, reference=reference, **data
            )
            test = hci.detect(
                hci.reduce(observation, algorithm="rdi", components=int(count)), separation, angle, noise="gaussian"
            )
            sigmas.append(test["significance"].item())
        assert np.median(sigmas) == pytest.approx(5, abs=0.5)
        assert min(sigmas) < 3.5
