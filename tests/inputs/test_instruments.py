"""Each instrument's files, written here as its pipeline writes them, from `init` to the observation that is reduced."""

import re
import tomllib

import numpy as np
import pytest
from astropy.io import fits
from simulated import spectral
from support import REPO, assert_same, numbers, small

import hcitasks as hci
from hcitasks.inputs import instruments
from hcitasks.inputs.instruments.instrument import Instrument

ROLLS = np.repeat([100.0, 110.0], 3)
WAVES = np.geomspace(1.0, 1.3, 4)
MASK = 1 - 0.9 * np.exp(-(np.hypot(*(np.indices((41, 41)) - 20)) ** 2) / 60)


def save(path, cards=(), *extensions, data=None):
    """An extension is (name, data, cards)."""

    def header(own):
        return fits.Header([(f"HIERARCH {key}" if " " in key else key, value) for key, value in dict(own).items()])

    images = [fits.ImageHDU(values, header(own), name) for name, values, own in extensions]
    fits.HDUList([fits.PrimaryHDU(data, header(cards)), *images]).writeto(path, overwrite=True)


@pytest.fixture
def init(cli, tmp_path):
    """Run `init` on the test's folder: the run file's text, and its [data] table."""

    def call(*options):
        status, _, error = cli("init", tmp_path, "--out", tmp_path / "mine" / "run.toml", *options)
        assert status == 0, error
        text = (tmp_path / "mine" / "run.toml").read_text()
        return text, tomllib.loads(text)["data"]

    (tmp_path / "mine").mkdir()
    return call


def opened(folder, plain, **told):
    """The observation of the run file, once the user has added the PSF and whatever else is ``told``."""
    run = folder / "mine" / "run.toml"
    save(run.with_name("psf.fits"), data=plain["psf"])
    keys = {"psf": "psf.fits", "psf_scale": plain["psf_scale"], "fwhm": plain["fwhm"], **told}
    had = tomllib.loads(run.read_text())["data"]
    run.write_text(
        run.read_text().replace("[data]", "[data]" + "".join(f"\n{k} = {v!r}" for k, v in keys.items() if k not in had))
    )
    return hci.open_observation(run)


def assert_as_plain(observation, plain, pixel_scale):
    expected = hci.observation(**plain)
    assert observation.attrs["pixel_scale"] == pytest.approx(pixel_scale)
    assert set(observation.data_vars) == set(expected.data_vars)
    for name in {"cube", "angles", "reference", "transmission", "wavelength", "psf"} & set(expected.variables):
        tolerance = 0.02 if name == "angles" else 1e-5 * float(expected[name].max())
        np.testing.assert_allclose(observation[name], expected[name], atol=tolerance, rtol=0, err_msg=name)


def todos(text):
    return " ".join(re.findall(r"(?m)^# TODO: (.*)", text))


def with_reference():
    return {**small(6), "angles": ROLLS, "reference": small(6, seed=5)["cube"]}


def calints(path, frames, roll=0.0, **cards):
    science = {"ROLL_REF": roll - 4.8, "V3I_YANG": 4.8, "VPARITY": -1, "PIXAR_A2": 0.0121, "BUNIT": "MJy/sr"}
    primary = {"TELESCOP": "JWST", "INSTRUME": "MIRI", "FILTER": "F1140C", "TARGPROP": "A", "EXP_TYPE": "MIR_4QPM"}
    primary |= {"IS_PSF": False, "BKGDTARG": False, "CORONMSK": "4QPM_1140"}
    flags = np.zeros(frames.shape, "u4")
    save(path, primary | cards, ("SCI", frames, science | {"STARCENX": 21, "STARCENY": 21}), ("DQ", flags, {}))


def jwst(folder, data, first=1, **cards):
    for i in (0, 1):
        calints(folder / f"jw{first + i}_calints.fits", data["cube"][3 * i :][:3], ROLLS[3 * i], **cards)
    calints(folder / f"jw{first + 2}_calints.fits", data["reference"], **cards | {"IS_PSF": True, "TARGPROP": "R"})


