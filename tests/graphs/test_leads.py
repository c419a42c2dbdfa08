"""Which run is deepest, on made-up planets whose limits are known."""

import numpy as np
import pytest
import xarray as xr

from hcitasks.graphs.variables import dataset
from hcitasks.statistics.analysis import Statistics
from hcitasks.statistics.contrast_grid import grid_limits
from hcitasks.statistics.t_statistic import Measurement
from hcitasks.surveys.leads import leads

CONTRASTS = np.arange(4, 14.0)


def run_with(limits, first_angle=0):
    """Results whose planets (separation, angle) reach 5 sigma at these contrasts."""
    limits = np.asarray(limits, float)
    planets = 5 + limits - CONTRASTS[:, None, None]
    values = grid_limits(
        planets[None, None], CONTRASTS, np.array([0]), Statistics(Measurement(4), ("gaussian",), (5.0,))
    )
    coords = {"noise": ["gaussian"], "sigma": [5.0], "n_components": [0], "contrast": CONTRASTS, "share": [0.5, 0.95]}
    coords |= {"separation": np.arange(len(limits)) + 1.0, "position_angle": first_angle + np.arange(limits.shape[1])}
    return dataset(values, coords, {})


def between(a, b):
    return leads({"a": a, "b": b}, xr.Dataset(coords=a.coords)).squeeze(["noise", "sigma"])


@pytest.mark.parametrize("paired", [True, False])
def test_equal_runs_are_seldom_told_apart_and_a_real_lead_is(paired):
    rng = np.random.default_rng(0)
    shared, one, other = rng.normal(0, 0.3, (3, 100, 6))
    a = run_with(9 + shared + one)
    assert between(a, run_with(9 + shared + other, not paired))["lead_is_clear"].mean() < 0.1
    found = between(a, run_with(7.8 + shared + other, not paired))
    assert (found["deepest"] == "a").all()
    assert found["lead_is_clear"].mean() > 0.85
    assert found["lead"].mean() == pytest.approx(1.2, abs=0.07)


def test_limits_off_the_grid():
    found = between(run_with([[9, 9], [9, 9], [1, 1]]), run_with([[1, 1], [20, 20], [1, 1]]))
    assert found["deepest"].values.tolist() == ["a", "", ""]
    assert found["lead"].isnull().all()
    assert not between(run_with([[9]]), run_with([[6]]))["lead_is_clear"].item()
