"""This task widens the fake planets' automatic contrasts wherever a detection limit lies beyond them."""

import math

import numpy as np

from ...statistics.analysis import Statistics
from ...statistics.calibration import Calibration
from ...statistics.limits import ALWAYS, NEVER, crossing
from ...statistics.noise.model import median_significance
from ...types import Array
from .limit_tasks import significance_of

BRIGHTEST, FAINTEST = 0.0, 30.0  # mag; the grid stops at the star's own flux, and far below any real limit
_EXTRAPOLATION = 1.5  # mag over which a rising significance is extrapolated towards the threshold


def half_magnitudes(bright: float, faint: float) -> tuple[float, ...]:
    """Return at least three contrasts, half a magnitude apart, that span a range in mag."""
    first = math.floor(2 * max(bright, BRIGHTEST))
    last = math.ceil(2 * min(faint, FAINTEST))
    last = max(last, first + 2)
    return tuple(halves / 2 for halves in range(first, last + 1))


def widened(
    contrasts: tuple[float, ...],
    separations: Array,
    statistics: Statistics,
    calibration: Calibration | None,
    tests: Array,
) -> tuple[float, ...]:
    """Return ``contrasts`` with a magnitude more on each side where a limit lies beyond them.

    ``tests`` are those of the planets at these contrasts and at ``separations`` in FWHM, as `measure` gives them.
    """
    sigma = np.array(statistics.sigma)[:, None, None]
    planets = significance_of(tests, separations, statistics, calibration)
    cells = median_significance(planets).swapaxes(2, 3)[:, None]  # (noise, 1, n_components, separation, contrast)
    _, status = crossing(cells, np.array(contrasts), sigma)
    with np.errstate(invalid="ignore"):
        brightest = cells[..., 0]
        next_fainter = cells[..., 1]
        slope = (brightest - next_fainter) / (contrasts[1] - contrasts[0])  # sigma per mag
        is_reachable = brightest + _EXTRAPOLATION * slope >= sigma
    brighter = 1 if (is_reachable & (status == NEVER)).any() else 0
    fainter = 1 if (status == ALWAYS).any() else 0
    return half_magnitudes(contrasts[0] - brighter, contrasts[-1] + fainter)
