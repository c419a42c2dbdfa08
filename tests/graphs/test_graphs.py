import collections
import tracemalloc

import cloudpickle
import dask
import numpy as np
import pytest
from dask.callbacks import Callback
from dask.utils import key_split
from hypothesis import given
from hypothesis import strategies as st
from support import GRID, assert_same, numbers, small, write_run

import hcitasks as hci
from hcitasks.graphs import run_cost
from hcitasks.graphs.observation_graph import scene_of
from hcitasks.reductions import prepare
from hcitasks.reductions.scene import Reduction

ONES = dict.fromkeys(run_cost.DIMS, 1)


def refuse(*args, **kwargs):
    raise AssertionError("building a graph computed something")


def test_one_reduce_task_per_residual_and_nothing_computed(tmp_path):
    with dask.config.set(scheduler=refuse):
        residuals = hci.reduce(hci.open_observation(write_run(tmp_path)), **GRID, components=[2, 5], chunks=ONES)
        grid, curve = hci.contrast_grid(residuals), hci.contrast_curve(residuals)
    assert all(dask.is_dask_collection(v) for v in (*grid.values(), *curve.values(), residuals["residual"]))
    names = collections.Counter(map(key_split, grid["grid_limit"].data.dask))
    assert (names["load"], names["decompose"], names["reduce"], names["measure"]) == (1, 1, 24, 24)


def test_one_planet_can_be_computed_alone():
    residuals, ran = hci.reduce(hci.observation(**small()), **GRID, components=[2, 5], chunks=ONES), []
    with Callback(pretask=lambda key, *_: ran.append(key_split(key))):
        residuals["planet_residual"][1, 2, 0, 1].data.compute(optimize_graph=True)
    assert sum("reduce" in name for name in ran) == 1


def test_the_cube_is_not_in_the_graph(tmp_path):
    data = small(400)
    residuals = hci.reduce(hci.open_observation(write_run(tmp_path, data)), **GRID)
    assert len(cloudpickle.dumps(dict(residuals["planet_residual"].data.dask))) < data["cube"].nbytes / 20


@pytest.fixture(scope="module")
def baseline():
    return numbers(small(150))


@pytest.mark.parametrize("chunks", [ONES, {"separation": 2, "position_angle": 2}, {"contrast": 2, "n_components": 1}])
def test_chunking_changes_nothing(baseline, chunks):
    assert_same(numbers(small(150), chunks=chunks), baseline)


def test_the_order_of_frames_changes_nothing(baseline):
    data, order = small(150), np.random.default_rng(0).permutation(150)
    assert_same(numbers({**data, "cube": data["cube"][order], "angles": data["angles"][order]}), baseline)


@pytest.mark.parametrize("unit", [1e-17, 1e12])
def test_the_flux_unit_changes_nothing(baseline, unit):
    data = small(150)
    assert_same(numbers({**data, "cube": data["cube"].astype(float) * unit, "psf": data["psf"] * unit}), baseline)


def test_whole_turns_sign_and_offset_change_nothing(baseline):
    data = small(150)
    assert_same(numbers({**data, "angles": data["angles"] + 360 * (np.arange(150) % 3 - 1)}), baseline)
    assert_same(
        numbers({**data, "angles": (170 - data["angles"] + 180) % 360 - 180, "angle_sign": -1, "angle_offset": 170}),
        baseline,
    )


def test_selections_of_residuals_can_be_measured(baseline):
    one = hci.contrast_grid(
        baseline[["planet_residual", "residual", "psf"]].sel(n_components=5, contrast=[10, 4, 7], separation=3)
    )
    np.testing.assert_allclose(
        one["significance"], baseline["significance"].sel(n_components=[5], separation=[3]), atol=1e-5
    )


def test_transposed_residuals_are_put_right_and_cut_ones_refused(baseline):
    transposed = baseline[["planet_residual", "residual", "psf"]].transpose()
    np.testing.assert_allclose(hci.contrast_curve(transposed)["analytic_limit"], baseline["analytic_limit"])
    with pytest.raises(hci.InputError, match="field_radius"):
        hci.reduce(hci.observation(**small()).isel(x=slice(2, -2), y=slice(2, -2)))


