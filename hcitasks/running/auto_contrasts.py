"""This module chooses the fake planets' contrasts so that they bracket every detection limit."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr

from ..graphs.residual_graph import Grid
from ..graphs.tasks.contrast_tasks import BRIGHTEST, FAINTEST, half_magnitudes
from ..reductions.band_scene import BandScene
from ..statistics.analysis import Statistics
from ..statistics.t_statistic import Measurement

_PROBE_STEP = 2  # mag between the contrasts of the first pass
_PROBE = tuple(map(float, range(2, 17, _PROBE_STEP)))  # mag of the first pass: coarse, but wide enough for most limits
_MARGIN = 1.0  # mag beyond the first pass's limits, which are rough; more would cost planets, and less another pass
_ASDI_SPARE = 2.0  # mag more at the bright end: there a further pass costs as much as a dozen magnitudes of this one
_SPECKLE_MARGIN = 1.0  # mag beyond the analytic limit, where only noise can lift a planet over the threshold


def first_guess(
    grid: Grid, statistics: Statistics, scene: BandScene, evaluate: Callable[[Grid, Statistics], xr.Dataset]
) -> tuple[float, ...]:
    """Choose the grid's contrasts from a first pass, with one planet every two magnitudes at each separation.

    That pass is judged with the default statistics, whatever the run's are, so that changing them leaves the contrasts
    as they were unless `widened` finds that they no longer do. ``evaluate`` gives the limits of a grid's planets.
    """
    standard = Statistics(Measurement(statistics.measurement.fwhm, sector=statistics.measurement.sector))
    contrasts = _PROBE
    while True:
        probe = evaluate(replace(grid, contrast=contrasts, position_angle=grid.position_angle[:1]), standard)
        # Among hundreds of positions one is on a speckle, and is detected however faint its planet is.
        on_speckle = probe["analytic_limit"] < contrasts[-1] - _SPECKLE_MARGIN
        needs_fainter = (probe["grid_status"] == "always_detected") & ~on_speckle
        faintest = contrasts[-1]
        if not needs_fainter.any() or faintest >= FAINTEST:
            break
        contrasts = (*contrasts, faintest + _PROBE_STEP, faintest + 2 * _PROBE_STEP)
    # The analytic limit averages over the whole ring, but only the grid knows if it can be reached.
    analytic = probe["analytic_limit"].values
    of_grid = probe["grid_limit"].values
    is_reached = np.isfinite(of_grid)
    is_deeper_than_analytic = of_grid > analytic
    limits = np.concatenate([analytic[is_reached], of_grid[is_reached & ~is_deeper_than_analytic]])
    limits = limits[np.isfinite(limits)]
    if not len(limits):  # nothing was detected, so the grid spans all that might be
        deepest = np.nanmax(analytic, initial=min(_PROBE))
        return half_magnitudes(BRIGHTEST, deepest + _MARGIN + 1)
    spare = _ASDI_SPARE if scene.stretch else 0
    deepest = np.nanmax(analytic, initial=limits.max())
    return half_magnitudes(limits.min() - _MARGIN / 2 - spare, deepest + _MARGIN)
