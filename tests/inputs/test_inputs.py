"""An ordinary file gives the same observation as a clean one, and an ambiguous one a message."""

import gzip

import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st
from support import assert_same, numbers, small

import hcitasks as hci
from hcitasks.imaging import geometry, simulation
from hcitasks.inputs.frames import Frames
from hcitasks.inputs.series import read_angles

CUBE = np.rint(small()["cube"] / 4).clip(-1000, 60000) + 1001

#: The tests that compare with these fixtures run on one worker, which computes each once.
shares_clean_run = pytest.mark.xdist_group("inputs-clean")


@pytest.fixture(scope="module")
def clean_numbers():
    return numbers(small())


@pytest.fixture(scope="module")
def numbers_without_frame_5():
    return numbers({**small(), "frames": [*range(5), *range(6, 24)]})


def behind_empty_primary(path, hdu):
    fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(path)


def broken_header(path):
    fits.writeto(path, CUBE, fits.Header({"OBSERVER": "someone"}))
    path.write_bytes(path.read_bytes().replace(b"OBSERVER= 'someone '", b"bad key = some\tone '"))


def with_errors(path):
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(CUBE * 0, name="ERR"), fits.ImageHDU(CUBE, name="SCI")]).writeto(
        path
    )


def hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("a/im", data=CUBE, compression="gzip")
        file["other"] = CUBE * 0


def one_file_per_frame(path):
    for i, frame in enumerate(CUBE):
        fits.writeto(path.with_name(f"frame_{i}.fits"), frame)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("an object array was unpickled",)


CUBES = {
    "c.fits": lambda p: behind_empty_primary(p, fits.ImageHDU(CUBE)),
    "c.FITS": lambda p: fits.writeto(p, CUBE.astype(np.uint16)),
    "c.fits.gz": lambda p: fits.writeto(p, CUBE),
    "tiles.fits": lambda p: behind_empty_primary(p, fits.CompImageHDU(CUBE.astype(np.int32))),
    "ones.fits": lambda p: fits.writeto(p, CUBE[None, :, None]),
    "broken.fits": broken_header,
    "errors.fits": with_errors,
    "errors.fits:sci": with_errors,
    "errors.fits:2": with_errors,
    "c.h5:/a/im": hdf5,
    "c.npy": lambda p: np.save(p, np.asfortranarray(CUBE.astype(">f8"))),
    "c.npz": lambda p: np.savez_compressed(p, cube=CUBE, cuberef=CUBE * 0, extra=np.array([Trap()])),
    "frame_*.fits": one_file_per_frame,
    ".": lambda p: one_file_per_frame(p / "x"),
    "ä b [1].fits": lambda p: fits.writeto(p, CUBE),
}


@pytest.mark.parametrize("source", CUBES)
def test_forms_of_cube(tmp_path, source):
    CUBES[source](tmp_path / source.split(":")[0])
    observation = hci.observation(**{**small(), "cube": str(tmp_path / source), "star_center": (21, 19)})
    np.testing.assert_array_equal(observation["cube"], CUBE[:, :39, 2:])


@given(st.sets(st.integers(0, 23), min_size=1), st.integers(1, 5))
def test_batches_hold_the_chosen_frames(chosen, multiple):
    chosen, window = np.array(sorted(chosen)), (slice(3, 30), slice(5, 9))
    batches = Frames.find([CUBE[:7], CUBE[7], CUBE[8:]], "cube", None).batches(chosen, window, float, multiple)
    np.testing.assert_array_equal(np.concatenate(list(batches)), CUBE[chosen][:, *window])


def test_only_the_field_of_a_huge_cube_is_read(tmp_path):
    """28,800 frames of 293 x 293 px are 10 GB, here as a sparse file."""
    cube = np.lib.format.open_memmap(tmp_path / "c.npy", "w+", np.float32, (28_800, 293, 293))
    cube[::1200, 126:167, 126:167] = CUBE
    cube.flush()
    data = {**small(), "cube": tmp_path / "c.npy", "angles": np.linspace(0, 80, 28_800), "star_center": None}
    observation = hci.observation(**data, frames={"start": 0, "stop": 28_799, "step": 1200}, field_radius="20 px")
    np.testing.assert_array_equal(observation["cube"], CUBE)
    with pytest.raises(hci.InputError, match=r"need about \d+\.\d GB of memory.*field_radius"):
        hci.run({"data": data}, tmp_path / "out")