def test_jwst_with_a_mask_of_miri_and_an_acquisition(tmp_path, init):
    data = with_reference()
    jwst(tmp_path, data)
    calints(tmp_path / "jw0_calints.fits", data["cube"][:3] / 9, EXP_TYPE="MIR_TACQ")
    whole, rimmed = np.ones((60, 70)), np.pad(MASK[1:-1, 1:-1], 1, constant_values=np.nan)
    save(tmp_path / "jw1_calints_psfmask.fits", {}, ("SCI", rimmed, {}), *[("SCI", whole, {})] * 9, data=whole)
    assert "Left out" not in init()[0]
    observation, plain = opened(tmp_path, data), {**data, "transmission": np.nan_to_num(rimmed)}
    assert_as_plain(observation, plain, 0.11)
    assert_same(numbers(observation, algorithm="rdi"), numbers(plain, algorithm="rdi"))


@pytest.mark.parametrize(("other", "word"), [({"FILTER": "F1550C"}, "F1140C"), ({"TARGPROP": "B"}, "A")])
def test_two_data_sets_are_named_and_one_can_be_chosen(tmp_path, init, cli, other, word):
    data = with_reference()
    jwst(tmp_path, data)
    jwst(tmp_path, {**data, "cube": 2 * data["cube"]}, first=4, **other)
    if "TARGPROP" in other:  # the two targets share a reference star
        (tmp_path / "jw6_calints.fits").unlink()
    status, _, error = cli("init", tmp_path, "--out", tmp_path / "mine" / "run.toml")
    assert status
    assert f"--select {word}" in error
    assert all(value in error for value in other.values())
    assert "Left out" not in init("--select", word)[0]
    assert_as_plain(opened(tmp_path, data), data, 0.11)


def test_backgrounds_are_no_science_and_become_a_todo(tmp_path, init):
    data = with_reference()
    jwst(tmp_path, data)
    calints(tmp_path / "jw7_calints.fits", data["cube"][:3] / 99, BKGDTARG=True, TARGPROP="SKY")
    assert re.search(r"jw7_calints.*background", todos(init()[0]))
    assert_as_plain(opened(tmp_path, data), data, 0.11)


@pytest.mark.parametrize("mask", [MASK * 50, MASK[:30]], ids=["no transmission", "another size"])
def test_no_run_goes_on_without_a_mask_that_cannot_be_used(tmp_path, init, mask):
    data = with_reference()
    jwst(tmp_path, data)
    save(tmp_path / "jw1_calints_psfmask.fits", {}, ("SCI", mask, {}))
    text, keys = init()
    assert "psfmask" in keys["transmission"]
    assert re.search(r"# TODO: .*\n#? ?transmission", text)
    with pytest.raises(hci.InputError, match="transmission"):
        opened(tmp_path, data)


@pytest.mark.parametrize("unit", ["MJy/sr", "photoelectron/s", "e-/s", "Jy", "ADU s-1"])
def test_rates_are_named_and_exposures_are_warned_of(tmp_path, init, unit):
    data = small()
    for name in ("cube", "angles", "psf"):
        save(tmp_path / f"{name}.fits", {} if name == "angles" else {"BUNIT": unit}, data=data[name])
    assert f"both in {unit}, so their exposures drop out" in todos(init()[0])
    files = {name: tmp_path / f"{name}.fits" for name in ("cube", "psf")}
    with pytest.warns(hci.DataWarning, match="exposures have been divided out"):
        hci.observation(**files, angles=data["angles"], dit_science=300, dit_psf=10)


@pytest.mark.parametrize("unit", ["ADU", "counts", "e-", "photons/sr"])
def test_counts_are_no_rates(tmp_path, init, unit):
    for name in ("cube", "angles", "psf"):
        save(tmp_path / f"{name}.fits", {} if name == "angles" else {"BUNIT": unit}, data=small()[name])
    assert "science exposure over the PSF's" in todos(init()[0])


