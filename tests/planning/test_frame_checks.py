"""Frames that are not what the run file says. Each flaw is put into simulated frames by SciPy, beside a clean twin."""

import re
import tomllib

import numpy as np
import pytest
import xarray as xr
from astropy.io import fits
from scipy import ndimage, signal
from simulated import AWKWARD, awkward, planet, star
from support import BETAPIC, GRID, assert_same, counts, needs_shared, numbers, small, write_run

import hcitasks as hci

BAND = tuple(np.linspace(1, 1.6, 6))


def slow(*values):
    """One case of a parametrized test that only the slow tier runs."""
    return pytest.param(*values, marks=pytest.mark.slow)


def plain(seed=0):
    return small(40, 61, seed=seed)


def spectral():
    return small(10, 61, fwhm=4.0, rotation=30, wavelengths=BAND)


def said(data, **keys):
    return hci.observation(**data | keys).attrs["warnings"].splitlines()


def shifted(cube, offsets):
    """By (x, y) for each frame, in every channel."""
    out = np.empty_like(cube)
    for index in np.ndindex(cube.shape[:-2]):
        out[index] = ndimage.shift(cube[index], offsets[index[-1]][::-1], mode="nearest")
    return out


def pasted(warning):
    """The line of TOML with which a warning ends."""
    return tomllib.loads(re.search(r": (\w+ = [^:]*)$", warning)[1])


def figure(pattern, warning):
    return float(re.search(pattern.replace("#", r"([-+]?[\d.]+)"), warning)[1])


@pytest.mark.parametrize("make", [plain, spectral, lambda: small(24, 41)])
def test_the_clean_twins_get_no_warning(make):
    assert said(make()) == []


AWKWARD_SEEDS = range(40, 40 + len(AWKWARD))  # one of each kind


@pytest.mark.parametrize(
    "seed",
    [*AWKWARD_SEEDS, *(slow(seed + len(AWKWARD)) for seed in AWKWARD_SEEDS)],
    ids=lambda seed: f"{AWKWARD[seed % len(AWKWARD)]} {seed}",
)
def test_awkward_but_flawless_frames_get_no_warning(seed):
    assert said(awkward(seed)) == []


@needs_shared
def test_beta_pic_gets_no_warning_unless_its_angles_have_the_wrong_sign(betapic):
    assert betapic.attrs["warnings"] == ""
    data = tomllib.loads(BETAPIC.read_text())["data"]
    data |= {name: BETAPIC.parent / data[name] for name in ("cube", "angles", "psf")}
    assert "is not there" in said(data, angle_sign=-1)[0]


def test_the_table_holds_what_was_done_to_each_frame():
    data, rng = plain(), np.random.default_rng(0)
    offsets, gains = rng.normal(0, 1, (40, 2)), np.where(np.arange(40) == 7, 0.5, 1)
    cube = shifted(data["cube"], offsets) * gains[:, None, None]
    cube[9] += rng.normal(0, 5000, (61, 61))
    before, after = (hci.observation(**data | {"cube": each}, drop_frames=[3]) for each in (data["cube"], cube))
    assert after["frame"].values.tolist() == [0, 1, 2, *range(4, 40)]
    errors = np.column_stack([after["frame_shift_x"], after["frame_shift_y"]]) - offsets[after["frame"]]
    assert np.delete(errors, 8, axis=0).std(axis=0).max() < 0.2
    ratio = (after["frame_brightness"] / before["frame_brightness"]).sel(frame=7)
    assert ratio == pytest.approx(0.5, rel=0.15)
    assert after["frame_likeness"].idxmin() == after["frame_noise"].idxmax() == 9


def rdi_run(folder):
    return write_run(folder, small() | {"reference": small(9, seed=1)["cube"]}, reduction={"algorithm": "rdi"})


def test_the_table_is_in_the_results(tmp_path):
    hci.run(rdi_run(tmp_path), tmp_path / "out")
    results = xr.load_dataset(tmp_path / "out" / "results.nc")
    assert results["frame_likeness"].shape == (24,)
    assert results["reference_likeness"].shape == (9,)


