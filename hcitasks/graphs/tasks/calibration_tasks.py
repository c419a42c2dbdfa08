"""These tasks measure the noise, by counting false alarms in images that hold no planet."""

import numpy as np

from ...imaging.blas import one_thread
from ...statistics import null_tests
from ...statistics.analysis import Statistics
from ...statistics.calibration import FEWEST, SHOWN, Calibration
from ...statistics.noise import MEASURED, MODELS, noise_model
from ...statistics.noise.model import log_fpf
from ...types import Array

_BRIGHT = 8.0  # a judgement: the T from which a source is no speckle, and may show in a null image


@one_thread()
def try_nulls(statistics: Statistics, nulls: Array | None) -> null_tests.Tests:
    """Put the run's test all over the null images. It needs no candidates, so it runs beside the search."""
    return [] if nulls is None else null_tests.of_nulls(nulls, statistics.measurement)


@one_thread()
def calibrate(
    statistics: Statistics, residual: Array, nulls: Array | None, tests: null_tests.Tests, found: dict[str, Array]
) -> Calibration:
    """Count the null ``tests`` of each ring, keeping clear of the sources that `diagnostics.search` has ``found``."""
    nulls = np.full((len(residual), 1, 1, 1), np.nan) if nulls is None else nulls
    separations = found["candidate_separation"]
    sigma = np.fmax.reduce(found["candidate_significance"][statistics.measured], axis=0)
    # Back from sigma to T, with a noise value for each FWHM of the ring, less two at the source.
    t = MODELS["gaussian"].required_t(sigma, np.maximum(2 * np.pi * separations - 2, 3).astype(int))
    sources = list(zip(separations * statistics.measurement.fwhm, ~(t < _BRIGHT), strict=True))
    return Calibration(null_tests.count(residual, nulls, sources, statistics.measurement, tests))


def counted(statistics: Statistics, calibration: Calibration, separations: Array, assumed: Array) -> dict[str, Array]:
    """Return the counts of false alarms, and what they make of the candidates' ``assumed`` significances."""
    sigma = statistics.calibrated(assumed, separations, calibration)
    models = [None if noise == MEASURED else noise_model(noise) for noise in statistics.noise]
    shares = np.stack([calibration.counted(model) for model in models], axis=1)
    return {
        "candidate_significance": sigma,
        "candidate_false_alarms": calibration.false_alarms(
            np.fmax.reduce(sigma[statistics.measured]), statistics.measurement
        ),
        **dict(zip(("counted_fpf", "counted_fpf_low", "counted_fpf_high"), shares, strict=True)),
        **{f"null_{name}": values for name, values in vars(calibration.tally).items()},
    }


def calibration_warnings(calibration: Calibration, counts: Array, low: Array | None = None) -> list[str]:
    """Warn if there were too few null tests, or more false alarms than even Laplace noise would give.

    ``low`` is the low end of what `Calibration.counted` gives for Laplace noise, if that is known already.
    """
    if not calibration.tails:
        return [
            f"There is too little to count: {calibration.tally.tests.sum(axis=1).min():.0f} independent null tests, "
            f"and the measured noise needs {FEWEST}, so its results are NaN. Use a larger field, or quote the band."
        ]
    low = calibration.counted(MODELS["laplace"])[1] if low is None else low
    # Many levels and counts are looked at, so a bare excess is not enough.
    bold = ((low > 1.5 * np.exp(log_fpf(SHOWN))) & (SHOWN >= 3)).any(axis=1)
    which = f"With {', '.join(map(str, counts[bold]))} components, even" if counts.any() else "Even"
    text = (
        f"{which} Laplace noise promises fewer false alarms than were counted. Quote the measured limit, not the band."
    )
    return [text] * bool(bold.any())
