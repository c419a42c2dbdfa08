"""This module builds the pages of one observation: that of its run, and that of a check of its data."""

from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr

from ..graphs.recorded_run import RecordedRun
from ..statistics.noise import MEASURED
from . import common, curves, grids, overview
from .sections import Section
from .table_rows import best_limit_rows


def _band_text(results: xr.Dataset) -> str:
    """Return the sentences that say which band and spectrum a spectral run's contrasts hold for, or else nothing."""
    if "wavelength" not in results:
        return ""
    wavelengths = results["wavelength"].values
    reduced = "together" if RecordedRun.of(results).spectral_mode == "asdi" else "one by one"
    is_flat = np.ptp(results["spectrum"].values) == 0
    spectrum = "the same spectrum as the star" if is_flat else "the spectrum shown under The data"
    return (
        f"Contrasts are those of the whole band: {len(wavelengths)} channel(s) from {wavelengths.min():.4g} to "
        f"{wavelengths.max():.4g} µm, reduced {reduced}. They hold for planets with {spectrum}."
    )


def _has_measured_noise(results: xr.Dataset) -> bool:
    """Say whether measured noise was asked for, and could be measured anywhere."""
    if MEASURED not in results["noise"]:
        return False
    return bool(results["significance"].sel(noise=MEASURED).notnull().any())


def run_page(results: xr.Dataset, residuals: xr.Dataset | None, sections: Iterable[Section]) -> str:
    """Return the page of one run. Given its ``residuals``, a click on the contrast grid shows a fake planet.

    The stages' ``sections`` should come from a generator, so that their plots are made here, under Bokeh's lock.
    """
    with common.bokeh_lock:
        sections = list(sections)
        plots = {
            "limits": curves.limits(results),
            "grid": grids.grid(results, residuals),
            "throughput": curves.throughput(results),
            **common.plots_in(sections),
        }
        if "mean_frame" in results:
            plots["overview"] = overview.overview(results)
        return common.page(
            "run.html",
            plots,
            title=results.attrs["name"],
            attrs=results.attrs,
            band_text=_band_text(results),
            sizes=dict(results.sizes),
            highest_sigma=float(results["sigma"][-1]),
            noises=results["noise"].values.tolist(),
            limit_rows=best_limit_rows(results),
            has_interval="measured_limit_bright" in results,
            has_measured_noise=_has_measured_noise(results),
            has_residuals=residuals is not None,
            sections=sections,
            warnings=results.attrs["warnings"].splitlines(),
            companions=RecordedRun.of(results).companions,
        )


def check_page(data: xr.Dataset, warnings: Sequence[str]) -> str:
    """Return the page that shows the data and their warnings before anything is reduced."""
    with common.bokeh_lock:
        return common.page("check.html", {"overview": overview.overview(data)}, title="The data", warnings=warnings)