def test_the_table_of_a_spectral_cube_has_channels():
    assert hci.observation(**spectral())["frame_noise"].dims == ("channel", "frame")


@pytest.mark.parametrize("name", ["data.html", slow("data.svg")])
def test_the_table_is_in_the_plots(tmp_path, cli, name):
    assert cli("check", rdi_run(tmp_path), "--plot", tmp_path / name)[0] == 0
    assert "Correlation with the median frame" in (tmp_path / name).read_text()


@pytest.mark.parametrize("form", [[0, 5, 6], np.isin(np.arange(24), [0, 5, 6])])
def test_drop_frames_leaves_frames_out_and_counts_as_the_files_do(form):
    both = numbers(small() | {"frames": {"start": 0, "stop": 20}, "drop_frames": form})
    assert_same(both, numbers(small() | {"frames": [1, 2, 3, 4, *range(7, 21)]}), atol=0)


def test_drop_frames_is_resolved(tmp_path):
    hci.run(write_run(tmp_path, data={"drop_frames": [2, 4, 6, 8]}), tmp_path / "out")
    assert counts(hci.run(tmp_path / "out" / "run.toml", tmp_path / "out")) == (0, 26)


def test_drop_frames_may_be_empty():
    assert hci.observation(**small(), drop_frames=[]).sizes["time"] == 24


@pytest.mark.parametrize(
    ("listed", "words"), [([24], "drop_frames goes up to 24"), (range(24), "leaves no frame"), ([True], "mask of 1")]
)
def test_drop_frames_is_checked(listed, words):
    with pytest.raises(hci.InputError, match=words):
        hci.observation(**small(), drop_frames=listed)


@pytest.mark.parametrize("copy", [slow(np.copy), lambda frames: frames.astype(float) * 3.7])
def test_science_frames_leave_the_library(copy):
    data, library = small(), small(12, seed=1)["cube"]
    tainted = data | {"reference": np.concatenate([library[:5], copy(data["cube"][::6]), library[5:]])}
    assert "4 frame(s) of the reference are science frames: 5, 6, 7, 8." in "".join(said(tainted))
    assert_same(numbers(tainted, algorithm="rdi"), numbers(data | {"reference": library}, algorithm="rdi"))


def test_the_cubes_own_file_is_refused_as_a_library(tmp_path, cli):
    status, _, error = cli(
        "check", write_run(tmp_path, data={"reference": "cube.fits"}, reduction={"algorithm": "rdi"})
    )
    assert status == 2
    assert "Every frame of the reference is a science frame" in error


@pytest.mark.parametrize("offset", [(2, 0), (-0.7, 0.5), (3, -4)])
def test_a_reference_off_centre_is_told_with_its_offset(offset):
    cube = plain()["cube"]
    data = plain() | {"cube": cube[::2], "angles": plain()["angles"][::2]}
    assert said(data, reference=cube[1::2]) == []
    warning = said(data, reference=shifted(cube[1::2], [offset] * 20))[0]
    assert (figure(r"reference.* at \(#", warning), figure(r", #\) in x", warning)) == pytest.approx(offset, abs=0.2)


@pytest.mark.parametrize(("make", "fraction"), [(plain, 1), (plain, 0.5), (spectral, 1), (lambda: small(8, 41), 1)])
def test_derotated_frames_are_told(make, fraction):
    data = make()
    for index in np.ndindex(data["cube"].shape[:-2]):
        angle = -fraction * data["angles"][index[-1]]
        data["cube"][index] = ndimage.rotate(data["cube"][index], angle, reshape=False, mode="nearest")
    assert "already derotated" in said(data)[0]


@pytest.mark.parametrize("power", [1, 0.6])
def test_rescaled_channels_are_told(power):
    data, grid = spectral(), np.indices((61, 61)) - 30.0
    for channel, zoom in zip(data["cube"], (np.array(BAND) / BAND[-1]) ** power, strict=True):
        channel[:] = [ndimage.map_coordinates(frame, grid * zoom + 30) for frame in channel]
    assert "already rescaled" in said(data)[0]


