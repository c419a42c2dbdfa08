import numpy as np
import pytest

from hcitasks.planets.error_budget import ErrorBudget


@pytest.mark.parametrize("seed", range(4))
def test_the_offsets_have_the_covariance_of_a_simulation(seed):
    rng = np.random.default_rng(seed)
    separation, angle = rng.uniform(20, 200), rng.uniform(0, 360)
    along, across, centre = rng.uniform(0.05, 0.5, 3)  # px
    scale, north = rng.uniform(0, 0.005), rng.uniform(0, 0.3)
    budget = ErrorBudget(
        fwhm=4, pixel_scale=0.01, star_center_error=centre, relative_scale_error=scale, north_error=north
    )
    found = budget.measured(np.array(separation), np.array(angle), np.array(8), {"fit": np.array([along, across, 0])})

    noise = rng.normal(size=(6, 100_000))
    # North is the real axis, and east the imaginary one.
    point = (separation + along * noise[0] + 1j * across * noise[1]) * np.exp(1j * np.radians(angle))
    point += centre * (noise[2] + 1j * noise[3])
    point *= 10 * (1 + scale * noise[4]) * np.exp(1j * np.radians(north * noise[5]))
    assert (found["ra_offset"], found["dec_offset"]) == pytest.approx((point.imag.mean(), point.real.mean()), abs=0.2)
    assert found["ra_offset_error"] == pytest.approx(point.imag.std(), rel=0.01)
    assert found["dec_offset_error"] == pytest.approx(point.real.std(), rel=0.01)
    assert found["radec_correlation"] == pytest.approx(np.corrcoef(point.imag, point.real)[0, 1], abs=0.01)
