"""This module fits a companion's position and flux by negative injection: it subtracts a planet until none is left.

The ``parameters`` of a fit are x and y in px, then one flux for each channel, relative to the star.
`negative_injection` fits the combined residual, as one channel. `with_spectrum` goes on from there, and fits all
channels at once, since under ASDI light in one changes what is subtracted from the others.

PCA absorbs a bright source whether or not most of it is subtracted, which makes false minima. So both fits are guided
by a "plain" reduction, which has no principal components and no such minima.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ..imaging.band import Band
from ..imaging.geometry import locate, sky_position
from ..imaging.regions import Region
from ..types import Array, Point
from .photometry import flux_at

#: It takes a separation in px, a position angle and fluxes, and gives residuals (flux, pixel) with each subtracted.
SubtractPlanet = Callable[[float, float, list[float]], Array]
#: It takes a separation, a position angle and fluxes (planet, channel) to add, and gives (planet, channel, pixel).
RegionResiduals = Callable[[float, float, Array], Array]
#: It takes flat pixel indices, and gives the `RegionResiduals` there, or None if the reduction hides its channels.
RegionReducer = Callable[[Array], RegionResiduals | None]

#: The parts of the parameters.
_XY = slice(0, 2)
_FLUXES = slice(2, None)
_ONLY_FLUX = 2  # in a fit of one channel

_BRIGHTEST = 100.0  # times the star. A fit beyond that has diverged, as it can for a planet that PCA absorbs whole
_RING_PIXELS = 300  # at most, for a channel's noise: more would estimate it better, but each has to be reduced
_SPECKLE_RMS = 3  # times the noise: chosen to allow for a speckle under the source in the plain reduction
_CLEAN_RMS = 2  # times the noise: a fit that leaves less is trusted, which saves a descent from another start
_LEAST_GAIN = 0.02  # chi squared per parameter: a step that gains less moves the fit by a small part of its error
_MAD_TO_SIGMA = 1.48  # a Gaussian's standard deviation over its median absolute value

# These are judgements of how far a Jacobian holds.
_STEPS_PER_JACOBIAN = 4
_LONGEST_MOVE = 0.2  # FWHM in one step
_LARGEST_FLUX_CHANGE = 0.4  # fraction of the flux in one step, in a fit of one channel
_STEP_FRACTIONS = (1, 0.4, 0.1)  # of a step, tried in turn until the cost falls

_RECENTRE_DISTANCE = 0.1  # FWHM that a source may move before its region follows; less would make the cost jitter
#: The factors by which a first guess of the flux is scanned: no planet, and 3 mag either way.
_SCAN_FACTORS = np.array([0, *np.geomspace(1 / 16, 16, 17)])
_MOST_SCANS = 3  # which reach 9 mag from the first guess


@dataclass(frozen=True)
class Solution:
    """A Solution holds a fitted companion, and says how far to trust it."""

    separation: float  # px
    position_angle: float  # degrees
    flux: float  # relative to the star; NaN if no planet improves on none
    converged: bool = False
    left: float = math.nan  # the rms that is left at the source, over the noise of the rest of its ring
    spectrum: Array | None = None  # the flux in each channel, if that was fitted


class _Descent(NamedTuple):
    """A _Descent holds the parameters at which a minimisation ended, and whether it converged there."""

    parameters: Array
    converged: bool


@dataclass(frozen=True)
class _Problem:
    """A _Problem minimises the squared residual within a FWHM of ``centre``, in units of each channel's noise."""

    reducer: RegionReducer
    centre: Point
    area: Region  # the pixels that may be used
    psf_peaks: Array  # (channel,)
    fwhm: float  # px

    @property
    def has_one_flux(self) -> bool:
        """Say whether one flux is fitted. Its residuals cover the whole area, so more pixels cost no more time."""
        return len(self.psf_peaks) == 1

    def centred_on(self, parameters: Array) -> "_Problem":
        x, y = parameters[_XY]
        return replace(self, centre=(x, y))

    def distance_to(self, parameters: Array) -> float:
        """Return the px from the centre to the planet."""
        return math.dist(parameters[_XY], self.centre)

    @cached_property
    def regions(self) -> list[RegionResiduals]:
        """Return the functions for the residuals near the source and on the rest of its ring, in that order.

        One is missing if its region has no pixels, and both are if the reduction hides its channels.
        """
        area = self.area
        is_near = area.distances(self.centre) <= self.fwhm
        separation, _ = sky_position(area.side, *self.centre)
        is_on_ring = np.abs(area.separations - separation) <= self.fwhm
        ring_pixels = area.pixels[~is_near & is_on_ring]
        if not self.has_one_flux:
            stride = max(math.ceil(len(ring_pixels) / _RING_PIXELS), 1)
            ring_pixels = ring_pixels[::stride]
        functions = [self.reducer(pixels) for pixels in (area.pixels[is_near], ring_pixels) if len(pixels)]
        return [function for function in functions if function]

    @property
    def has_both_regions(self) -> bool:
        return len(self.regions) == 2

    def polar(self, parameters: Array) -> tuple[float, float]:
        """Return the planet's separation in px and its position angle."""
        separation, position_angle = sky_position(self.area.side, *parameters[_XY])
        return float(separation), float(position_angle)

    def residuals(self, parameters: Array, fluxes: Array) -> Array:
        """Return the residuals (row, channel, pixel) near the source, with each row of ``fluxes`` subtracted.

        Only the position is taken from the ``parameters``.
        """
        near_source = self.regions[0]
        return near_source(*self.polar(parameters), -fluxes)

    def residual(self, parameters: Array) -> Array:
        """Return the residual (channel, pixel) near the source, with the planet subtracted."""
        return self.residuals(parameters, parameters[None, _FLUXES]).squeeze(0)

    def noise(self, parameters: Array) -> Array:
        """Return the ring's standard deviation, as (channel, 1). It is infinite in a channel that does not see it."""
        on_ring = self.regions[1]
        ring = on_ring(*self.polar(parameters), -parameters[None, _FLUXES]).squeeze(0)
        noise = []
        for channel in ring:
            sizes = np.abs(channel[np.isfinite(channel)])
            # The median ignores the source's side lobes.
            noise.append(_MAD_TO_SIGMA * np.median(sizes) if sizes.any() else np.inf)
        return np.array(noise)[:, None]

    def rms(self, parameters: Array) -> float:
        """Return the rms residual near the source, over the noise."""
        normalised = self.residual(parameters) / self.noise(parameters)
        return float(np.sqrt(np.nanmean(normalised**2)))

    def _jacobian(self, parameters: Array, residual: Array, noise: Array) -> tuple[Array, Array]:
        """Return an increment for each parameter, and the change (value, parameter) that it makes in residual / noise.

        ``residual`` and ``noise`` are those at ``parameters``. An increment changes the residual by about the noise.
        The bounds keep it above the rounding of float32, and a shift small enough to act linearly.
        """
        fluxes = parameters[_FLUXES]
        brightest = np.abs(fluxes).max()
        flux_of_noise = np.nan_to_num(noise.ravel(), posinf=0) / self.psf_peaks
        flux_increments = np.maximum(flux_of_noise, 1e-5 * brightest)
        largest_shift = 0.02  # FWHM
        if self.has_one_flux:  # coarser differences would move a faint source's minimum
            flux_increments = np.minimum(flux_increments, 0.01 * brightest)
            largest_shift = 0.004
        shift = self.fwhm * np.clip(np.median(flux_increments) / brightest, 1e-4, largest_shift)
        brighter = self.residuals(parameters, fluxes + np.diag(flux_increments))
        shifted = [self.residual(parameters + shift * axis) for axis in np.eye(2, len(parameters))]  # along x and y
        changes = np.nan_to_num((np.concatenate([shifted, brighter]) - residual) / noise)
        return np.array([shift, shift, *flux_increments]), changes.reshape(len(parameters), -1).T

    def _shortened(self, step: Array, parameters: Array) -> Array:
        """Scale a step down to where the Jacobian holds. One channel's flux may pass zero, but the only one may not."""
        excess = math.hypot(*step[_XY]) / (_LONGEST_MOVE * self.fwhm)
        if self.has_one_flux:
            relative_change = abs(step[_ONLY_FLUX] / parameters[_ONLY_FLUX])
            excess = max(excess, relative_change / _LARGEST_FLUX_CHANGE)
        return step / max(excess, 1)

    def descend(self, parameters: Array, rounds: int = 12) -> _Descent:
        """Minimise the cost, sum((residual / noise)^2), by Gauss-Newton steps from ``parameters``.

        The Jacobian is expensive, so each round computes it and the noise once, and reuses them for several steps.
        """
        problem = self.centred_on(parameters) if self.has_one_flux else self
        residual = problem.residual(parameters)
        least_gain = _LEAST_GAIN * len(parameters) * self.fwhm**2  # pixels within a FWHM of each other count as one
        for _ in range(rounds):
            noise = problem.noise(parameters)
            increments, jacobian = problem._jacobian(parameters, residual, noise)
            cost = np.nansum((residual / noise) ** 2)
            cost_before_round = cost
            for _ in range(_STEPS_PER_JACOBIAN):
                target = -np.nan_to_num(residual / noise).ravel()
                multiples, *_ = np.linalg.lstsq(jacobian, target, rcond=1e-6)
                step = self._shortened(multiples * increments, parameters)
                cost_before_step = cost
                for fraction in _STEP_FRACTIONS:
                    trial = parameters + fraction * step
                    trial_residual = problem.residual(trial)
                    trial_cost = np.nansum((trial_residual / noise) ** 2)
                    if trial_cost < cost:
                        parameters = trial
                        residual = trial_residual
                        cost = trial_cost
                        break
                must_recentre = self.has_one_flux and problem.distance_to(parameters) > _RECENTRE_DISTANCE * self.fwhm
                if must_recentre or cost_before_step - cost < least_gain:
                    break
            if must_recentre:
                problem = self.centred_on(parameters)
                residual = problem.residual(parameters)
            elif cost_before_round - cost < least_gain:
                return _Descent(parameters, converged=True)
        return _Descent(parameters, converged=False)


