"""These tasks measure the fake planets in their residuals, and turn that into throughputs and detection limits.

Contrasts and limits are in magnitudes, and contrasts ascend from bright to faint. Separations are in FWHM unless px are
named, and a flux is the sum in one aperture. A "count" axis runs over the component counts, "noise" over the noise
models and "sigma" over the thresholds. graphs/variables.py gives the dimensions and meaning of each named result.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...imaging.blas import one_thread
from ...imaging.geometry import locate
from ...imaging.injection import flux_ratio
from ...imaging.patches import Patch
from ...statistics import limits
from ...statistics.calibration import Calibration
from ...statistics.noise import MEASURED, MODELS, noise_model
from ...statistics.noise.model import log_fpf, median_significance
from ...statistics.photometry import flux_at
from ...statistics.t_statistic import Measurement, ring, source_test
from ...types import Array, Noise, Point

_FOLDS = 6  # groups of position angles for the held-out limit; with the default six, each is left out by itself
_RESOLVED = 1e-3  # of the typical speckle: the faintest planet whose throughput stands clear of float32 rounding


@dataclass(frozen=True)
class Statistics:
    """Statistics says how sources are measured, and for which noise models, thresholds and completeness."""

    measurement: Measurement
    noise: tuple[Noise, ...] = ("gaussian", "laplace")
    sigma: tuple[float, ...] = (3.0, 5.0)
    shares: tuple[float, ...] = (0.5, 0.95)

    @property
    def names(self) -> list[str]:
        return [MEASURED if noise == MEASURED else noise_model(noise).name for noise in self.noise]

    @property
    def assumed(self) -> tuple[Noise, ...]:
        """Return the noise models with Gaussian in place of the measured one, which `calibrated` then corrects."""
        return tuple("gaussian" if noise == MEASURED else noise for noise in self.noise)

    @property
    def measured(self) -> int | None:
        """Return the index of the measured noise among the noise models, or None if it is not asked for."""
        return self.noise.index(MEASURED) if MEASURED in self.noise else None

    def calibrated(self, sigma: Array, separations: Iterable[float], calibration: Calibration | None) -> Array:
        """Return significances under `assumed`, with the row of the measured noise corrected by the calibration.

        ``sigma`` is (noise, count, ..., place), and ``separations`` has each place's, in FWHM.
        """
        if self.measured is not None:
            assert calibration is not None
            sigma = sigma.copy()
            for i, separation in enumerate(separations):
                sigma[self.measured, ..., i] = calibration.significance(sigma[self.measured, ..., i], separation)
        return sigma


@dataclass(frozen=True)
class Earlier:
    """Earlier holds what an earlier pass measured at other contrasts, to be merged into the grid."""

    contrasts: Array
    planet_significance: Array  # (noise, count, contrast, separation, angle), already calibrated
    throughput: Array  # (count, contrast, separation)


def placement_significance(t: Array, n: Array, noise: Sequence[Noise]) -> Array:
    """Return the significance of each T with ``n`` noise values, for each noise model along a new first axis.

    ``t`` and ``n`` are usually (image, placement), where a placement is one turn of the ring of noise apertures.
    """
    return np.array([noise_model(model).significance(t, n) for model in noise])


@one_thread()
def measure(
    statistics: Statistics, shape: tuple[int, int], places: Sequence[Sequence[Point]], block: Array | list[Patch]
) -> Array:
    """Measure the flux and significance of each fake planet in a block of residuals.

    ``shape`` is the block's (counts, contrasts), and ``places`` holds (px, degrees) by separation and angle. ``block``
    is (count, contrast, separation, angle, y, x), or for each place in turn a Patch of its counts x contrasts images.

    The result is (count, contrast, separation, angle, value). The first value is the flux at the planet's place,
    speckles included. The rest are the significances under `Statistics.assumed`, each the median over placements.
    """
    measurement = statistics.measurement
    out = np.empty((*shape, len(places), len(places[0]), 1 + len(statistics.noise)))
    for number, (i, j) in enumerate(np.ndindex(*out.shape[2:4])):
        images = block[number] if isinstance(block, list) else block[:, :, i, j].reshape(-1, *block.shape[-2:])
        test = source_test(images, *places[i][j], measurement)
        flux = flux_at(images, locate(images.shape[-1], *places[i][j]), measurement.radius)
        sigma = median_significance(placement_significance(test.t, test.n, statistics.assumed))
        out[:, :, i, j] = np.vstack([flux, sigma]).T.reshape(*shape, -1)
    return out


def _held_out(planets: Array, contrasts: Array, sigma: Array) -> Array:
    """Return the best limit, cross-validated: each position angle's count is chosen on the other angles.

    Choosing the count on the very planets that judge it would flatter the limit. ``planets`` holds the significances
    (noise, count, contrast, separation, angle), and the result is (noise, sigma, separation).
    """
    judged = np.empty((len(planets), len(sigma), *planets.shape[2:]))
    folds = np.arange(planets.shape[-1]) % _FOLDS
    for fold in np.unique(folds) if len(folds) > 1 else ():
        others = median_significance(planets[..., folds != fold]).swapaxes(2, 3)[:, None]
        limit, status = limits.crossing(others, contrasts, sigma[:, None, None])
        count = np.where(status == limits.ALWAYS, np.inf, np.nan_to_num(limit, nan=-np.inf)).argmax(axis=2)
        chosen = np.take_along_axis(planets[:, None, ..., folds == fold], count[:, :, None, None, :, None], axis=2)
        judged[..., folds == fold] = chosen[:, :, 0]
    if len(folds) == 1:
        judged[:] = planets[:, None, 0] if planets.shape[1] == 1 else np.nan
    return limits.crossing(median_significance(judged).swapaxes(2, 3), contrasts, sigma[:, None])[0]


def measured_interval(
    cells: Array, contrasts: Array, separations: Array, statistics: Statistics, calibration: Calibration
) -> dict[str, Array]:
    """Return the bright and faint ends of the measured limit, from the uncertainty of its threshold.

    ``cells`` are the significances (count, contrast, separation) under the measured noise. Each end of the 90% interval
    is (sigma, count, separation).
    """
    ends = np.stack([calibration.interval(np.array(statistics.sigma), s) for s in separations], axis=-1)
    faint, bright = limits.crossing(cells.swapaxes(1, 2), contrasts, ends.transpose(2, 1, 0, 3))[0]
    return {"measured_limit_bright": bright, "measured_limit_faint": faint}


def grid_limits(planets: Array, contrasts: Array, counts: Array, statistics: Statistics) -> dict[str, Array]:
    """Return the contrast grid and the limits that follow from it (Section 6.2 of Bonse et al. 2023).

    ``planets`` holds the significances (noise, count, contrast, separation, angle). A share limit is the contrast at
    which that share of the planets is found, and its bright and faint ends are those of its 95% interval.
    """
    sigma = np.array(statistics.sigma)
    cells = median_significance(planets)
    limit, status = limits.crossing(cells.swapaxes(2, 3)[:, None], contrasts, sigma[:, None, None])
    best, best_count = limits.best_limit(limit.swapaxes(2, 3), status.swapaxes(2, 3), counts)
    defined = np.sum(~np.isnan(planets), axis=-1)[:, None]
    found = np.sum(planets[:, None] >= sigma[:, None, None, None, None], axis=-1)
    each = limits.crossing(np.moveaxis(planets, 2, -1)[:, None], contrasts, sigma[:, None, None, None])
    shares = np.stack([limits.share_limits(*each, share) for share in statistics.shares], axis=-2)
    return {
        "significance": cells,
        "fpf": np.exp(log_fpf(cells)),
        "planet_significance": planets,
        "completeness": found / np.where(defined > 0, defined, np.nan),
        "grid_limit": limit,
        "grid_status": limits.STATUSES[status],
        "best_limit": best,
        "best_n_components": best_count,
        "held_out_limit": _held_out(planets, contrasts, sigma),
        "grid_share_limit": shares[0],
        "grid_share_limit_bright": shares[1],
        "grid_share_limit_faint": shares[2],
    }


def _faintest(throughput: Array) -> Array:
    """Return the throughput at the faintest contrast where it is measurable, and at the next brighter one.

    It takes (count, contrast, separation), and gives (2, count, separation).
    """
    last = np.where(np.isnan(throughput), 0, np.arange(throughput.shape[1])[:, None]).max(axis=1, keepdims=True)
    return np.array([np.take_along_axis(throughput, index, axis=1)[:, 0] for index in (last, np.maximum(last - 1, 0))])


def analytic_limits(
    rings: list[Array], separations: Array, gain: Array, statistics: Statistics, calibration: Calibration | None
) -> dict[str, Array]:
    """Return the analytic contrast curve (Equation B4 of Bonse et al. 2023) from the planet-free noise rings.

    ``rings`` holds each separation's noise fluxes (count, placement, aperture). ``gain`` (count, separation) is a faint
    planet's flux in the residual, per flux ratio. The limit and its spread are (noise, sigma, count, separation), and
    the share limit is (noise, sigma, count, share, separation).
    """
    columns = []
    sigma = np.array(statistics.sigma)
    for values, separation, column in zip(rings, separations, np.where(gain > 0, gain, np.nan).T, strict=True):
        needed = [limits.required_fluxes(values, noise_model(m), sigma) for m in statistics.assumed]
        if calibration and statistics.measured is not None:
            pairs = zip(values[:, None], calibration.required(sigma, separation), strict=True)
            needed[statistics.measured] = np.hstack(
                [limits.required_fluxes(v, MODELS["gaussian"], s) for v, s in pairs]
            )
        ratio = np.array(needed) / column[:, None]
        median = limits.quantile(ratio)
        spread = 2.5 * np.log10(1 + limits.median_deviation(ratio) / np.where(median > 0, median, np.nan))
        shares = limits.magnitudes(limits.quantile(ratio, np.array(statistics.shares)))
        columns.append((limits.magnitudes(median), spread, shares))
    names = ("analytic_limit", "analytic_limit_mad", "analytic_share_limit")
    return {name: np.stack(parts, axis=-1) for name, parts in zip(names, zip(*columns, strict=True), strict=True)}


def throughput_of(gained: Array, injected: Array, rings: list[Array]) -> Array:
    """Return the throughput, as the median over position angles (kappa in Equation B3 of Bonse et al. 2023).

    ``gained`` (count, contrast, separation, angle) is the flux that each planet added to its residual, and
    ``injected`` (contrast, 1, 1) its flux before the reduction. ``rings`` holds each separation's planet-free noise
    fluxes (count, placement, aperture). The result is (count, contrast, separation).
    """
    # Residuals are float32, so a planet far below the speckles leaves only rounding in the difference.
    speckles = np.array([limits.quantile(np.abs(values).reshape(len(gained), -1)) for values in rings])
    unresolved = injected < _RESOLVED * speckles.T[:, None, :, None]
    return limits.quantile(gained / np.where(unresolved, np.nan, np.maximum(injected, 1e-300)))


@one_thread()
def gather_limits(
    statistics: Statistics,
    coords: dict[str, Array],
    stellar_flux: float,
    earlier: Earlier | None,
    residual: Array,
    blocks: list[Any],
    flux_exponent: Array | None,
    calibration: Calibration | None = None,
) -> dict[str, Array]:
    """Return every variable of the grid and the curves, from the results of all `measure` tasks.

    ``blocks`` holds those in nested lists, as `np.block` takes them. ``residual`` (count, y, x) is planet-free, and
    ``stellar_flux`` is the star's flux in one aperture. ``flux_exponent`` is the power of the frames' flux that a
    plug-in's result grows with, or None for a built-in algorithm. Unless it is 1 or None, the throughput is NaN.
    """
    nothing = (len(residual), 0, len(coords["separation"]), len(coords["position_angle"]), 1 + len(statistics.noise))
    measured = np.block(blocks) if blocks else np.empty(nothing)  # with no new planets, all are in ``earlier``
    measurement, contrasts = statistics.measurement, coords["contrast"]
    separations = np.round(coords["separation"] * measurement.fwhm, 9)
    places = [[locate(residual.shape[-1], r, angle) for angle in coords["position_angle"]] for r in separations]
    without = np.array([[flux_at(residual, place, measurement.radius) for place in row] for row in places]).transpose(
        2, 0, 1
    )
    injected = stellar_flux * flux_ratio(contrasts)[:, None, None]
    rings = [ring(residual.shape[-1], r, measurement).values(residual) for r in separations.tolist()]
    throughput = throughput_of(measured[..., 0] - without[:, None], injected, rings)
    if flux_exponent is not None and flux_exponent != 1:
        throughput[:] = np.nan
    by_separation = np.moveaxis(measured[..., 1:], -1, 0).swapaxes(-1, -2)
    planets = statistics.calibrated(by_separation, coords["separation"], calibration).swapaxes(-1, -2)
    if earlier:
        contrasts, order = np.unique(np.concatenate([contrasts, earlier.contrasts]), return_index=True)
        planets = np.concatenate([planets, earlier.planet_significance], axis=2)[:, :, order]
        throughput = np.concatenate([throughput, earlier.throughput], axis=1)[:, order]
    grid = grid_limits(planets, contrasts, coords["n_components"], statistics)
    if calibration:
        cells = grid["significance"][statistics.measured]
        grid |= measured_interval(cells, contrasts, coords["separation"], statistics, calibration)
    gain = _faintest(throughput)[0] * stellar_flux
    return {
        **grid,
        **({} if flux_exponent is None else {"flux_exponent": np.asarray(flux_exponent)}),
        "throughput": throughput,
        **analytic_limits(rings, coords["separation"], gain, statistics, calibration),
    }


def throughput_warnings(throughput: Array, separations: Array, flux_exponent: float = 1) -> list[str]:
    """Warn where the throughput (count, contrast, separation) makes the analytic curve untrustworthy."""
    if flux_exponent != 1:
        return [
            "The algorithm's result is not a flux: it goes as the frames' flux to the power "
            f"{round(flux_exponent, 1) + 0:g}, where a signal-to-noise map has 0. The grid and its limits hold, but "
            "the throughput and the analytic limits need fluxes, and are NaN. To get them, return the residual "
            "itself. If a map is meant, set detection_map = true."
        ]
    kappa, before = _faintest(throughput)
    unsettled = np.abs(before - kappa) > 0.05 * kappa
    problems = {
        "cannot be measured at {} FWHM, so the analytic limit is NaN there. The planets lie on invalid pixels, "
        "or are far too faint": np.isnan(kappa),
        "is not positive at {} FWHM, so the analytic limit is NaN there. Use fewer components": kappa <= 0,
        "differs by more than 5% between the two faintest contrasts at {} FWHM, so the analytic limit is "
        "unreliable there. Add fainter contrasts": unsettled & (kappa > 0),
    }
    return [
        f"The throughput {text.format(', '.join(f'{s:.4g}' for s in separations[where.any(axis=0)]))}."
        for text, where in problems.items()
        if where.any()
    ]