@shares_clean_run
def test_channels(clean_numbers):
    data = small()
    psfs = np.array([[data["psf"] * 7] * 3, [data["psf"], data["psf"] * 9, data["psf"] / 2]])
    spectral = {**data, "cube": np.array([CUBE * 0, data["cube"]]), "psf": psfs}
    assert_same(numbers({**spectral, "channel": 1}), clean_numbers)
    with pytest.raises(hci.InputError, match=r"2 wavelength channels.*channel = 0 to 1"):
        hci.observation(**spectral)


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (
            lambda p: fits.HDUList([fits.PrimaryHDU(CUBE), fits.ImageHDU(CUBE, name="B")]).writeto(p),
            r"PRIMARY.*B .*c\.fits:NAME",
        ),
        (lambda p: fits.writeto(p, CUBE[0]), "needs 3 or 4 axes"),
        (lambda p: p.write_bytes(b"not a FITS file"), "damaged"),
        (lambda p: p.write_bytes(gzip.compress(b"x" * 9000)[:20]), "damaged"),
        (lambda p: (fits.writeto(p, CUBE), p.write_bytes(p.read_bytes()[:50_000])), "damaged"),
    ],
)
def test_unreadable_cubes(tmp_path, write, words):
    write(tmp_path / "c.fits")
    with pytest.raises(hci.InputError, match=words):
        hci.observation(**{**small(), "cube": tmp_path / "c.fits"})


@pytest.mark.parametrize(
    "text",
    [
        "-1.5\n2.25\n30\n",
        "\ufeffangle\r\n-1.5\r\n2.25\r\n30\r\n\r\n",
        "# night 2\n-1.5 # first\n  2.25\n30",
        "-1,5\n2,25\n30\n",
        "frame,parang\n0,-1.5\n1,2.25\n2,30\n",
        ",0\n0,-1.5\n1,2.25\n2,30\n",
        "sep=;\nNight of 1 May;\n\nindex;Angle (deg)\n1;-1,5\n;\n2;2,25\n3;30\n",
        'file,airmass,PARANG\na.fits,1.1,"-1,5"\nb.fits,1.2,"2,25"\nc.fits,1.3,30\n',
        "1\t\u22121.5\n2\t2.25\n3\t3e1\n",
        "-1.5, 2.25, 30\n",
        "airmass,parang\n-,[deg]\n1.1,-1.5\n1.2,2.25\n1.3,30\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_angles_as_text(tmp_path, text, encoding):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    assert read_angles(str(tmp_path / "a.csv"))[0].tolist() == [-1.5, 2.25, 30]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a,b\n1.5,2.5\n3.5,4.5\n", "a.csv:COLUMN"),
        ("0,5\n1,7\n2,9\n", "Add a header"),
        ("1.5\n2.5\nn/a\n4\n", "line 3"),
        ("\n", "empty"),
        ("frame,pa\n0,n/a\n1,2.5\n2,3.5\n", "line 2"),
        ("frame,pa\n0,\n1,\n2,\n", "which column"),
    ],
)
def test_ambiguous_angles(tmp_path, text, words):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(hci.InputError, match=words):
        read_angles(str(tmp_path / "a.csv"))[0]


def test_angles_in_binary_files(tmp_path):
    angles = small()["angles"]
    Table({"TIME": angles * 9, "PARANG": angles}).write(tmp_path / "t.fits")
    fits.writeto(tmp_path / "row.fits", angles[None])
    np.save(tmp_path / "column.npy", angles[:, None])
    for name in ("t.fits", "t.fits:parang", "row.fits", "column.npy"):
        np.testing.assert_array_equal(read_angles(str(tmp_path / name))[0], angles)


def test_radians_are_pointed_out_and_can_be_declared():
    data = {**small(), "angles": np.radians(small()["angles"])}
    with pytest.warns(hci.DataWarning, match="radians.*angle_unit"):
        hci.observation(**data)
    np.testing.assert_allclose(hci.observation(**data, angle_unit="rad")["angles"], small()["angles"])