def _one_flux_problem(
    subtract: SubtractPlanet, area: Region, psf: Array, start: tuple[float, float], fwhm: float
) -> tuple[_Problem, Array | None]:
    """Return the problem of one flux at ``start`` (px, degrees), and a first guess of its parameters.

    The guess is None if no planet improves on none.
    """

    @lru_cache(4)  # the source and its ring are cut from the same images
    def flat_images(separation: float, position_angle: float, *fluxes: float) -> Array:
        """Return the residuals (flux, 1, pixel) with each of the fluxes subtracted."""
        return subtract(separation, position_angle, list(fluxes)).reshape(len(fluxes), 1, -1)

    def reducer(pixels: Array) -> RegionResiduals:
        columns = np.searchsorted(area.pixels, pixels)

        def on_pixels(separation: float, position_angle: float, added: Array) -> Array:
            subtracted = (-added).ravel().tolist()
            return flat_images(separation, position_angle, *subtracted)[..., columns].astype(float)

        return on_pixels

    image = subtract(*start, [0.0]).squeeze(0)
    problem = _Problem(reducer, locate(area.side, *start), area, psf.max()[None], fwhm)
    core_radius = fwhm / 4
    psf_centre = len(psf) // 2
    star_flux = flux_at(psf[None], (psf_centre, psf_centre), core_radius)[0]
    source_peak = np.nanmax(np.abs(image[area.distances(problem.centre) <= fwhm / 2]), initial=0)
    source_flux = source_peak * math.pi * core_radius**2
    flux = max(2 * source_flux / star_flux, 1e-12)  # as if the throughput were a half
    guess = np.array([*problem.centre, flux])
    # That may be wrong by magnitudes, so it is scanned, and again if the best is at an end of the scan.
    for _ in range(_MOST_SCANS):
        residuals = problem.residuals(guess, guess[_ONLY_FLUX] * _SCAN_FACTORS[:, None])
        best_factor = _SCAN_FACTORS[np.nansum(residuals**2, axis=(1, 2)).argmin()]
        if best_factor == 0:
            return problem, None
        guess[_ONLY_FLUX] *= best_factor
        if _SCAN_FACTORS[_SCAN_FACTORS > 0].min() < best_factor < _SCAN_FACTORS.max():
            break
    return problem, guess


