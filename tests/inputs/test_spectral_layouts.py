"""`init` on the files of integral-field spectrographs."""

import numpy as np
import pytest
from astropy.io import fits
from simulated import BAND, spectral

import hcitasks as hci


def as_fits(folder, arrays):
    for name, values in arrays.items():
        fits.writeto(folder / f"{name}.fits", np.array(values))


def data_centre(folder, d):
    arrays = {
        "REDUCED_SPECTRAL_MASTER_CUBE-center_im": d["cube"],
        "PARA_ROTATION_CUBE-rotnth": -d["angles"],
        "PSF_MASTER_CUBE-median_unsat": np.stack([d["psf"]] * 2, axis=1),
        "LAMBDA_INFO-lam": BAND,
    }
    as_fits(folder, {f"ifs_convert_dc-IFS_SCIENCE_{name}": values for name, values in arrays.items()})


def vlt_sphere(folder, d):
    cubes = {"science_cube": d["cube"], "science_cube_scaled": 2 * d["cube"], "psf_cube": d["psf"][:, None]}
    as_fits(folder, {**cubes, "science_derot": d["angles"], "wavelength": 1000 * BAND, "wavelength_default": BAND})


def challenge(folder, d):
    arrays = {"cube": d["cube"], "pa": d["angles"], "psf": d["psf"], "wls": BAND, "pxscale": [0.00746]}
    as_fits(folder, {f"sphere_ifs_{name}_1": values for name, values in arrays.items()})


def gpi(folder, d):
    as_fits(folder, {"psf": d["psf"][..., ::-1]})
    for t, angle in enumerate(d["angles"]):
        header = fits.Header({"AVPARANG": angle + 66.5, "CRVAL3": 1.0, "CD3_3": 0.125, "CRPIX3": 1})
        cube = d["cube"][:, t, :, ::-1]
        images = [fits.ImageHDU(cube, header, name="SCI"), fits.ImageHDU(np.zeros(cube.shape, "u1"), name="DQ")]
        primary = fits.PrimaryHDU(header=fits.Header({"PARANG": 3.0}))
        fits.HDUList([primary, *images]).writeto(folder / f"S20141218S{t:04}_spdc.fits")


def charis(folder, d):
    as_fits(folder, {"psf": d["psf"]})
    for t, angle in enumerate(d["angles"]):
        header = fits.Header({"PARANG": angle - 113.5, "LAM_MIN": 1000.0, "DLOGLAM": np.log(1.5) / 4})
        images = [fits.ImageHDU(d["cube"][:, t]), fits.ImageHDU(np.ones_like(d["cube"][:, t]))]
        fits.HDUList([fits.PrimaryHDU(header=header), *images]).writeto(folder / f"CRSA{t:08}_cube.fits")


LAYOUTS = {
    "SPHERE data centre": data_centre,
    "vlt-sphere": vlt_sphere,
    "Data Challenge": challenge,
    "GPI": gpi,
    "CHARIS": charis,
}


@pytest.mark.parametrize("frames", [5, 6], ids=["as many frames as channels", "more"])
@pytest.mark.parametrize("layout", LAYOUTS)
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
