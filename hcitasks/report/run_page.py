"""This module builds the pages of one run, of several runs compared, and of a check of the data."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import xarray as xr
from bokeh.models import LayoutDOM

from ..graphs.recorded_run import RecordedRun
from ..statistics.noise import MEASURED
from ..types import Array, Record
from . import common, curves, grids, images, noise, overview
from .sections import Section

#: Null images hold about one false alarm for each search, so fewer than this is extrapolated too far to be printed.
_LEAST_ALARMS = 0.01


def _span(ends: Array) -> str:
    """Return an interval as text, with a question mark for an end that is off the grid."""
    return "-" if np.isnan(ends).all() else " to ".join("?" if np.isnan(end) else f"{end:.2f}" for end in ends)


def best_limit_rows(results: xr.Dataset) -> list[Record]:
    """Return a table row for each separation, with each noise model's best limit at the highest threshold.

    A limit is text: its magnitude and component count, or the reason why there is none. ``interval`` lists the text
    of the measured limit's 90% interval, or nothing if the noise was not measured.
    """
    ends = [curves.measured_interval(results)[:, -1]] if "measured_limit_bright" in results else []
    status = curves.best_status(results)[:, -1]
    best = results.isel(sigma=-1)
    arcsec = common.arcsec_per_fwhm(results)
    return [
        {
            "fwhm": separation,
            "arcsec": arcsec and separation * arcsec,
            "limits": [
                f"{limit:.2f}" + f" ({count:.0f})" * bool(count)
                if case == "found"
                else curves.MISSING.get(case, ("", "undefined"))[1]
                for limit, count, case in zip(
                    best["best_limit"].values[:, s], best["best_n_components"].values[:, s], status[:, s], strict=True
                )
            ],
            "interval": [_span(pair[:, s]) for pair in ends],
        }
        for s, separation in enumerate(results["separation"].values.tolist())
    ]


def _masses(results: xr.Dataset) -> list[list[tuple[str, float, float, float]]]:
    """Return for each candidate and model the model's name, the mass, and the masses at the ends of the age's range."""
    if "candidate_mass" not in results:
        return [[]] * results.sizes["candidate"]
    masses = np.array([results[f"candidate_mass{ending}"].values for ending in ("", "_young", "_old")]).T
    return [[(name, *row) for name, row in zip(results["model"].values, own, strict=True)] for own in masses]


def candidate_rows(results: xr.Dataset) -> list[Record]:
    """Return a table row for each candidate: its place, false alarms, and best significance under each noise model."""
    arcsec = common.arcsec_per_fwhm(results)
    sigmas = np.fmax.reduce(results["candidate_significance"].values, axis=1).T
    alarms = results["candidate_false_alarms"].values if "candidate_false_alarms" in results else [None] * len(sigmas)
    radii, angles = results["candidate_separation"].values, results["candidate_position_angle"].values
    return [
        {
            "fwhm": radius,
            "arcsec": arcsec and radius * arcsec,
            "angle": angle,
            "false_alarms": expected if expected is None else max(expected, _LEAST_ALARMS),
            "masses": masses,
            "picture": images.cutout(results, i) if "residual" in results else "",
            "is_bound": expected is not None and expected < _LEAST_ALARMS,
            "sigmas": dict(zip(results["noise"].values.tolist(), row, strict=True)),
        }
        for i, (radius, angle, row, expected, masses) in enumerate(
            zip(radii, angles, sigmas, alarms, _masses(results), strict=True)
        )
    ]


def _band(results: xr.Dataset) -> str:
    """Return the sentences that say which band and spectrum a spectral run's contrasts hold for, or else nothing."""
    if "wavelength" not in results:
        return ""
    wavelengths, spectrum = results["wavelength"].values, results["spectrum"].values
    mode = RecordedRun.of(results).spectral_mode
    return (
        f"Contrasts are those of the whole band: {len(wavelengths)} channel(s) from {wavelengths.min():.4g} to "
        f"{wavelengths.max():.4g} µm, reduced {'together' if mode == 'asdi' else 'one by one'}. They hold for planets "
        f"with {'the spectrum shown under The data' if np.ptp(spectrum) else 'the same spectrum as the star'}."
    )


