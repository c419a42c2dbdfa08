"""Whatever is done to a Dataset between two steps, the result is right or refused."""

import copy
import pickle
import random
from contextlib import suppress

import numpy as np
import pytest
import xarray as xr
from support import GRID, assert_same, numbers, small

import hcitasks as hci

STATISTICS = {"noise": "gaussian", "rotations": 3}
PLANETS = {"separations": [2, 3, 4], "contrasts": [4, 7, 10], "position_angles": 3, "components": [2, 4]}
CHOSEN = ("n_components", "contrast", "separation", "position_angle", "time", "channel")


def edits(dataset, rng):
    """Things that xarray's users do, by name. None of them changes a value."""
    dim, other = rng.sample(sorted(dataset.dims), 2)
    size, (name, second) = dataset.sizes[dim], rng.sample(sorted(dataset.data_vars), 2)
    start, stop = rng.choice([0, 1, 2]), rng.choice([None, -1, -2])
    image = rng.choice(["", "", "psf_", "map_"])
    return {
        "shuffle": lambda: dataset.isel({dim: rng.sample(range(size), size)}),
        "reverse": lambda: dataset.isel({dim: slice(None, None, -1)}),
        "repeat": lambda: dataset.isel({dim: [0, *range(size)]}),
        "slice": lambda: dataset.isel({dim: slice(start, stop, rng.choice([1, 2]))}),
        "pick": lambda: dataset.isel({dim: size // 2}, drop=rng.random() < 0.3),
        "crop": lambda: dataset.isel({image + axis: slice(start, stop) for axis in "xy"}, missing_dims="ignore"),
        "transpose": lambda: dataset.transpose(*rng.sample(sorted(dataset.dims), len(dataset.dims))),
        "rename a dimension": lambda: dataset.rename({dim: "other"}),
        "rename a variable": lambda: dataset.rename({name: "another"}),
        "swap two dimensions": lambda: dataset.rename({dim: other, other: dim}),
        "swap x and y": lambda: dataset.rename({"x": "y", "y": "x"}),
        "swap two variables": lambda: dataset.rename({name: second, second: name}),
        "drop a variable": lambda: dataset.drop_vars(name),
        "drop the labels": lambda: dataset.drop_vars(dim if dim in CHOSEN else [], errors="ignore"),
        "copy": lambda: rng.choice([copy.deepcopy, lambda d: pickle.loads(pickle.dumps(d))])(dataset),
        "chunk": lambda: dataset.chunk({dim: 2}),
    }


def edited(dataset, seed):
    rng, done = random.Random(seed), []
    for _ in range(rng.choice([1, 1, 2])):
        name, edit = rng.choice(sorted(edits(dataset, rng).items()))
        with suppress(ValueError, IndexError):  # xarray itself refuses
            dataset = edit()
            done.append(name)
    return dataset, done


def labels(dataset, whole):
    """What has been kept of each dimension that may be selected from."""
    return {dim: np.unique(dataset[dim]) for dim in CHOSEN if dim in dataset.coords and dim in whole.coords}


@pytest.fixture(scope="module")
def residuals():
    data = small(16, 45, fwhm=3.5, planets=((3, 100, 5),))
    return hci.reduce(hci.observation(**data), **PLANETS).compute()


def slow_if(name, *slow_names):
    return pytest.param(name, marks=[pytest.mark.slow] if name in slow_names else [])


STEPS = {
    "planet_significance": hci.contrast_grid,
    "analytic_limit": hci.contrast_curve,
    "candidate_significance": hci.search,
    "correlation": hci.diagnose,
    "t": lambda residuals, **statistics: hci.detect(residuals, 3, 100, **statistics),
}


@pytest.mark.parametrize("name", [slow_if(name, "analytic_limit", "candidate_significance") for name in STEPS])
def test_edited_residuals_give_what_a_plain_selection_gives(residuals, name):
    def step(dataset):
        return STEPS[name](dataset, **STATISTICS)[name].compute()

    accepted, plain = 0, {}
    for seed in range(60):
        changed, done = edited(residuals, seed)
        try:
            got = step(changed)
        except hci.InputError:
            continue
        accepted += 1
        read = {"correlation": ("n_components",), "t": ("n_components",)}.get(name, CHOSEN)
        kept = {dim: values for dim, values in labels(changed, residuals).items() if dim in read and len(values)}
        kept = {dim: values for dim, values in kept.items() if np.isin(values, residuals[dim]).all()}
        expected = plain[repr(kept)] = plain[repr(kept)] if repr(kept) in plain else step(residuals.sel(kept))
        if "separation" in got.dims:
            got, expected = xr.align(got, expected)
        assert np.isfinite(got).any(), (seed, done)
        np.testing.assert_allclose(got, expected, atol=1e-4, err_msg=f"{seed}: {done}")
    assert 15 < accepted < 55


def observations():
    rng = np.random.default_rng(0)
    plain = small(10, 31, fwhm=3.0) | {"frame_flux": np.linspace(0.5, 1, 10)}
    return {
        "profile": plain | {"transmission": {"separation_px": [2, 6, 9, 12], "transmission": [0.1, 0.3, 0.9, 1]}},
        "map": plain | {"transmission": rng.uniform(0.3, 1, (31, 31))},
        "spectral": small(6, 31, fwhm=3.0, wavelengths=(1.0, 1.1, 1.2)),
    }


@pytest.mark.parametrize("kind", ["profile", "map", pytest.param("spectral", marks=pytest.mark.slow)])
def test_an_edited_observation_gives_what_its_inputs_would(kind):
    data = observations()[kind]
    whole = hci.observation(**data)
    whole = whole.assign_coords(number=("time", np.arange(whole.sizes["time"])))

    def planet(observation):
        residuals = hci.reduce(observation, separations=2.5, contrasts=5, position_angles=[40], components=1)
        return hci.contrast_grid(residuals, **STATISTICS)["planet_significance"].compute(scheduler="sync").item()

    accepted, plain = 0, {}
    for seed in range(50):
        changed, done = edited(whole, seed)
        try:
            got = planet(changed)
        except hci.InputError:
            continue
        accepted += 1
        # The same frames and channels, picked from the arrays before the package has seen them.
        frames = changed["number"].values
        if frames.size == 1:  # ASDI can reduce one frame's channels, but files of one frame are refused
            continue
        picked = {key: data[key][frames] for key in ("angles", "frame_flux") if key in data}
        picked |= {"cube": data["cube"][..., frames, :, :]}
        picked |= {"channels": np.unique(changed["channel"])} if kind == "spectral" else {}
        key = repr((frames, picked.get("channels")))
        expected = plain[key] = plain[key] if key in plain else planet(hci.observation(**data | picked))
        # A cut that keeps the star in place leaves a smaller field or PSF, whose components differ a little.
        cut = any(changed.sizes[dim] != whole.sizes[dim] for dim in ("x", "psf_x"))
        assert got == pytest.approx(expected, abs=0.3 if cut else 2e-3), (seed, done)
    assert 10 < accepted < 45


@pytest.mark.parametrize("cut", [slice(8, None), slice(1, None), slice(None, -2), slice(None, None, -1)])
def test_residuals_that_are_cut_off_centre_are_refused(residuals, cut):
    for dataset in (residuals, residuals.reset_coords(drop=True))[: 1 if cut.step else 2]:
        with pytest.raises(hci.InputError, match="star's position is lost"):
            hci.contrast_grid(dataset.isel(x=cut, y=cut))


def test_an_even_cut_keeps_the_planets_that_still_fit(residuals):
    whole, cut = (
        hci.contrast_grid(part, signal="fixed")["planet_significance"]
        for part in (residuals, residuals.isel(x=slice(9, -9), y=slice(9, -9)))
    )
    np.testing.assert_allclose(cut.sel(separation=[2, 3]), whole.sel(separation=[2, 3]), atol=1e-6, equal_nan=False)
    assert cut.sel(separation=4).isnull().all()


def test_an_observation_that_loses_its_first_row_and_column_is_refused():
    with pytest.raises(hci.InputError, match="star's position is lost"):
        hci.reduce(hci.observation(**small()).isel(x=slice(1, None), y=slice(1, None)))


def test_plots_take_transposed_and_selected_results(finished):
    def drawn(layout, name):
        return layout.select_one({"name": name}).data

    results = xr.load_dataset(finished / "results.nc")
    transposed = results.transpose().isel(separation=slice(None, None, -1)).sel(sigma=5)
    for plot, name, column in ((hci.plots.limits, "limit-laplace", "y"), (hci.plots.throughput, "throughput", "k1")):
        np.testing.assert_array_equal(drawn(plot(transposed), name)[column], drawn(plot(results), name)[column])
    with pytest.warns(hci.DataWarning, match="have been cut"):
        hci.plots.residual(results.isel(x=slice(8, None), y=slice(8, None)))


MASK = np.arange(24) % 3 > 0


@pytest.mark.parametrize("form", [np.asarray, np.ndarray.tolist, list, xr.DataArray])
def test_a_boolean_mask_picks_frames(form):
    data = small()
    picked = data | {"cube": data["cube"][MASK], "angles": data["angles"][MASK]}
    xr.testing.assert_equal(
        *(hci.observation(**d)[["cube", "angles"]] for d in (data | {"frames": form(MASK)}, picked))
    )


def test_a_mask_picks_channels_and_is_resolved_to_indices(tmp_path):
    data = small(6, 41, wavelengths=(1.0, 1.1, 1.2, 1.3))
    tables = {"injection": GRID, "reduction": {"components": [2, 5]}}
    masked = hci.run({"data": data | {"channels": np.array([False, True, False, True])}, **tables}, tmp_path / "out")
    assert_same(masked, numbers(data | {"channels": [1, 3]}))
    assert_same(masked, hci.run(tmp_path / "out" / "run.toml", tmp_path / "out"), atol=0)
    with pytest.raises(hci.InputError, match=r"mask of 3 values, but .* has 4 channels"):
        hci.observation(**data, channels=np.ones(3, bool))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"frames": MASK[1:]}, "mask of 23 values"),
        ({"frames": MASK & False}, "false everywhere"),
        ({"frames": MASK.astype(int)}, "may be a mask"),
        ({"frames": [0, 5, np.True_]}, "must be a number"),
        ({"bin": np.True_}, "must be a number"),
    ],
)
def test_suspect_masks_are_refused(keys, words):
    with pytest.raises(hci.InputError, match=words):
        hci.observation(**small(), **keys)


def test_labelled_and_masked_arrays_keep_their_meaning():
    data = small()
    transposed = xr.DataArray(data["cube"], dims=("time", "y", "x")).transpose("x", "time", "y")
    np.testing.assert_array_equal(hci.observation(**data | {"cube": transposed})["cube"], data["cube"])
    hole = np.zeros((41, 41), bool)
    hole[5:10, 5:10] = True
    frames = [np.ma.array(frame, mask=hole) for frame in data["cube"]]
    np.testing.assert_array_equal(hci.observation(**data | {"cube": frames})["good"], ~hole)
