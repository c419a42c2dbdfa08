"""This module chooses the fake planets' contrasts so that they bracket every detection limit."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr

from ..graphs.residual_graph import Grid
from ..graphs.tasks.limit_tasks import significance_of
from ..reductions.band_scene import BandScene
from ..statistics.analysis import Statistics
from ..statistics.calibration import Calibration
from ..statistics.limits import ALWAYS, NEVER, crossing
from ..statistics.noise.model import median_significance
from ..statistics.t_statistic import Measurement
from ..types import Array

_PROBE = tuple(float(c) for c in range(2, 17, 2))  # mag of the first pass: coarse, but wide enough for most limits
_BRIGHTEST, _FAINTEST = 0.0, 30.0  # mag; the grid stops at the star's own flux, and far below any real limit
_MARGIN = 1.0  # mag beyond the first pass's limits, which are rough; more would cost planets, and less another pass
_ASDI_SPARE = 2.0  # mag more at the bright end: there a further pass costs as much as a dozen magnitudes of this one
_SPECKLE = 1.0  # mag beyond the analytic limit, where only noise can lift a planet over the threshold
_WORTH_FOLLOWING = 1.5  # mag over which a rising significance is followed towards the threshold
_INNER = 3.0  # FWHM; a judgement of how far out a planet may subtract itself so much that it is never detected
_AHEAD = 3.0  # mag brighter that those separations are tried, which is more than a grid usually grows by


def _halves(bright: float, faint: float) -> tuple[float, ...]:
    """Return at least three contrasts, half a magnitude apart, that span a range in mag."""
    first = math.floor(2 * max(bright, _BRIGHTEST))
    last = math.ceil(2 * min(faint, _FAINTEST))
    return tuple(n / 2 for n in range(first, max(last, first + 2) + 1))


def first_guess(
    grid: Grid, statistics: Statistics, scene: BandScene, evaluate: Callable[[Grid, Statistics], xr.Dataset]
) -> tuple[float, ...]:
    """Choose the grid's contrasts from a first pass, with one planet every two magnitudes at each separation.

    That pass is judged with the default statistics, whatever the run's are, so that changing them leaves the contrasts
    as they were unless `widened` finds that they no longer do.
    """
    standard = Statistics(Measurement(statistics.measurement.fwhm, sector=statistics.measurement.sector))
    contrasts = _PROBE
    while True:
        probe = evaluate(replace(grid, contrast=contrasts, position_angle=grid.position_angle[:1]), standard)
        # Among hundreds of places one is on a speckle, and is detected however faint its planet is.
        on_speckle = probe["analytic_limit"] < contrasts[-1] - _SPECKLE
        if not ((probe["grid_status"] == "always_detected") & ~on_speckle).any() or contrasts[-1] >= _FAINTEST:
            break
        contrasts = (*contrasts, contrasts[-1] + 2, contrasts[-1] + 4)
    # The analytic limit averages over the whole ring, but only the grid knows if it can be reached.
    analytic, found = probe["analytic_limit"].values, probe["grid_limit"].values
    limits = np.concatenate([analytic[np.isfinite(found)], found[np.isfinite(found) & ~(found > analytic)]])
    limits = limits[np.isfinite(limits)]
    if not len(limits):
        return _halves(_BRIGHTEST, np.nanmax(analytic, initial=_PROBE[0]) + _MARGIN + 1)
    brightest = limits.min() - _MARGIN / 2 - (_ASDI_SPARE if scene.stretch else 0)
    return _halves(brightest, np.nanmax(analytic, initial=limits.max()) + _MARGIN)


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
        rise = (cells[..., 0] - cells[..., 1]) / (contrasts[1] - contrasts[0])
        is_reachable = cells[..., 0] + _WORTH_FOLLOWING * rise >= sigma
    brighter = 1 if (is_reachable & (status == NEVER)).any() else 0
    fainter = 1 if (status == ALWAYS).any() else 0
    return _halves(contrasts[0] - brighter, contrasts[-1] + fainter)


def foreseen(grid: Grid, statistics: Statistics, measure: Callable[[Grid], Array]) -> tuple[float, ...]:
    """Return the contrasts that the grid is likely to be `widened` to, from a pass over its innermost separations.

    Those are the ones that ask for brighter planets. In a wide field they are cheap, while one more pass over all its
    rings costs as much as seven magnitudes of contrasts. ``measure`` gives the tests of a grid's planets.
    """
    inner = tuple(separation for separation in grid.separation if separation <= _INNER)
    if not inner:
        return grid.contrast
    tried = _halves(grid.contrast[0] - _AHEAD, grid.contrast[-1])
    tests = measure(replace(grid, separation=inner, contrast=tried))
    assumed = replace(statistics, noise=statistics.assumed)  # false alarms are not counted yet
    contrasts: tuple[float, ...] = ()
    wider = grid.contrast
    while wider != contrasts and set(wider) <= set(tried):
        contrasts = wider
        wider = widened(contrasts, np.array(inner), assumed, None, tests[:, np.searchsorted(tried, contrasts)])
    return wider
