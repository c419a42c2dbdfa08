"""This module makes the rows of the tables of best limits and of candidates."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from ..types import Array, Record
from .best_limits import NO_LIMIT_TEXTS, best_status, measured_interval
from .images import cutout
from .plot_parts import arcsec_per_fwhm

#: Null images hold about one false alarm for each search, so fewer than this is extrapolated too far to be printed.
_LEAST_FALSE_ALARMS = 0.01
#: Why a source has no mass, by its status.
NO_MASS = {
    "above_table": "brighter than the model's heaviest planet",
    "below_table": "fainter than the model's lightest planet",
    "no_limit": "its contrast is not known",
}


class LimitRow(NamedTuple):
    """A LimitRow holds the best limits at one separation."""

    fwhm: float  # the separation in FWHM
    arcsec: float | None  # the same in arcsec, if the pixel scale is known
    cells: list[str]  # each noise model's limit, and then the measured limit's 90% interval if there is one


def _in_arcsec(results: xr.Dataset, separation: float) -> float | None:
    """Convert a separation from FWHM to arcsec, or return None if the pixel scale is unknown."""
    scale = arcsec_per_fwhm(results)
    return None if scale is None else separation * scale


def _limit_text(limit: float, n_components: float, status: str) -> str:
    """Return a limit in mag with its number of components, or the reason why there is no limit."""
    if status != "found":
        return NO_LIMIT_TEXTS.get(status, "undefined")
    if not n_components:  # the algorithm has none
        return f"{limit:.2f}"
    return f"{limit:.2f} ({n_components:.0f})"


def _interval_text(ends: Array) -> str:
    """Return the two ends of an interval as text, with a question mark for an end that is off the grid."""
    if np.isnan(ends).all():
        return "-"
    return " to ".join("?" if np.isnan(end) else f"{end:.2f}" for end in ends)


def best_limit_rows(results: xr.Dataset) -> list[LimitRow]:
    """Return a row for each separation, with each noise model's best limit at the highest threshold."""
    highest = -1  # the index of the highest threshold
    limits = results["best_limit"].values[:, highest]  # (noise, separation), as are the next two
    components = results["best_n_components"].values[:, highest]
    status = best_status(results)[:, highest]
    interval = measured_interval(results)[:, highest]  # (end, separation); empty if the noise was not measured
    rows = []
    for index, separation in enumerate(results["separation"].values.tolist()):
        cells = list(map(_limit_text, limits[:, index], components[:, index], status[:, index]))
        if len(interval):
            cells.append(_interval_text(interval[:, index]))
        rows.append(LimitRow(separation, _in_arcsec(results, separation), cells))
    return rows


def _candidate_masses(results: xr.Dataset, index: int) -> list[tuple[str, float, float, float, str]]:
    """Return each evolutionary model's name, with one candidate's mass, its range, and any reason why it has none."""
    if "candidate_mass" not in results:
        return []
    names = ("candidate_mass", "candidate_mass_young", "candidate_mass_old")
    nominal, young, old = (results[name].values[:, index] for name in names)
    reasons = [""] * len(nominal)
    if "candidate_mass_status" in results:
        reasons = [NO_MASS.get(status, "") for status in results["candidate_mass_status"].values[:, index]]
    return list(zip(results["model"].values, nominal, young, old, reasons, strict=True))


def _candidate_value(results: xr.Dataset, name: str, index: int, default: float) -> float:
    """Return a candidate's value of a variable that stored results may lack."""
    return results[name].values[index] if name in results else default


def _candidate_row(results: xr.Dataset, index: int) -> Record:
    """Return what candidates.html shows of the candidate with this index."""
    separation = results["candidate_separation"].values[index]
    significance = results["candidate_significance"].values[:, :, index]  # (noise, n_components)
    best_significance = np.fmax.reduce(significance, axis=1)
    false_alarms = None
    is_upper_limit = False
    if "candidate_false_alarms" in results:
        expected = results["candidate_false_alarms"].values[index]
        false_alarms = max(expected, _LEAST_FALSE_ALARMS)
        is_upper_limit = expected < _LEAST_FALSE_ALARMS
    return {
        "fwhm": separation,
        "arcsec": _in_arcsec(results, separation),
        "angle": results["candidate_position_angle"].values[index],
        "contrast": _candidate_value(results, "candidate_contrast", index, np.nan),
        "contrast_error": _candidate_value(results, "candidate_contrast_error", index, np.nan),
        "is_removed": _candidate_value(results, "candidate_removed", index, False),
        "is_paired": _candidate_value(results, "candidate_paired", index, False),
        "sigmas": dict(zip(results["noise"].values.tolist(), best_significance, strict=True)),
        "false_alarms": false_alarms,
        "is_upper_limit": is_upper_limit,
        "masses": _candidate_masses(results, index),
        "picture": cutout(results, index) if "residual" in results else "",
    }


def candidate_rows(results: xr.Dataset) -> list[Record]:
    """Return a row for each candidate: its position, false alarms, masses, and significance under each noise model."""
    return [_candidate_row(results, index) for index in range(results.sizes["candidate"])]