@pytest.mark.parametrize(
    "text",
    [
        "separation_px,transmission\n8.4,1\n0,0.25\n",
        "AGPM;\nSeparation (mas);Transmission\n0;0,25\n168;1\n",
        "# transmission separation_fwhm\n0.25 0\n1 2\n",
    ],
)
def test_transmission_tables(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    table = hci.observation(**small(), pixel_scale=0.02, transmission=tmp_path / "t.csv")["transmission"]
    np.testing.assert_allclose([table["transmission_separation"], table], [[0, 8.4], [0.25, 1]])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("separation,transmission\n0,0.2\n1,1\n", "separation_fwhm"),
        ("separation_px,transmission\n0,20\n1,99\n", "percent"),
        ('separation_mas,transmission\n0,0.2\n"1,200",1\n', "thousands"),
    ],
)
def test_bad_transmission_tables(tmp_path, text, words):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(hci.InputError, match=words):
        hci.observation(**small(), transmission=tmp_path / "t.csv")


@shares_clean_run
def test_psfs_that_are_off_centre_even_large_or_holed(clean_numbers):
    data = small()
    holed = np.pad(data["psf"], ((3, 40), (31, 12)))
    holed[[0, 9], [0, 40]] = np.nan
    assert_same(numbers({**data, "psf": holed}), clean_numbers, atol=0.01)


def test_a_psf_background_is_pointed_out_and_can_be_subtracted():
    data = {**small(), "psf": small()["psf"] + 0.05}
    with pytest.warns(hci.DataWarning, match='background of 0.05.*psf_background = "subtract"'):
        hci.observation(**data)
    np.testing.assert_allclose(
        hci.observation(**data, psf_background="subtract")["psf"], hci.observation(**small())["psf"], atol=1e-3 * 2e6
    )


def test_a_clean_observation_has_no_warnings(betapic):
    assert hci.observation(**small()).attrs["warnings"] == betapic.attrs["warnings"] == ""


@pytest.mark.parametrize("fwhm", [2.0, pytest.param(20.75, marks=pytest.mark.slow)])
def test_extreme_widths_are_kept_unrounded(fwhm):
    result = numbers(small(12, int(5.2 * fwhm) + 10, fwhm=fwhm), separations=[1, 1.5], components=1)
    assert result.attrs["fwhm"] == fwhm
    assert np.isfinite(result["planet_significance"]).all()


@pytest.mark.parametrize(
    "star",
    [pytest.param((23.5, 23.5), marks=pytest.mark.slow), pytest.param((24, 24), marks=pytest.mark.slow), (22.7, 25.1)],
)
def test_a_planet_in_even_frames_is_where_it_should_be(star):
    made = simulation.simulate(40, 48, star=star, planets=((15, 77, 3),))
    observation = hci.observation(made.cube, made.angles, made.psf, psf_scale=made.psf_scale, star_center=star)
    test = hci.detect(hci.reduce(observation, components=2), "15 px", 77, search=1.0).squeeze()
    position = geometry.locate(
        1, float(test["fitted_separation"]) * observation.attrs["fwhm"], float(test["fitted_position_angle"])
    )
    assert position == pytest.approx(geometry.locate(1, 15, 77), abs=0.2)


def test_even_frames_name_both_conventions():
    with pytest.warns(hci.DataWarning, match=r"\(N-1\)/2 = \(20.5, 20.5\).*\(21, 21\) in .*VIP"):
        hci.observation(**{**small(24, 42), "star_center": None})


@shares_clean_run
def test_frames_that_are_not_square(clean_numbers):
    data = small()
    wide = np.pad(data["cube"], ((0, 0), (0, 0), (6, 6)), constant_values=np.nan)
    assert_same(numbers({**data, "cube": wide, "star_center": None}), clean_numbers)


@pytest.mark.parametrize("spoil", [np.s_[5], np.s_[5, :25]])
@shares_clean_run
def test_invalid_frames_are_dropped_with_their_angles(spoil, numbers_without_frame_5):
    data = small()
    data["cube"][spoil], data["angles"][5] = np.nan, np.nan
    with pytest.warns(hci.DataWarning, match="Dropped 1 .*: 5"):
        assert_same(numbers(data), numbers_without_frame_5)


