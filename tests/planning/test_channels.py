"""What a spectral cube's keys mean, and what is refused or dropped."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from simulated import BAND, METHANE, spectral, spectral_planet, star
from support import assert_same, numbers, small

import hcitasks as hci
from hcitasks.imaging.band import Band
from hcitasks.inputs.spectrum import read_spectrum

pytestmark = pytest.mark.filterwarnings("ignore:The throughput differs")


@pytest.fixture(scope="module")
def usual():
    return numbers(spectral(), spectrum=METHANE)


@pytest.mark.parametrize("mode", ["asdi", "adi"])
def test_one_channel_gives_the_numbers_of_a_plain_cube(mode):
    data = small()
    stacked = {**data, "cube": data["cube"][None], "psf": data["psf"][None], "wavelengths": [1.6]}
    assert_same(numbers(stacked, spectral=mode), numbers(data), atol=1e-5)


@pytest.mark.parametrize("mode", ["asdi", pytest.param("adi", marks=pytest.mark.slow)])
def test_identical_channels_give_the_limits_of_adi(mode):
    data = small()
    thrice = {**data, "cube": np.array([data["cube"]] * 3), "psf": np.array([data["psf"]] * 3), "wavelengths": [2] * 3}
    assert_same(numbers(thrice, spectral=mode), numbers(data, engine="direct"), atol=0.02)


@pytest.mark.xdist_group("usual_spectral")
def test_order_units_and_the_spectrum_s_scale_change_nothing(usual):
    data, order = spectral(), [3, 0, 4, 2, 1]
    mixed = {**data, "cube": data["cube"][order], "psf": data["psf"][order], "wavelengths": 1000 * BAND[order]}
    assert_same(numbers(mixed, spectrum=7 * METHANE[order]), usual)


@pytest.mark.xdist_group("usual_spectral")
def test_a_scale_for_each_channel_and_mirrored_frames_change_nothing(usual):
    data = spectral()
    data |= {"psf": data["psf"][..., ::-1] / BAND[:, None, None], "psf_scale": data["psf_scale"] * BAND}
    assert_same(numbers({**data, "cube": data["cube"][..., ::-1], "mirror": True}, spectrum=METHANE), usual)


@given(st.lists(st.floats(0, 10), min_size=3, max_size=3).filter(lambda q: max(q) > 0.01))
def test_a_contrast_is_that_of_the_whole_band(shape):
    psfs = np.array([k * star(41, 20, 20, fwhm) for k, fwhm in ((1, 3), (5, 3.5), (0.2, 4))])
    assert Band.of(np.arange(1, 4), psfs, np.array(shape)).planet_psfs.sum() == pytest.approx(psfs.sum())


@pytest.mark.parametrize(
    "text",
    [
        "wavelength,flux_ratio\n0.9,0.9\n1.6,1.6\n",
        "# a model\nflux_ratio;lambda_nm\n16;1600\n9;900\n",
        "0.9 0.9\n1.2 1.2\n1.6 1.6\n",
        "\n".join(map(str, BAND)),
    ],
)
def test_forms_of_a_spectrum(tmp_path, text):
    (tmp_path / "planet.csv").write_text(text)
    spectrum = hci.observation(**spectral(3, 21), spectrum=tmp_path / "planet.csv")["spectrum"].values
    np.testing.assert_allclose(spectrum / spectrum[0], BAND)


@pytest.mark.parametrize(("value", "psf"), [(np.nan, 1), (0, 1), (0, 0), (np.nan, np.nan)])
def test_a_blank_channel_is_dropped(value, psf):
    data = spectral(4, 31)
    expected = hci.observation(**data, channels=[0, 1, 2, 3])
    data["cube"][4], data["psf"][4] = value, psf * data["psf"][4]
    with pytest.warns(hci.DataWarning, match=r"Dropped 1 wavelength channel.*: 4"):
        observation = hci.observation(**data)
    for name in ("cube", "psf", "wavelength"):
        np.testing.assert_array_equal(observation[name], expected[name])


def test_a_frame_that_one_channel_lacks_is_dropped_from_all():
    data = spectral()
    data["cube"][2, 3] = np.nan
    with pytest.warns(hci.DataWarning, match="Dropped 1 blank or largely NaN frame"):
        np.testing.assert_array_equal(hci.observation(**data)["cube"], np.delete(data["cube"], 3, axis=1))


def test_wavelengths_in_the_wrong_order_are_pointed_out():
    with pytest.warns(hci.DataWarning, match="narrows towards longer wavelengths"):
        hci.observation(**{**spectral(4, 31), "wavelengths": BAND[::-1]})


REFUSED = {
    "4 wavelengths, but .* 5 channel": {"wavelengths": BAND[:4]},
    "all in µm or all in nm": {"wavelengths": BAND * 1e-6},
    "Give a PSF for each": {"psf": star(21, 10, 10)},
    "no star.*channel 2": {"psf": star(21, 10, 10) * np.array([1, 1, 0, 1, 1])[:, None, None]},
    "psf_scale has 2 values": {"psf_scale": [1, 2]},
    "channel 7 is asked for": {"channels": [1, 7]},
    "spectrum has 3 values": {"spectrum": [1, 2, 3]},
    "covers 1.1 to 2": {"spectrum": {"wavelength": [1.1, 2], "flux_ratio": [1, 2]}},
    "zero in every channel": {"spectrum": [0, 0, 0, 0, 1], "channels": [0, 1]},
    "contrast has 2 values": {"companions": [{"separation": 2, "position_angle": 0, "contrast": [5, 6]}]},
    "Every channel": {"cube": np.zeros((5, 3, 21, 21))},
    "or give wavelengths": {"wavelengths": None},
}


@pytest.mark.parametrize(("message", "change"), REFUSED.items(), ids=REFUSED)
def test_refusals(message, change):
    with pytest.raises(hci.InputError, match=message):
        hci.observation(**{**spectral(3, 21), **change})


def test_asdi_is_for_pca():
    with pytest.raises(hci.InputError, match='Set spectral = "adi"'):
        hci.reduce(hci.observation(**spectral(4, 31)), algorithm="cadi")


def test_a_companion_is_removed_with_its_spectrum():
    data, ratios = spectral(), 1e-2 * METHANE * [1, 1, 1, 1, 0]
    planet = spectral_planet(data, 3, 70, ratios)
    companion = {"separation": 3, "position_angle": 70, "contrast": [*-2.5 * np.log10(ratios[:4]), np.inf]}
    left = hci.observation(**{**data, "cube": data["cube"] + planet}, companions=[companion])["cube"] - data["cube"]
    assert abs(left).max() < 2e-3 * planet.max()


@pytest.mark.parametrize("row", [0, 1, 2])
@pytest.mark.parametrize("line", ["{w},", "{w},none", "{w},nan", "{w},#N/A", ",1", "x,1", "#DIV/0!,1"])
def test_a_bad_cell_of_a_spectrum_is_named_by_its_line(tmp_path, row, line):
    rows = [(line if i == row else "{w},1").format(w=w) for i, w in enumerate((0.9, 1.2, 1.6))]
    (tmp_path / "planet.csv").write_text("\n".join(["Wavelength (um),Flux ratio", *rows]))
    with pytest.raises(hci.InputError, match=f"planet.csv, line {row + 2}: "):
        read_spectrum(str(tmp_path / "planet.csv"))
