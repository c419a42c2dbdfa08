"""The matched filter against its trial, its direct engine and PCA."""

import json
import runpy

import numpy as np
import pytest
from simulated import planet, spectral
from support import SHARED, counts, needs_shared, small

import hcitasks as hci
from hcitasks.reductions.fast import fast_matched

MATCHED = {"algorithm": "matched"}
LOWEST = {"ring_share": 0, "time_floor": 1e-3, "patch_floor": 1e-3}


@needs_shared
def test_it_is_the_trial():
    data = small(20, 45)
    observation = hci.observation(**data)
    trial = runpy.run_path(str(SHARED / "matched.py"))["plugin"]
    expected = trial(data["cube"], data["angles"], data["fwhm"], (22, 22), observation["psf"].values)
    ours = hci.reduce(observation, **MATCHED, engine="direct")["residual"].values[0]
    assert np.nanmax(np.abs(ours - expected)) < 0.02 * np.nanstd(ours)


def test_a_faint_planet_in_white_noise_comes_back_with_its_peak():
    data = {**small(60, 41), "cube": np.random.default_rng(0).normal(0, 300, (60, 41, 41))}
    peak, shrunk = data["psf_scale"] * 10 ** (-0.4 * 14), {"ring_share": 1, "time_floor": 100}
    without, found = (
        hci.reduce(hci.observation(**{**data, "cube": cube}), **MATCHED, **shrunk)["residual"].values[0]
        for cube in (data["cube"], data["cube"] + planet(data, 14 / data["fwhm"], 0, 14))
    )
    # M enters the frames twice and the template not at all, and the mean frame takes a part.
    assert 0.6 * peak < (found - without)[34, 20] * (1 + 100) < peak


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_the_unit_of_the_frames_does_not_matter(unit):
    data = small(12, 33)
    grid = {**MATCHED, "separations": 2, "contrasts": 7, "position_angles": 1}
    scaled = {**data, "cube": data["cube"].astype(float) * unit, "psf_scale": data["psf_scale"] * unit}
    plain, other = (hci.reduce(hci.observation(**each), **grid)["planet_residual"].values for each in (data, scaled))
    assert np.nanmax(np.abs(other / unit - plain)) < 1e-3 * np.nanstd(plain)


@pytest.mark.slow
def test_it_sees_deeper_than_pca_in_simulated_speckles(tmp_path):
    tables = {"data": small(24, 65), "statistics": {"noise": "measured", "sigma": 3.5}}
    tables["injection"] = {"separations": [4, 6], "contrasts": [7, 9, 11, 13], "position_angles": 5}
    hci.run(tables | {"reduction": MATCHED}, tmp_path / "matched")
    hci.run(tables | {"reduction": {"components": [2, 5, 10]}}, tmp_path / "pca")
    both = hci.compare([tmp_path / "pca", tmp_path / "matched"])
    assert (both["deepest"] == "matched").all()
    assert (both["lead"] > 0.3).all()


def test_a_companion_is_found_fitted_and_detected():
    data = small(24, 51)
    data["cube"] += planet(data, 3.5, 130, 6.5)
    tables = {"data": data, "reduction": MATCHED}
    found = hci.search(hci.reduce(hci.observation(**data), **MATCHED))
    assert found["candidate_position_angle"].values == pytest.approx([130], abs=3)
    assert hci.detect(tables, 3.5, 130, noise="gaussian")["significance"].item() > 5
    fitted = hci.fit(tables, 3.4, 128, trials=2)
    assert [fitted[name].item() for name in ("separation", "contrast")] == pytest.approx([3.5, 6.5], abs=0.1)


def test_channels_are_filtered_one_by_one():
    data = spectral(8, 41, np.array([1.0, 1.2]))
    with pytest.raises(hci.InputError, match='spectral = "adi"'):
        hci.reduce(hci.observation(**data), **MATCHED)
    both = hci.reduce(hci.observation(**data), **MATCHED, spectral="adi")["residual"].values
    each = [hci.reduce(hci.observation(**data, channels=[c]), **MATCHED)["residual"].values for c in (0, 1)]
    seen = np.isfinite(both)
    assert np.corrcoef(both[seen], np.mean(each, axis=0)[seen])[0, 1] > 0.9


