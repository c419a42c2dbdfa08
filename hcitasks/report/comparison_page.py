"""This module builds the page of several runs compared, and the sentences that say which run is deepest.

``combined`` is the Dataset that `hcitasks.compare` returns, which has the dimension "run".
"""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from ..statistics.noise import MEASURED
from . import common, curves, noise


def ranking(combined: xr.Dataset) -> list[tuple[int, str, float]]:
    """Return the rank, name and mean measured limit (mag) of the compared runs that have one, the deepest first."""
    if "rank" not in combined:
        return []
    ranks = combined["rank"].values.tolist()
    names = combined["run"].values.tolist()
    depths = combined["depth"].values.tolist()
    rows = zip(ranks, names, depths, strict=True)
    return sorted((int(rank), name, depth) for rank, name, depth in rows if np.isfinite(rank))


def _quoted_noise_and_sigma(combined: xr.Dataset) -> tuple[str, float] | None:
    """Return the first noise model and threshold at which the deepest run is known anywhere, or None.

    Measured noise is tried first, and the thresholds from the highest.
    """
    is_known = (combined["deepest"] != "").any("separation")
    measured_first = sorted(combined["noise"].values.tolist(), key=lambda name: name != MEASURED)
    for name in measured_first:
        for sigma in combined["sigma"].values[::-1]:
            if is_known.sel(noise=name, sigma=sigma):
                return name, sigma
    return None


def _lead_text(name: str, lead: float, error: float, is_clear: bool) -> str:
    """Say that the run ``name`` is deeper than the next by ``lead`` ± ``error`` mag. Either may be NaN."""
    if np.isnan(lead):
        return f"{name}, the only one that detects anything"
    if np.isnan(error):
        return f"{name}, by {lead:.2f} mag, with too few position angles to estimate the error"
    relation = "more than" if is_clear else "within"
    return f"{name}, by {lead:.2f} ± {error:.2f} mag, which is {relation} the scatter over position angles"


def deepest_runs(combined: xr.Dataset) -> tuple[str, list[tuple[float, str]]]:
    """Return a heading, and each separation in FWHM with a text on which of the compared runs is deepest there."""
    quoted = _quoted_noise_and_sigma(combined)
    if quoted is None:
        return "", []
    noise_name, sigma = quoted
    shown = combined.sel(noise=noise_name, sigma=sigma)
    columns = [shown[name].values.tolist() for name in ("separation", "deepest", "lead", "lead_error", "lead_is_clear")]
    rows = []
    for separation, name, lead, error, is_clear in zip(*columns, strict=True):
        if name:
            rows.append((separation, _lead_text(name, lead, error, is_clear)))
    return f"The deepest at {sigma:g} sigma, under {noise_name} noise", rows


def comparison_page(combined: xr.Dataset, runs: Mapping[str, xr.Dataset], warnings: Sequence[str]) -> str:
    """Return the page that draws several runs' limits together, with a Q-Q plot from the results of each run."""
    with common.bokeh_lock:
        plots = {"limits": curves.comparison(combined)}
        summaries = []
        for index, (name, results) in enumerate(runs.items()):
            plots[f"qq{index}"] = noise.qq(results)
            summaries.append((name, results.attrs["algorithm"], results.attrs["warnings"].splitlines()))
        deepest_heading, deepest_rows = deepest_runs(combined)
        return common.page(
            "comparison.html",
            plots,
            title="Runs compared",
            runs=summaries,
            warnings=warnings,
            ranking=ranking(combined),
            deepest_heading=deepest_heading,
            deepest_rows=deepest_rows,
        )
