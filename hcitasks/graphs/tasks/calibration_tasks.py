"""These tasks measure the noise, by counting false alarms in images that hold no planet.

A null image is a residual that was derotated by wrong angles, which keeps the noise and smears any source. A null test
is the run's test for a source, made in such an image. `Statistics` holds the run's `Measurement` and its noise models.
"""

import numpy as np

from ...imaging.blas import one_thread
from ...statistics import null_tests
from ...statistics.analysis import Statistics
from ...statistics.calibration import FEWEST_TESTS, REPORTED_LEVELS, Calibration
from ...statistics.noise import MEASURED, MODELS, noise_model
from ...statistics.noise.model import log_fpf
from ...types import Array

_BRIGHT_T = 8.0  # a judgement: the T from which a source is no speckle, and may show in a null image
#: A noise model is warned of if it has this many times the false alarms that it predicts, at `_WARNING_SIGMA` or above.
#: Many levels and numbers of components are looked at, so a smaller excess could be chance.
_WARNING_EXCESS = 1.5
_WARNING_SIGMA = 3


@one_thread()
def run_null_tests(statistics: Statistics, nulls: Array | None) -> null_tests.Tests:
    """Test the null images (n_components, null, y, x). This needs no candidates, so it runs beside the search."""
    return [] if nulls is None else null_tests.run_on_null_images(nulls, statistics.measurement)


@one_thread()
def calibrate(
    statistics: Statistics, residual: Array, nulls: Array | None, tests: null_tests.Tests, found: dict[str, Array]
) -> Calibration:
    """Count the null ``tests`` of each ring, keeping clear of the sources that the search has ``found``.

    ``residual`` (n_components, y, x) has no fake planets, and is counted where there are no ``nulls``.
    """
    if nulls is None:
        nulls = np.full((len(residual), 1, 1, 1), np.nan)
    separations = found["candidate_separation"]  # FWHM
    # Before the calibration, the row of the measured noise holds Gaussian significances (n_components, candidate).
    sigma = np.fmax.reduce(found["candidate_significance"][statistics.measured], axis=0)
    # A ring has a noise value for each FWHM, less two at the source.
    n = np.maximum(2 * np.pi * separations - 2, 3).astype(int)
    t = MODELS["gaussian"].required_t(sigma, n)
    is_bright = np.isnan(t) | (t >= _BRIGHT_T)
    sources = list(zip(separations * statistics.measurement.fwhm, is_bright, strict=True))
    return Calibration(null_tests.count(residual, nulls, sources, statistics.measurement, tests))


def counted(statistics: Statistics, calibration: Calibration, separations: Array, assumed: Array) -> dict[str, Array]:
    """Return the variables of the counted false alarms, and the candidates' calibrated significances.

    The candidates lie at ``separations`` in FWHM. ``assumed`` (noise, n_components, candidate) holds their
    significances, with Gaussian ones in the row of the measured noise.
    """
    sigma = statistics.calibrated(assumed, separations, calibration)
    highest_measured = np.fmax.reduce(sigma[statistics.measured])
    models = [None if noise == MEASURED else noise_model(noise) for noise in statistics.noise]
    fpf, fpf_low, fpf_high = np.stack([calibration.counted(model) for model in models], axis=1)
    return {
        "candidate_significance": sigma,
        "candidate_false_alarms": calibration.false_alarms(highest_measured, statistics.measurement),
        "counted_fpf": fpf,
        "counted_fpf_low": fpf_low,
        "counted_fpf_high": fpf_high,
        **{f"null_{name}": values for name, values in vars(calibration.tally).items()},
    }


def calibration_warnings(calibration: Calibration, components: Array, low: Array | None = None) -> list[str]:
    """Warn if there were too few null tests, or more false alarms than even Laplace noise would give.

    ``components`` are the numbers of components. ``low`` (n_components, level) is the low end of the interval that
    `Calibration.counted` gives for Laplace noise, if that is known already.
    """
    if not calibration.tails:
        n_tests = calibration.tally.tests.sum(axis=1).min()
        return [
            f"There is too little to count: {n_tests:.0f} independent null tests, and the measured noise needs "
            f"{FEWEST_TESTS}, so its results are NaN. Use a larger field, or quote the range between the Gaussian and "
            "Laplace limits."
        ]
    if low is None:
        _, low, _ = calibration.counted(MODELS["laplace"])
    predicted_fpf = np.exp(log_fpf(REPORTED_LEVELS))
    is_excess = (low > _WARNING_EXCESS * predicted_fpf) & (REPORTED_LEVELS >= _WARNING_SIGMA)
    is_underestimated = is_excess.any(axis=1)
    if not is_underestimated.any():
        return []
    opening = "Even"
    if components.any():  # an algorithm without components has only a 0
        listed = ", ".join(map(str, components[is_underestimated]))
        opening = f"With {listed} components, even"
    return [
        f"{opening} Laplace noise predicts fewer false alarms than were counted. "
        "Quote the measured limit, not the range between the Gaussian and Laplace limits."
    ]