def run_page(results: xr.Dataset, residuals: xr.Dataset | None, sections: Iterable[Section]) -> str:
    """Return the page of one run, with its stages' ``sections``. Those are drawn here, under Bokeh's lock."""
    with common.building:
        sections = list(sections)
        plots = {
            "limits": curves.limits(results),
            "grid": grids.grid(results, residuals),
            "throughput": curves.throughput(results),
        }
        # The template finds a stage's plot by its id.
        plots |= {block.id: block for section in sections for block in section.blocks if isinstance(block, LayoutDOM)}
        if "mean_frame" in results:
            plots["overview"] = overview.overview(results)
        return common.page(
            "run.html",
            plots,
            title=results.attrs["name"],
            attrs=results.attrs,
            band=_band(results),
            sizes=dict(results.sizes),
            sigma=float(results["sigma"][-1]),
            noises=results["noise"].values.tolist(),
            rows=best_limit_rows(results),
            sections=sections,
            measured=MEASURED in results["noise"] and results["significance"].sel(noise=MEASURED).notnull().any(),
            warnings=results.attrs["warnings"].splitlines(),
            clickable=residuals is not None,
            companions=RecordedRun.of(results).companions,
        )


def ranking(runs: xr.Dataset) -> list[tuple[int, str, float]]:
    """Return the rank, name and mean measured limit (mag) of the compared runs that have one, the deepest first."""
    if "rank" not in runs:
        return []
    rows = zip(*(runs[name].values.tolist() for name in ("rank", "run", "depth")), strict=True)
    return sorted((int(rank), name, depth) for rank, name, depth in rows if np.isfinite(rank))


def leads(runs: xr.Dataset) -> tuple[str, list[tuple[float, str]]]:
    """Return a heading, and for each separation a sentence on which of the compared runs is deepest there.

    They are for the highest threshold, under the measured noise if two runs have that, and else the first that do.
    """
    known = (runs["deepest"] != "").any("separation")
    noises = sorted(runs["noise"].values.tolist(), key=lambda name: name != MEASURED)
    pairs = [(n, s) for n in noises for s in runs["sigma"].values[::-1] if known.sel(noise=n, sigma=s)]
    if not pairs:
        return "", []
    shown, rows = runs.sel(noise=pairs[0][0], sigma=pairs[0][1]), []
    columns = (shown[name].values.tolist() for name in ("separation", "deepest", "lead", "lead_error", "lead_is_clear"))
    for separation, name, lead, error, is_clear in zip(*columns, strict=True):
        verdict = f"{'more than' if is_clear else 'within'} the scatter over position angles"
        if name and np.isnan(lead):
            rows.append((separation, f"{name}, the only one that detects anything"))
        elif name and np.isnan(error):
            rows.append((separation, f"{name}, by {lead:.2f} mag, with too few position angles to judge that"))
        elif name:
            rows.append((separation, f"{name}, by {lead:.2f} ± {error:.2f} mag, which is {verdict}"))
    return f"The deepest at {pairs[0][1]:g} sigma, under {pairs[0][0]} noise", rows


def comparison_page(combined: xr.Dataset, runs: Mapping[str, xr.Dataset], warnings: Sequence[str]) -> str:
    """Return the page that draws several runs' limits together, with each run's Q-Q plots."""
    with common.building:
        plots = {"limits": curves.comparison(combined)} | {
            f"qq{i}": noise.qq(results) for i, results in enumerate(runs.values())
        }
        names = [
            (name, results.attrs["algorithm"], results.attrs["warnings"].splitlines()) for name, results in runs.items()
        ]
        return common.page(
            "comparison.html",
            plots,
            title="Runs compared",
            runs=names,
            warnings=warnings,
            ranking=ranking(combined),
            leads=leads(combined),
        )


def check_page(data: xr.Dataset, warnings: Sequence[str]) -> str:
    """Return the page that shows the data and their warnings before anything is reduced."""
    with common.building:
        return common.page("check.html", {"overview": overview.overview(data)}, title="The data", warnings=warnings)
