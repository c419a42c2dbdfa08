"""`init` on the files of integral-field spectrographs."""

import numpy as np
import pytest
from astropy.io import fits
from simulated import BAND, spectral

import hcitasks as hci


def as_fits(folder, arrays):
    for name, values in arrays.items():
        fits.writeto(folder / f"{name}.fits", np.array(values))


def data_centre(folder, data):
    arrays = {
        "REDUCED_SPECTRAL_MASTER_CUBE-center_im": data["cube"],
        "PARA_ROTATION_CUBE-rotnth": -data["angles"],
        "PSF_MASTER_CUBE-median_unsat": np.stack([data["psf"]] * 2, axis=1),
        "LAMBDA_INFO-lam": BAND,
    }
    as_fits(folder, {f"ifs_convert_dc-IFS_SCIENCE_{name}": values for name, values in arrays.items()})


def vlt_sphere(folder, data):
    cubes = {"science_cube": data["cube"], "science_cube_scaled": 2 * data["cube"], "psf_cube": data["psf"][:, None]}
    as_fits(folder, {**cubes, "science_derot": data["angles"], "wavelength": 1000 * BAND, "wavelength_default": BAND})


def challenge(folder, data):
    arrays = {"cube": data["cube"], "pa": data["angles"], "psf": data["psf"], "wls": BAND, "pxscale": [0.00746]}
    as_fits(folder, {f"sphere_ifs_{name}_1": values for name, values in arrays.items()})


def gpi(folder, data):
    as_fits(folder, {"psf": data["psf"][..., ::-1]})
    for t, angle in enumerate(data["angles"]):
        header = fits.Header({"AVPARANG": angle + 66.5, "CRVAL3": 1.0, "CD3_3": 0.125, "CRPIX3": 1})
        cube = data["cube"][:, t, :, ::-1]
        images = [fits.ImageHDU(cube, header, name="SCI"), fits.ImageHDU(np.zeros(cube.shape, "u1"), name="DQ")]
        primary = fits.PrimaryHDU(header=fits.Header({"PARANG": 3.0}))
        fits.HDUList([primary, *images]).writeto(folder / f"S20141218S{t:04}_spdc.fits")


def charis(folder, data):
    as_fits(folder, {"psf": data["psf"]})
    for t, angle in enumerate(data["angles"]):
        header = fits.Header({"PARANG": angle - 113.5, "LAM_MIN": 1000.0, "DLOGLAM": np.log(1.5) / 4})
        images = [fits.ImageHDU(data["cube"][:, t]), fits.ImageHDU(np.ones_like(data["cube"][:, t]))]
        fits.HDUList([fits.PrimaryHDU(header=header), *images]).writeto(folder / f"CRSA{t:08}_cube.fits")


LAYOUTS = {
    "SPHERE data centre": data_centre,
    "vlt-sphere": vlt_sphere,
    "Data Challenge": challenge,
    "GPI": gpi,
    "CHARIS": charis,
}


#: With as many frames as channels the axes can be confused, so that case of each layout is in the quick tier.
CASES = [pytest.param(layout, 5, id=f"{layout}-as many frames as channels") for layout in LAYOUTS]
CASES += [pytest.param(layout, 6, id=f"{layout}-more", marks=pytest.mark.slow) for layout in LAYOUTS]


@pytest.mark.parametrize(("layout", "frames"), CASES)
def test_init(tmp_path, cli, layout, frames):
    wavelengths = np.geomspace(1, 1.5, 5) if layout == "CHARIS" else BAND
    data, run = spectral(frames, 33, wavelengths), tmp_path / "run.toml"
    LAYOUTS[layout](tmp_path, data)
    out = cli("init", tmp_path, "--out", run)[1]
    assert layout in out
    assert ("star_center" in out) == (layout in ("GPI", "CHARIS"))
    run.write_text(run.read_text().replace("# psf_scale = 1.0", "psf_scale = 2e6"))
    observation, expected = hci.open_observation(run), hci.observation(**data)
    for name in ("cube", "angles", "wavelength", "psf"):
        np.testing.assert_allclose(observation[name], expected[name], atol=1e-6 * float(expected[name].max()))
    assert "reduced by asdi" in cli("check", run)[1]