def test_planets_lost_in_rounding_do_not_spoil_the_analytic_curve():
    observation = hci.observation(**small())
    faint, plain = (
        hci.reduce(observation, separations=3, contrasts=c, components=3) for c in ([11, 12, 25, 30], [11, 12])
    )
    assert hci.contrast_grid(faint)["throughput"].isnull().values.ravel().tolist() == [False, False, True, True]
    np.testing.assert_allclose(
        hci.contrast_curve(faint)["analytic_limit"], hci.contrast_curve(plain)["analytic_limit"], equal_nan=False
    )


def test_half_the_transmission_makes_limits_three_quarters_of_a_magnitude_shallower():
    settings = {"separations": [3, 4], "contrasts": {"start": 3, "stop": 12, "step": 0.5}, "position_angles": 3}
    half = {"separation_px": [5, 6], "transmission": [0.5, 0.5]}  # held beyond the table's ends
    clear, dimmed = (numbers({**small(60), "transmission": table}, **settings).sel(sigma=3) for table in (None, half))
    for name in ("grid_limit", "analytic_limit"):
        np.testing.assert_allclose(clear[name] - dimmed[name], 0.75, atol=0.1, equal_nan=False)


def test_throughput_is_near_one_when_nothing_is_subtracted():
    """A planet-free residual that is not subtracted, or a wrong stellar flux, would show here."""
    data = {**small(), "reference": np.random.default_rng(0).normal(size=(2, 41, 41))}
    result = numbers(data, algorithm="rdi", components=1, statistics={"photometry": "aperture"})
    np.testing.assert_allclose(result["throughput"], 1, atol=0.01)


def test_an_unsettled_throughput_is_warned_of():
    residuals = hci.reduce(hci.observation(**small()), separations=2, contrasts=[2, 4], position_angles=1)
    with pytest.warns(hci.DataWarning, match="throughput differs by more than 5%"):
        hci.contrast_curve(residuals).compute()


@pytest.mark.slow
def test_planets_at_the_limits_are_found_at_the_promised_rates():
    observation, settings = hci.observation(**small(80, 61)), {"separations": 5, "components": 8}
    statistics = {"noise": "gaussian", "sigma": 3}
    grid = numbers(
        observation,
        **settings,
        contrasts={"start": 6, "stop": 13, "step": 0.5},
        position_angles=60,
        statistics=statistics,
    )
    angles = np.random.default_rng(0).uniform(0, 360, 80)
    for name in ("grid_share_limit", "analytic_share_limit"):
        fresh = numbers(
            observation, **settings, contrasts=grid[name].values.ravel(), position_angles=angles, statistics=statistics
        )
        at_95, at_50 = fresh["completeness"].values.ravel()
        assert at_95 >= 0.85
        assert at_50 == pytest.approx(0.5, abs=0.15)
    assert (grid["grid_share_limit_bright"][..., 0, :] < grid["grid_limit"]).all()
    assert (grid["grid_limit"] < grid["grid_share_limit_faint"][..., 0, :]).all()


@given(
    st.integers(1, 6),
    st.integers(1, 30),
    st.integers(1, 20),
    st.integers(1, 8),
    st.integers(1, 500),
    st.sampled_from([41, 75, 1000]),
)
def test_default_chunks_feed_every_worker_and_fit_its_memory(n_images, contrasts, separations, angles, workers, side):
    sizes = dict(zip(run_cost.DIMS, (n_images, contrasts, separations, angles), strict=True))
    chunks = run_cost.default_chunks(sizes, run_cost.estimate_cost(594, side, n_images, Reduction()), workers, 2e9)
    assert np.prod([-(-sizes[dim] // chunks[dim]) for dim in sizes]) >= min(workers, np.prod(list(sizes.values())))
    assert 4 * side**2 * np.prod(list(chunks.values())) < 2e9 / 16


@pytest.mark.parametrize(("frames", "side", "library"), [(900, 21, 8), (150, 21, 90)])
def test_the_memory_of_annular_pca_is_estimated_within_a_factor_of_two(frames, side, library):
    observation = hci.observation(**small(frames, side, fwhm=2.5))
    reduction = Reduction("annular", options={"annulus_width": 2.5, "rotation_threshold": 1, "library_size": library})
    cube = observation["cube"].values
    components = [2, 4, 6]
    tracemalloc.start()
    try:
        prepare(scene_of(observation, reduction), cube, components, None).reduce(6, 0, [1e-6], components)
        used = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    estimated = (
        run_cost.estimate_cost(frames, side, 3, reduction).memory - run_cost.estimate_cost(2, 7, 3, reduction).memory
    )
    assert 0.7 < estimated / used < 2