@pytest.mark.parametrize("keys", [{"ring_share": 1.5}, {"patch_floor": 0}, {"tile_width": "0.2 px"}])
def test_a_setting_that_cannot_work_is_refused(keys):
    with pytest.raises(hci.InputError, match=next(iter(keys))):
        hci.reduce(hci.observation(**small()), **MATCHED, **keys)


def test_a_wide_field_keeps_rings_that_are_those_of_its_whole_images(tmp_path):
    tables = {
        "data": small(8, 129),
        "injection": {"separations": [4, 12], "contrasts": [4, 8, 12], "position_angles": 2},
    }
    results = hci.run(tables | {"reduction": {**MATCHED, "ring_share": 0.7}}, tmp_path)
    assert list(tmp_path.glob("residuals/*/ring-*"))
    whole = hci.contrast_grid(hci.open_residuals(tmp_path).compute())
    np.testing.assert_allclose(whole["planet_significance"], results["planet_significance"], atol=0.01, equal_nan=False)


@pytest.mark.parametrize(
    ("frames", "size", "fwhm", "keys"),
    [
        (12, 41, 6, LOWEST),
        pytest.param(12, 41, 6, {"ring_share": 0, "patch_floor": 1e-3}, marks=pytest.mark.slow),
        pytest.param(12, 41, 6, {"ring_share": 0, "time_floor": 1e-3}, marks=pytest.mark.slow),
        (40, 27, 2.4, LOWEST),  # more frames than a patch has pixels
    ],
)
def test_the_engines_agree_at_the_lowest_settings(frames, size, fwhm, keys):
    observation = hci.observation(**small(frames, size, fwhm=fwhm))
    settings = {**MATCHED, **keys, "separations": 1.5, "contrasts": [2, 8], "position_angles": 1}
    fast, direct = (
        hci.reduce(observation, **settings, engine=engine)["planet_residual"].values.reshape(2, -1)
        for engine in ("fast", "direct")
    )
    error = np.nanmax(np.abs(fast - direct), axis=1) / np.nanstd(direct, axis=1)
    # The manual promises 2% in rms. Every pixel is far closer, which leaves room for harder cubes than these.
    assert error.max() < 1e-3


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_equations_that_lapack_cannot_solve_are_refused(dtype):
    matrices = np.array([[[2, 1], [1, 2]], [[1, 2], [2, 1]]], dtype)  # the second has a negative eigenvalue
    with pytest.raises(hci.InputError, match="Raise patch_floor"):
        fast_matched._solved(matrices, np.ones((2, 1, 2), dtype))


def test_a_factor_that_lapack_cannot_invert_is_refused(monkeypatch):
    monkeypatch.setattr(fast_matched.lapack, "dtrtri", lambda matrix, lower: (matrix, 1))
    with pytest.raises(hci.InputError, match="Raise patch_floor"):
        hci.reduce(hci.observation(**small(12, 33)), **MATCHED).compute()


@pytest.mark.parametrize(
    ("keys", "is_reused"),
    [({}, True), (LOWEST, False), pytest.param({**LOWEST, "engine": "direct"}, True, marks=pytest.mark.slow)],
)
def test_stored_residuals_are_reused_unless_float32_spoiled_them(tmp_path, keys, is_reused):
    tables = {
        "data": small(8, 33),
        "injection": {"separations": [2], "contrasts": [6, 9], "position_angles": 1},
        "reduction": {**MATCHED, **keys},
    }
    hci.run(tables, tmp_path)
    for path in tmp_path.glob("residuals/*/*/zarr.json"):
        metadata = json.loads(path.read_text())
        metadata["attributes"]["revision"] = 2
        path.write_text(json.dumps(metadata))
    computed, _ = counts(hci.run(tables, tmp_path))
    assert (computed == 0) == is_reused