def _halves_rms(problem: _Problem, parameters: Array) -> bool:
    """Say whether subtracting the planet at least halves the rms around it."""
    none_and_fitted = np.array([[0], parameters[_FLUXES]])
    residuals = problem.centred_on(parameters).residuals(parameters, none_and_fitted)
    squares_before, squares_after = np.nansum(residuals**2, axis=(1, 2))
    return bool(0 < 4 * squares_after <= squares_before)


def negative_injection(
    subtract: SubtractPlanet,
    plain: SubtractPlanet | None,
    area: Region,
    psf: Array,
    start: tuple[float, float],
    fwhm: float,
) -> Solution:
    """Find the planet near ``start`` (px, degrees) whose removal leaves the least within a FWHM of it.

    Both functions give residuals on the pixels of ``area``. The search starts from the answer of the ``plain``
    reduction, if there is one. If that leaves more than noise, it also starts from ``start`` itself, and the better
    of the two results is kept.
    """
    problem, guess = _one_flux_problem(subtract, area, psf, start, fwhm)

    def stayed_near(descent: _Descent) -> bool:
        return problem.distance_to(descent.parameters) <= fwhm

    def rms_left(descent: _Descent) -> float:
        return problem.centred_on(descent.parameters).rms(descent.parameters)

    descents = []
    is_settled = False
    if plain:
        plain_problem, plain_guess = _one_flux_problem(plain, area, psf, start, fwhm)
        if plain_guess is not None:
            rough = plain_problem.descend(plain_guess, rounds=6)
            guided = problem.descend(rough.parameters)
            is_settled = guided.converged and stayed_near(guided) and rms_left(guided) < _CLEAN_RMS
            # Where the scan found no planet, this one has to explain the residual.
            if guess is not None or _halves_rms(problem, guided.parameters):
                descents.append(guided)
    if guess is not None and not is_settled:
        descents.append(problem.descend(guess))
    if not descents:
        return Solution(*start, math.nan)

    nearby = [descent for descent in descents if stayed_near(descent)]
    if not nearby:
        nearby = [_Descent(descents[0].parameters, converged=False)]
    wider = replace(problem, fwhm=2 * fwhm)  # its region holds those of all descents, so that they compare fairly
    best = min(nearby, key=lambda descent: np.nansum(wider.residual(descent.parameters) ** 2))
    flux = float(best.parameters[_ONLY_FLUX])
    converged = best.converged and flux < _BRIGHTEST
    return Solution(*problem.polar(best.parameters), flux, converged, rms_left(best))