@pytest.mark.parametrize("mistake", ["sign", "order", "offset"])
@pytest.mark.parametrize("contrast", [slow(3), 6.5])
def test_a_listed_companion_that_is_missing_is_told(mistake, contrast):
    data = plain() | {"companions": [{"separation": 5, "position_angle": 100, "contrast": contrast}]}
    data["cube"] += planet(data, 5, 100, contrast)
    assert said(data) == []
    wrong = {
        "sign": {"angle_sign": -1},
        "order": {"angles": np.roll(data["angles"], 15)},
        "offset": {"angle_offset": 30},
    }
    assert re.search("is not there|wrong sign", said(data | wrong[mistake])[0])


@pytest.mark.parametrize("zoom", [2, 1.6, 0.6])
@pytest.mark.parametrize("make", [plain, slow(spectral)])
def test_a_psf_at_another_scale_is_told_with_both_widths(make, zoom):
    data = make()
    psf = ndimage.zoom(data["psf"], (1,) * (data["psf"].ndim - 2) + (zoom, zoom))
    [warning] = [text for text in said(data, psf=psf, fwhm="gaussian") if "speckles" in text]
    assert figure("PSF has # px", warning) / figure("about # px", warning) == pytest.approx(zoom, rel=0.2)


def test_blurred_frames_are_told_unless_the_psf_is_blurred_alike():
    data = plain() | {"cube": ndimage.gaussian_filter(plain()["cube"], 1.7, axes=(1, 2)), "fwhm": "gaussian"}
    assert "speckles" in said(data)[0]
    assert "too deep" in said(data)[0]
    assert said(data, psf=ndimage.gaussian_filter(data["psf"], 1.7)) == []


@pytest.mark.parametrize("make", [plain, slow(spectral), slow(lambda: small(24, 41))])
@pytest.mark.parametrize("motion", ["jitter", "strong jitter", "drift"])
def test_a_moving_star_is_told_with_its_rms_and_its_cost(make, motion):
    data = make()
    frames = len(data["angles"])
    offsets = np.random.default_rng(0).normal(0, 1.8 if "strong" in motion else 0.9, (frames, 2))
    offsets = np.outer(np.linspace(-2, 2, frames), [1, 0.3]) if motion == "drift" else offsets - offsets.mean(axis=0)
    warning = said(data, cube=shifted(data["cube"], offsets))[0]
    assert figure("star moves .* by # px rms", warning) == pytest.approx(np.sqrt(offsets.var(axis=0).sum()), rel=0.2)
    kept = np.mean([star(1, *offset, data["fwhm"], "airy") for offset in offsets])
    assert pasted(warning)["frame_flux"] == pytest.approx(kept, abs=0.1)
    assert "jumps" not in warning


@pytest.mark.parametrize("first", [20, 29])
def test_a_star_that_jumps_is_told_with_the_frame(first):
    data = plain()
    offsets = np.outer(np.arange(40) >= first, [2.4, -1.8]) - [1.2, -0.9]
    warning = said(data, cube=shifted(data["cube"], offsets))[0]
    assert figure("jumps by # px", warning) == pytest.approx(3, abs=0.4)
    assert f"at frame {first}." in warning
    assert not any("star moves" in text for text in said(data, cube=shifted(data["cube"], offsets), **pasted(warning)))