def test_vlt_sphere_has_scaled_its_psf(tmp_path, init):
    data = spectral(6, 41, WAVES[:2])
    data |= {"psf": data["psf"] * data["psf_scale"], "psf_scale": 1.0}
    for name, values in {
        "science_cube": "cube",
        "starcenter_cube": "cube",
        "psf_cube": "psf",
        "science_derot": "angles",
    }.items():
        save(tmp_path / f"{name}.fits", {"UNIT": "ADU/s"}, data=data[values])
    save(tmp_path / "wavelength.fits", {"UNIT": "nm"}, data=1000 * WAVES[:2])
    text, keys = init()
    assert keys["psf_scale"] == 1
    assert not todos(text)
    assert_as_plain(opened(tmp_path, data), data, 0.01225)


@pytest.mark.parametrize("located", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_roman(tmp_path, init, located):
    data = with_reference()
    frames = [
        *zip(data["cube"], ROLLS, strict=True),
        *((frame, 7.0) for frame in data["reference"]),
        (data["cube"][0] * 2, 100.0),
    ]
    for i, (frame, angle) in enumerate(frames):
        flags = np.zeros(frame.shape, "u2")
        flags[5 + i, 8] = 128 * (i < 6)
        cards = {"NORTHANG": angle, "PLTSCALE": 21.8, "CFAMNAME": "1F", "SATSPOTS": int(i == 12)}
        cards |= {"STARLOCX": 20.0, "STARLOCY": 20.0} if located else {}
        extensions = (None, frame, cards), ("ERR", np.ones((1, 41, 41)), {}), ("DQ", flags, {})
        save(tmp_path / f"cgi_{i:03}_l3_.fits", {"INSTRUME": "CGI", "PSFREF": int(6 <= i < 12)}, *extensions)
    data["cube"][range(6), range(5, 11), 8] = np.nan
    text, keys = init()
    assert keys.get("star_center") == ([20, 20] if located else None)
    assert ("STARLOCX" in todos(text)) != located
    assert_as_plain(opened(tmp_path, data), data, 0.0218)


VAMPIRES = {"INSTRUME": "VAMPIRES", "PXSCALE": 5.9, "U_CAMERA": 1}


@pytest.mark.parametrize(
    "frames", [4, pytest.param(6, marks=pytest.mark.slow)], ids=["as many frames as channels", "more"]
)
def test_a_sequence_of_vampires_has_the_time_first(tmp_path, init, frames):
    data = spectral(frames, 42, WAVES)
    save(tmp_path / "a_adi_cube.fits", VAMPIRES, data=data["cube"].swapaxes(0, 1))
    save(tmp_path / "a_adi_angles.fits", data=data["angles"])
    text, keys = init()
    assert keys["time_first"]
    assert keys["star_center"] == [20.5, 20.5]
    assert "wavelengths" in todos(text)
    assert_as_plain(opened(tmp_path, data, wavelengths=WAVES.tolist()), data, 0.0059)


def test_the_wrong_order_of_axes_is_told():
    data = spectral(6, 41, WAVES)
    with pytest.raises(hci.InputError, match="time_first"):
        hci.observation(**{**data, "cube": data["cube"].swapaxes(0, 1), "wavelengths": None, "channel": 0})


def test_exposures_of_vampires_from_two_cameras(tmp_path, init, cli):
    data = spectral(6, 42, WAVES)
    fields = [(f"F{i}", None, {"WAVEAVE": 1000 * wave}) for i, wave in enumerate(WAVES)]
    for t, camera in np.ndindex(6, 2):
        cards, frame = (
            VAMPIRES | {"U_CAMERA": camera + 1, "DEROTANG": data["angles"][t]},
            data["cube"][:, t] * (2 - camera),
        )
        save(tmp_path / f"a_{t}_cam{camera + 1}_coll.fits", cards, ("ERR", frame / 9, {}), *fields, data=frame)
    assert "--select cam1" in cli("init", tmp_path, "--out", tmp_path / "mine" / "run.toml")[2]
    init("--select", "cam2")
    assert_as_plain(opened(tmp_path, data), data, 0.0059)


def parallactic(hour_angle, declination, latitude=19.82525):
    """From the vectors to the star, the pole and the zenith."""
    h, d, lat = np.radians(hour_angle), np.radians(declination), np.radians(latitude)
    north = np.array([-np.sin(d) * np.cos(h), -np.sin(d) * np.sin(h), np.cos(d) + 0 * h])
    west, zenith = np.array([-np.sin(h), np.cos(h), 0 * h]), np.array([np.cos(lat), 0, np.sin(lat)])
    return np.degrees(np.unwrap(np.arctan2(-zenith @ west, zenith @ north)))


@pytest.mark.parametrize(
    ("cards", "reads", "offset", "pixel"),
    [
        ({"SAMPMODE": 2, "DATE-OBS": "2019-01-02"}, 1, 0.262, 0.009971),
        ({"SAMPMODE": 3, "MULTISAM": 900, "DATE-OBS": "2015-04-12"}, 899, 0.252, 0.009952),
    ],
)
def test_nirc2_near_the_zenith(tmp_path, init, cards, reads, offset, pixel):
    data, seconds = small(8), 60 * (1 + reads * 0.18 * (41 / 1024) ** 2)
    cards = cards | {"CURRINST": "NIRC2", "CAMNAME": "narrow", "ROTMODE": "vertical angle", "ROTPOSN": 4.4}
    cards |= {"INSTANGL": 0.7, "ITIME": 1.0, "COADDS": 60, "DEC": 17.0, "DECOFF": 0.5}
    for i, start in enumerate(np.linspace(-2, 2, 8)):
        track = parallactic(start + np.linspace(0, seconds / 240, 500), 17.5)
        save(tmp_path / f"n{i}.fits", cards | {"HA": start, "PARANG": track[0]}, data=data["cube"][i])
        data["angles"][i] = track.mean() + 3.7 - offset
        assert abs(track.mean() - track[0]) > 1
    init()
    assert_as_plain(opened(tmp_path, data), data, pixel)


@pytest.mark.parametrize(
    ("cards", "formula"),
    [({"ROTMODE": "position angle"}, "ROTPOSN - INSTANGL - 0.262"), ({"ROTNORTH": 3.0}, "ROTNORTH")],
)
def test_nirc2_with_a_field_that_stands_still(tmp_path, init, cards, formula):
    usual = {"CURRINST": "NIRC2", "CAMNAME": "narrow", "ROTPOSN": 4.4, "INSTANGL": 0.7, "DATE-OBS": "2020-01-01"}
    for i, frame in enumerate(small(6)["cube"]):
        save(tmp_path / f"n{i}.fits", usual | cards | {"PARANG": 10.0 * i}, data=frame)
    text, keys = init()
    assert keys["angles"] == f"header:{formula}"
    assert "does not rotate" in todos(text)


def sphere_ifs(folder, data, kind):
    for t, angle in enumerate(data["angles"]):
        cards = {
            "SEQ ARM": "IFS",
            "DEROT ANGLE": angle,
            "PARANG": angle - 33,
            "LAM_MIN": 1000.0,
            "DLOGLAM": np.log(1.3) / 3,
        }
        frame = data["cube"][:, t] if kind else data["cube"][:, t, 4:-4, 4:-4]
        save(folder / f"SPHER_cube{kind}_DIT_{t:03}.fits", cards, (None, frame, cards), (None, frame**0, cards))


def test_sphere_ifs_by_charis_dep_needs_its_square_grid(tmp_path, init, cli):
    data = spectral(6, 41, WAVES)
    sphere_ifs(tmp_path, data, "")
    assert "hexagonal" in cli("init", tmp_path, "--out", tmp_path / "mine" / "run.toml")[2]
    sphere_ifs(tmp_path, data, "_resampled")
    assert "Left out" not in init()[0]
    assert_as_plain(opened(tmp_path, data), data, 0.00746)


def test_gpi_with_its_own_rotation(tmp_path, init):
    data = spectral(6, 41, np.linspace(1, 1.3, 4))
    for t, angle in enumerate(data["angles"]):
        cards = {"AVPARANG": angle + 90 - 23.95, "CRVAL3": 1.0, "CD3_3": 0.1, "CRPIX3": 1}
        save(tmp_path / f"S{t}_spdc.fits", {"IFSROTAT": 23.95}, ("SCI", data["cube"][:, t, :, ::-1], cards))
    init()
    assert_as_plain(opened(tmp_path, {**data, "psf": data["psf"][..., ::-1]}), data, 0.014161)


def test_a_new_instrument_is_a_class_and_a_line(tmp_path, init, monkeypatch):
    manual = (REPO / "docs" / "instruments.md").read_text()
    scope = {"Instrument": Instrument}
    exec(re.search(r"(?s)(class MyCamera.*?)```", manual)[1], scope)
    monkeypatch.setattr(instruments, "INSTRUMENTS", [scope["MyCamera"](), *instruments.INSTRUMENTS])
    data = small(8)
    for i, (frame, angle) in enumerate(zip(data["cube"], data["angles"], strict=True)):
        save(tmp_path / f"{i}.fits", {"INSTRUME": "MYCAM", "SKYANGLE": angle - 12.5}, data=frame)
    assert "My camera" in init()[0]
    assert_as_plain(opened(tmp_path, data), data, 0.02)


def test_no_other_file_names_an_instrument():
    names = r"JWST|NIRCam|\bMIRI\b|Roman\b|NIRC2|VAMPIRES|\bGPI\b|CHARIS|SPHERE|vlt-sphere|LMIRCam|spaceKLIP"
    files = [path for path in (REPO / "hcitasks").rglob("*.py") if "instruments" not in path.parts]
    assert len(files) > 100
    assert [path.name for path in files if re.search(names, path.read_text())] == []


IFS_WAVES = np.linspace(920, 1700, 39)


def extracted(path, waves=IFS_WAVES, angle=0.0, raw=(), **cards):
    """Save one exposure with the wavelength keywords that charis-dep writes, whatever the spacing."""
    own = {"LAM_MIN": waves[0], "LAM_MAX": waves[-1], "DLOGLAM": np.log(waves[1] / waves[0]), "NLAM": len(waves)}
    own |= {"PARANG": angle, "DEROT ANGLE": angle} | cards
    cube = np.ones((len(waves), 9, 9), "f4")
    save(path, own, (None, cube, own), (None, cube, own), (None, None, raw))


@pytest.mark.parametrize("cards", [{}, {"SEQ ARM": "IFS"}], ids=["CHARIS", "SPHERE"])
@pytest.mark.parametrize("waves", [IFS_WAVES, np.geomspace(920, 1700, 39), np.linspace(1500, 1560, 5)])
def test_the_channels_of_charis_dep_end_at_the_last_wavelength(tmp_path, init, cards, waves):
    for i in range(3):
        extracted(tmp_path / f"a{i}_cube_resampled.fits", waves, 10.0 * i, **cards)
    np.testing.assert_allclose(init()[1]["wavelengths"], waves / 1000, atol=1e-6)


@pytest.mark.parametrize("cards", [{"LAM_MAX": 1350.0}, {"NLAM": 41}])
def test_wavelength_keywords_that_do_not_fit_are_not_guessed_from(tmp_path, init, cards):
    for i in range(3):
        extracted(tmp_path / f"a{i}_cube.fits", angle=10.0 * i, **cards)
    text, keys = init()
    assert "wavelengths" not in keys
    assert "do not fit the cubes' channels" in todos(text)


def ifs_sequence(folder, types, *, in_raw_header=False):
    for i, kind in enumerate(types):
        cards = {"SEQ ARM": "IFS"} if in_raw_header else {"SEQ ARM": "IFS", "DPR TYPE": kind}
        extracted(folder / f"s{i}_cube_resampled.fits", angle=10.0 * i, raw={"ESO DPR TYPE": kind}, **cards)


@pytest.mark.parametrize("in_raw_header", [False, True])
def test_only_cubes_of_the_object_are_science(tmp_path, init, in_raw_header):
    ifs_sequence(tmp_path, ["OBJECT,FLUX", "OBJECT,CENTER", "OBJECT", "OBJECT", "SKY"], in_raw_header=in_raw_header)
    text, keys = init()
    assert keys["cube"] == ["../s2_cube_resampled.fits", "../s3_cube_resampled.fits"]
    assert keys["psf"] == "../s0_cube_resampled.fits"
    assert "s1_cube_resampled.fits. These have CENTER" in todos(text)
    assert "s4_cube_resampled.fits. These are calibrations" in todos(text)


def test_a_flux_cube_is_read_as_the_psf(tmp_path, init):
    data = spectral(6, 41, WAVES)
    sphere_ifs(tmp_path, data, "_resampled")
    cards = {"SEQ ARM": "IFS", "DPR TYPE": "OBJECT,FLUX", "LAM_MIN": 1000.0, "DLOGLAM": np.log(1.3) / 3}
    extensions = (None, data["psf"], cards), (None, np.ones_like(data["psf"]), cards)
    save(tmp_path / "SPHER_cube_resampled_DIT_099.fits", cards, *extensions)
    assert "099" in init()[1]["psf"]
    assert_as_plain(opened(tmp_path, data), data, 0.00746)


def test_of_several_flux_cubes_the_first_is_proposed_and_the_rest_named(tmp_path, init):
    ifs_sequence(tmp_path, ["OBJECT,FLUX", "OBJECT", "OBJECT", "OBJECT,FLUX"])
    text, keys = init()
    assert keys["psf"] == "../s0_cube_resampled.fits"
    assert "choose from s3_cube_resampled.fits" in todos(text)


def test_a_sequence_with_satellite_spots_throughout_is_science(tmp_path, init):
    ifs_sequence(tmp_path, ["OBJECT,FLUX", "OBJECT,CENTER", "OBJECT,CENTER"])
    text, keys = init()
    assert keys["cube"] == ["../s1_cube_resampled.fits", "../s2_cube_resampled.fits"]
    assert "satellite spots were on throughout" in text


@pytest.mark.parametrize("with_psf", [False, True])
@pytest.mark.parametrize(("keyword", "remedy"), [("BLURFWHM", "Gaussian of FWHM 2.5 px"), ("HPFSIZE", "high_pass =")])
def test_a_filter_of_the_frames_is_named_with_its_remedy(tmp_path, init, keyword, remedy, with_psf):
    jwst(tmp_path, with_reference(), **{keyword: 2.5})
    if with_psf:
        save(tmp_path / "star_psf.fits", data=small()["psf"])
    assert re.search(rf"{keyword} = 2\.5.*too deep.*{remedy}", todos(init()[0]))


def test_the_advised_high_pass_is_that_of_spaceklip(tmp_path, init):
    size, side = 6.0, 128
    jwst(tmp_path, with_reference(), HPFSIZE=size)
    fwhm = float(re.search(r'high_pass = "(\S+) px"', init()[0])[1])
    cycles = np.fft.fftfreq(side, 1 / side)
    removed = np.fft.ifft(np.exp(-((cycles / (side / size / 2.3548)) ** 2))).real
    np.testing.assert_allclose(removed[:20] / removed[0], 0.5 ** ((2 * np.arange(20) / fwhm) ** 2), atol=0.002)


@pytest.mark.parametrize(("of_psf", "is_named"), [(2.5, False), (1.5, True)])
def test_a_psf_has_to_have_the_blur_of_the_frames(tmp_path, init, of_psf, is_named):
    jwst(tmp_path, with_reference(), BLURFWHM=2.5)
    save(tmp_path / "star_psf.fits", {"BLURFWHM": of_psf}, data=small()["psf"])
    assert ("BLURFWHM" in init()[0]) == is_named


def test_a_reference_that_was_filtered_unlike_the_cube_is_named(tmp_path, init):
    jwst(tmp_path, with_reference())
    fits.setval(tmp_path / "jw3_calints.fits", "HPFSIZE", value=4.0)
    assert "jw3_calints.fits were not filtered like" in todos(init()[0])


@pytest.mark.parametrize(
    ("cards", "has_mask"),
    [
        ({"INSTRUME": "CGI"}, True),
        ({"INSTRUME": "CGI", "FPAMNAME": "OPEN_12"}, False),
        ({"TELESCOP": "JWST", "CORONMSK": "MASKA430R"}, True),
        ({"AVPARANG": 1.0, "OCCULTER": "FPM_H_G6225"}, True),
        ({"CURRINST": "NIRC2", "SLITNAME": "corona600"}, True),
        ({"CURRINST": "NIRC2", "SLITNAME": "none"}, False),
        ({"DLOGLAM": 0.02, "SEQ ARM": "IFS", "INS COMB ICOR": "N_ALC_YJH_S"}, True),
        ({"DLOGLAM": 0.02, "SEQ ARM": "IFS", "INS COMB ICOR": "N_NS_CLEAR"}, False),
    ],
)
def test_a_coronagraph_without_a_transmission_gets_a_note(tmp_path, init, cards, has_mask):
    for i in range(4):
        save(tmp_path / f"f{i}.fits", cards, data=MASK)
    assert ("limits near the mask are too deep" in init()[0]) == has_mask


def test_roman_with_a_transmission_gets_no_note(tmp_path, init):
    for i in range(4):
        save(tmp_path / f"f{i}.fits", {"INSTRUME": "CGI"}, data=MASK)
    save(tmp_path / "transmission.fits", data=MASK)
    assert "too deep" not in init()[0]


def unknown_keyword_cases():
    """Every keyword with every set of file names. Each keyword and each set is in the quick tier once."""
    for row, keyword in enumerate(["PA", "NEW_PARA", "XYZ", "ESO ADA POSANG"]):
        for column, names in enumerate(["a b", "roll1 roll2", "a b c", "f1 f2 f3 f4 f5"]):
            yield pytest.param(keyword, names, marks=() if row == column else pytest.mark.slow)


@pytest.mark.parametrize(("keyword", "names"), list(unknown_keyword_cases()))
def test_frames_with_an_unknown_angle_keyword_are_taken_and_it_is_listed(tmp_path, init, keyword, names):
    data = small(5)
    data |= {key: data[key][: len(names.split())] for key in ("cube", "angles")}
    for i, name in enumerate(names.split()):
        others = {"AIRMASS": 1.1 + i / 9, "MJD-OBS": 6e4 + i, "FRAMENO": i, "GAIN": 2.5, "DATAMAX": 9.5 + i}
        save(tmp_path / f"{name}.fits", others | {keyword: data["angles"][i]}, data=data["cube"][i])
    text, keys = init()
    assert "angles" not in keys
    assert re.search(rf"vary like an angle: {keyword} \([^)]*\)\. ", todos(text))
    observation = opened(tmp_path, data, angles=re.search(r'"(header:.*?)"', text)[1])
    np.testing.assert_allclose(observation["angles"], data["angles"])


def test_an_image_without_the_angle_beside_two_frames_is_the_psf(tmp_path, init):
    for name, cards in {"a": {"PA": 10, "WIND": 1.5}, "b": {"PA": 40, "WIND": 2.5}, "star": {"WIND": 3.5}}.items():
        save(tmp_path / f"{name}.fits", cards, data=MASK)
    keys = init()[1]
    assert keys["cube"] == ["../a.fits", "../b.fits"]
    assert keys["psf"] == "../star.fits"


@pytest.mark.parametrize(("second", "is_sequence"), [(40.0, True), (10.0, False)])
def test_two_cubes_are_one_sequence_only_if_their_angles_differ(tmp_path, init, second, is_sequence):
    for i, angle in enumerate([10.0, second]):
        save(tmp_path / f"roll{i}.fits", {"PA": angle}, data=small(3)["cube"])
    assert ("cube" in init()[1]) == is_sequence