def _best_spectrum(problem: _Problem, plain_problem: _Problem | None, guess: Array) -> _Descent:
    """Descend from the answer of the ``plain_problem``, and if need be from the parameters ``guess``.

    What is left of a bright source can become a principal component, and then vanishes along with its channel's noise.
    The plain reduction still shows it, so such a result is rejected. If all are, the plain answer is returned.
    """
    if not plain_problem or not plain_problem.has_both_regions:
        return problem.descend(guess)
    rough = plain_problem.descend(guess, rounds=4)
    starts = [guess]
    if math.dist(rough.parameters[_XY], guess[_XY]) <= problem.fwhm / 2:
        starts = [rough.parameters, guess]
    # The plain answer has the least rms in the plain reduction, so others are allowed half as much again.
    allowed_rms = max(1.5 * plain_problem.rms(rough.parameters), _SPECKLE_RMS)
    accepted = []
    for start in starts:
        descent = problem.descend(start)
        if plain_problem.rms(descent.parameters) < allowed_rms:
            if descent.converged and problem.rms(descent.parameters) < _CLEAN_RMS:
                return descent
            accepted.append(descent)
    if not accepted:
        return rough
    noise = problem.noise(accepted[0].parameters)  # the same for all, so that they compare fairly
    return min(accepted, key=lambda descent: np.nansum((problem.residual(descent.parameters) / noise) ** 2))


def with_spectrum(
    found: Solution, reducer: RegionReducer, plain: RegionReducer | None, band: Band, area: Region, fwhm: float
) -> Solution:
    """Fit the position and each channel's flux, starting from what `negative_injection` has ``found``.

    ``band`` has the channels' PSFs, and ``area`` the pixels that may be used. A channel that
    does not see the source gets NaN. If the reduction hides its channels, nothing changes.
    """
    centre = locate(area.side, found.separation, found.position_angle)
    problem = _Problem(reducer, centre, area, band.psfs.max(axis=(1, 2)), fwhm)
    if not problem.has_both_regions:
        return found
    plain_problem = replace(problem, reducer=plain) if plain else None
    guess = np.array([*centre, *np.full(len(band.psfs), found.flux)])
    parameters, converged = _best_spectrum(problem, plain_problem, guess)

    valid_fraction = np.isfinite(problem.residual(parameters)).mean(axis=1)
    sees_source = (valid_fraction >= 0.5) & np.isfinite(problem.noise(parameters).ravel())
    spectrum = np.where(sees_source, parameters[_FLUXES], np.nan)
    flux = band.mean(band.filled(spectrum)) if sees_source.any() else math.nan
    stayed_near = problem.distance_to(parameters) <= fwhm / 2
    is_bounded = np.abs(parameters[_FLUXES]).max() < _BRIGHTEST
    converged = converged and flux > 0 and stayed_near and is_bounded
    positive_flux = flux if flux > 0 else math.nan
    return Solution(*problem.polar(parameters), positive_flux, converged, problem.rms(parameters), spectrum)