def open_loop(data, frames):
    side = data["cube"].shape[-1]
    mottle = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(len(frames), side, side)), (0, 2, 2))
    seeing = 0.04 * data["psf_scale"] * star(side, side // 2, side // 2, 20, "gaussian") * (1 + 2 * mottle)
    data["cube"][..., frames, :, :] = (
        ndimage.gaussian_filter(data["cube"][..., frames, :, :], 6, axes=(-2, -1)) + seeing
    )
    return data


def waffle(data, frames):
    for angle in (45, 135, 225, 315):
        data["cube"][..., frames, :, :] += planet(data | {"angles": np.zeros(1)}, 5.5, angle, 4)
    return data


def astray(data, frames):
    data["cube"][..., frames, :, :] = shifted(data["cube"][..., frames, :, :], [(4, 3)] * len(frames))
    return data


@pytest.mark.parametrize(
    ("make", "flaw", "frames"),
    [
        (plain, open_loop, [11, 12, 13, 30, 31, 32]),
        (plain, open_loop, list(range(12))),
        (plain, waffle, [0, 39]),
        (plain, astray, [17]),
        (spectral, open_loop, [4]),
        slow(spectral, waffle, [0, 9]),
    ],
)
def test_bad_frames_are_named_first_in_a_line_to_paste(make, flaw, frames):
    data = flaw(make(), frames)
    line = pasted(said(data)[0])
    kept = hci.observation(**data, **line)
    assert sorted(set(range(len(data["angles"]))) - set(kept["frame"].values)) == frames
    assert kept.attrs["warnings"] == ""


def test_the_line_to_paste_keeps_what_is_dropped_already_and_jitter_is_told_beside_it():
    data = open_loop(plain(), [11, 30])
    assert pasted(said(data, drop_frames=[2])[0]) == {"drop_frames": [2, 11, 30]}
    both = said(data, cube=shifted(data["cube"], np.random.default_rng(0).normal(0, 1.2, (40, 2))))
    assert pasted(both[0]) == {"drop_frames": [11, 30]}
    assert "star moves" in both[1]


@pytest.mark.parametrize("make", [plain, slow(lambda: plain(1)), slow(lambda: small(60, 75, seed=2))])
@pytest.mark.parametrize("shape", ["second night", "first night", "slow fall"])
def test_a_star_that_fades_is_told(make, shape):
    data = make()
    time = np.linspace(0, 1, len(data["angles"]))
    flux = {
        "second night": 1 - 0.3 * (time > 0.5),
        "first night": 1 - 0.35 * (time < 0.4),
        "slow fall": 1 - 0.55 * time,
    }
    # The simulated halo drifts by up to 15% itself, which no check could tell from the star's own fading.
    light = data["cube"].mean(axis=(1, 2))
    drift = np.polyval(np.polyfit(time, light / light.mean(), 1), time)
    data["cube"] *= (flux[shape] / drift)[:, None, None]
    [warning] = said(data)
    assert pasted(warning)["frame_flux"] == pytest.approx(flux[shape].mean(), abs=0.13)
    assert said(data, frame_flux=flux[shape]) == []


def exposures(tmp_path, **cards):
    """A run of eight files whose angles are 7 to 13 degrees apart. Each card is a function of the file's number."""
    data = small(8, 61)
    for i, frame in enumerate(data["cube"]):
        fits.writeto(tmp_path / f"frame_{i}.fits", frame, fits.Header({name: card(i) for name, card in cards.items()}))
    return write_run(tmp_path, data, data={"cube": "frame_*.fits"}, injection={"separations": [3, 6]})


@pytest.mark.parametrize(
    ("cards", "outcome"),
    [
        ({"EXPTIME": lambda i: 290, "MJD-OBS": lambda i: 6e4 + i * 300 / 86400}, "Warning"),
        (
            {"ITIME": lambda i: 29, "COADDS": lambda i: 10, "DATE-OBS": lambda i: f"2020-01-01T03:{5 * i:02}:00"},
            "Warning",
        ),
        ({"EXPTIME": lambda i: 20, "MJD-OBS": lambda i: 6e4 + i * 300 / 86400}, None),
        ({"EXPTIME": lambda i: 290}, "Note"),
    ],
)
def test_long_exposures_are_a_warning_if_the_headers_tell_and_else_a_note(tmp_path, cli, cards, outcome):
    lines = [line for line in cli("check", exposures(tmp_path, **cards))[1].splitlines() if "smear" in line]
    assert [line.split(":")[0] for line in lines] == [outcome] * bool(outcome)


@pytest.mark.parametrize("noise", [25, slow(1500)])
def test_a_channel_without_a_star_is_dropped(noise):
    data = spectral()
    data["cube"][3] = np.random.default_rng(0).normal(0, noise, (10, 61, 61))
    assert "channel 3 show no star" in said(data)[0]
    assert_same(numbers(data), numbers(data | {"channels": [0, 1, 2, 4, 5]}), atol=0)


@pytest.mark.parametrize("noise", [400, slow(1500)])
def test_a_noisy_channel_is_named(noise):
    data = spectral()
    data["cube"][3] += np.random.default_rng(0).normal(0, noise, (10, 61, 61))
    [warning] = said(data)
    assert "channel 3 " in warning
    assert pasted(warning) == {"channels": [0, 1, 2, 4, 5]}
    assert hci.observation(**data).sizes["channel"] == 6


@pytest.mark.parametrize("peak", [slow(0), 1500])
def test_a_fit_on_a_disc_is_right_or_warns(peak, recwarn):
    data = plain()
    y, x = np.indices((61, 61)) - 30.0
    turned = (x + 1j * y) * np.exp(-1j * np.radians(210 - data["angles"]))[:, None, None]
    disc = signal.fftconvolve(np.exp(-(turned.imag**2) / 4) / (1 + (turned.real / 25) ** 2), data["psf"][None], "same")
    data["cube"] += planet(data, 4.5, 120, 6.5) + peak * disc / disc.max()
    fit = hci.fit({"data": data}, 4.5, 120, n_components=4, trials=2)
    assert any("extended light" in str(warning.message) for warning in recwarn) == bool(peak)
    assert (abs(fit["contrast"] - 6.5) > 0.15) == bool(peak)


RADIUS = np.hypot(*np.indices((41, 41)) - 20)


@pytest.mark.parametrize(
    "image",
    [
        *(lambda seed=seed: small(6, 41, seed=seed)["cube"].mean(axis=0) for seed in range(4)),
        lambda: star(41, 20, 20, 8, "moffat") * (1 - 0.8 * np.exp(-((RADIUS / 3) ** 2))),
        lambda: star(41, 20, 20, 4.2, "airy") * (1 - np.exp(-((RADIUS / 5) ** 4))),
        lambda: small()["cube"].mean(axis=0) * (RADIUS > 6),
    ],
)
def test_a_coronagraphic_image_is_refused_as_the_psf(image):
    with pytest.raises(hci.InputError, match="coronagraph"):
        hci.observation(**small() | {"psf": image()})


def test_checks_change_no_number(monkeypatch):
    data = open_loop(small(), [3])
    checked = numbers(data)
    monkeypatch.setattr("hcitasks.planning.observation.CHECKS", ())
    assert_same(checked, numbers(data, **GRID), atol=0)


@needs_shared
def test_bad_frames_of_beta_pic_do_not_hide_its_shifts(betapic):
    cube = betapic["cube"].values.copy()
    cube[8:18] = 4 * ndimage.gaussian_filter(cube[8], 6)
    observation = hci.observation(cube, betapic["angles"].values, betapic["psf"].values, psf_scale=1)
    np.testing.assert_allclose(observation["frame_shift_x"][20:], betapic["frame_shift_x"][20:], atol=0.35)


@pytest.mark.parametrize("make", [plain, slow(spectral)])
@pytest.mark.parametrize("seed", range(3))
def test_copies_of_frames_are_named(make, seed):
    data = make()
    count = len(data["angles"])
    copies = np.sort(np.random.default_rng(seed).choice(np.arange(2, count), 1 + seed * count // 5, replace=False))
    source = np.arange(count)
    for copy in copies:
        source[copy] = source[copy - 1 - seed % 2]
    data = {**data, "cube": data["cube"][..., source, :, :]}
    [warning] = [line for line in said(data) if "copies" in line]
    dropped = hci.observation(**data, **pasted(warning))
    assert dropped.sizes["time"] == count - len(copies)
    assert "copies" not in dropped.attrs["warnings"]
    assert not any("copies" in line for line in said(data, angles=data["angles"][source]))