def test_lone_nans_hardly_matter():
    data, clean = small(40), numbers(small(40))
    data["cube"][np.random.default_rng(0).random((40, 41, 41)) < 1e-3] = np.nan
    data["cube"][:, 3, 22] = np.inf
    dirty = numbers(data)
    np.testing.assert_array_equal(np.isnan(dirty["residual"]), np.isnan(clean["residual"]))
    np.testing.assert_allclose(dirty["analytic_limit"], clean["analytic_limit"], atol=0.1)


@pytest.mark.parametrize("combine", ["mean", pytest.param("median", marks=pytest.mark.slow)])
def test_a_nan_region_is_masked_and_not_read_as_zero_noise(combine):
    data, settings = small(40, 51), {"separations": [4], "position_angles": [90], "combine": combine}
    clean = numbers(data, **settings)
    data["cube"][:, :, 31:] = np.nan
    masked = numbers(data, **settings)
    assert np.isnan(masked["residual"][:, 25, 42]).all()
    assert np.isfinite(masked["residual"][:, 25, 2:28]).all()
    np.testing.assert_allclose(
        masked["analytic_limit"].sel(noise="gaussian", sigma=3),
        clean["analytic_limit"].sel(noise="gaussian", sigma=3),
        atol=0.4,
    )
    np.testing.assert_allclose(masked["throughput"], clean["throughput"], atol=0.1)


def test_a_sector_keeps_planets_and_noise_on_the_dark_side():
    residuals = hci.reduce(
        hci.observation(**small(), sector=[300, 120]), separations=3, contrasts=[6, 9], position_angles=3
    ).compute()
    assert residuals["position_angle"].values.tolist() == [30, 90, 330]
    bright = np.abs((geometry.sky_position(41, *np.indices((41, 41))[::-1])[1] - 210 + 180) % 360 - 180) < 75
    dazzled = residuals.assign({name: residuals[name] + 1e6 * bright for name in ("residual", "planet_residual")})
    for step in (hci.contrast_grid, hci.contrast_curve):
        assert step(dazzled).compute().equals(step(residuals).compute())


def test_a_source_outside_the_sector_is_not_tested_against_its_noise():
    with pytest.raises(hci.InputError, match="outside the sector"):
        hci.detect({"data": {**small(), "sector": [300, 120]}}, 3, 200)


def test_frames_whose_nan_regions_mask_all_are_named():
    data = small()
    data["cube"][[3, 7], 5:9, 5:9] = data["cube"][:, :2] = np.nan
    with (
        pytest.warns(hci.DataWarning, match="Masked"),
        pytest.warns(hci.DataWarning, match=r"only some frames of cube have \(3, 7\)"),
    ):
        hci.observation(**data)


def test_binning_averages_frames_and_angles_across_a_wrap():
    data = small(26)
    observation = hci.observation(**{**data, "angles": data["angles"] % 360}, bin=4)
    np.testing.assert_allclose(
        observation["cube"][[3, 6]], [data["cube"][12:16].mean(0), data["cube"][24:].mean(0)], rtol=1e-4, atol=0.01
    )
    assert float(observation["angles"][3]) % 360 == pytest.approx(data["angles"][12:16].mean())
    with pytest.warns(hci.DataWarning, match="smears the outermost"):
        hci.reduce(observation, components=2)


def test_several_companions_are_removed_through_the_coronagraph():
    planets = ((2, 10, 3.0), (4.6, 200, 4.0))  # the second reaches over the edge
    listed = [{"separation": s, "position_angle": angle, "contrast": c - 2.5 * np.log10(2)} for s, angle, c in planets]
    made, clean = (hci.simulate(24, 41, planets=p) for p in (planets, ()))
    removed = hci.observation(**made, companions=listed, transmission={"separation_px": [0], "transmission": [0.5]})
    assert np.abs(removed["cube"].values - clean["cube"]).max() < 0.02 * np.abs(made["cube"] - clean["cube"]).max()
