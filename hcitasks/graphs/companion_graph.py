"""This module fits a companion by negative injection, and takes its errors from fake planets fitted the same way.

A `BandScene` holds the geometry, the PSFs and the reduction of an observation's channels. A ``cube`` holds its frames,
and ``reference`` those of a reference star, if the reduction uses one. A flux is relative to the star.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..imaging.blas import one_thread
from ..imaging.geometry import in_sector, locate, polar_pixels, rotation, sector_width
from ..imaging.injection import add_psf, track
from ..reductions import algorithm_of, asdi, cadi
from ..reductions.algorithm import Reducer
from ..reductions.band_scene import BandScene, MagnifiedScene
from ..reductions.scene import Reduction
from ..statistics.negative_injection import RegionReducer, Solution, SubtractPlanet, negative_injection, with_spectrum
from ..statistics.ridges import ridge_through
from ..types import Array, Sector
from .observation_graph import digest, scene_of
from .residual_graph import cubes_of, identity
from .tasks.residual_tasks import decompose
from .variables import Graph, Key, dataset

_FITTED = {
    "separation": ("", "FWHM", "separation"),
    "position_angle": ("", "deg", "position angle"),
    "contrast": ("", "mag", "contrast"),
    "channel_contrast": ("channel", "mag", "contrast in each channel"),
    "channel_flux_ratio": ("channel", "1", "flux over the star's in each channel"),
}
_VARIABLES = {
    f"{name}{suffix}": (dims, unit, text.format(meaning))
    for name, (dims, unit, meaning) in _FITTED.items()
    for suffix, text in (("", "fitted {}"), ("_error", "rms error of the {} of fake planets"))
}
_DISC = 3.5  # FWHM around the start within which a fit of several channels makes residuals; whole ones would be slow
_LEAST_ROTATION = 1  # degrees; with less, classical ADI subtracts the whole source
_CLEARANCE = 2  # FWHM from the real source to a fake planet; chosen to be clear of what the fit leaves
_TRIAL_ANGLES = 721  # position angles that a fake planet may have: every half degree of a whole circle
_SCALAR_ERRORS = 3  # a trial's errors in separation, position angle and contrast, which precede those of the channels


def _wrapped(degrees: Any) -> Any:
    """Bring a difference of angles, or an array of them, into the range from -180 to 180 degrees."""
    return (degrees + 180) % 360 - 180


def _fluxes(scene: BandScene, found: Solution) -> Array:
    """Return a solution's flux ratio in each channel, interpolated in those that could not be fitted."""
    if found.spectrum is not None and found.flux > 0:
        return scene.band.filled(found.spectrum)
    return np.full(len(scene.channels), found.flux)


@dataclass(frozen=True)
class _Fitter:
    """A _Fitter holds what the tasks of one fit share: the scene, the number of components, and any sector."""

    scene: BandScene
    n_components: int
    sector: Sector | None

    def _plain(self, separation: float, cube: Array) -> Reducer | None:
        """Return a quick reduction that cannot absorb a bright source, to guide the fit, or None.

        A reduction that absorbs the source gives the fit false minima. ``separation`` is in px.
        """
        scene = self.scene
        degrees = rotation(scene.angles)
        moves_less_than_fwhm = math.radians(degrees) * separation < scene.fwhm
        if isinstance(scene, MagnifiedScene) and moves_less_than_fwhm:  # only the wavelengths can reveal it
            return asdi.of_some_frames(scene, cube)
        if algorithm_of(scene.reduction).absorbs and degrees >= _LEAST_ROTATION:
            return cadi.of_some_frames(scene, cube)
        return None

    def _subtractor(self, reducer: Reducer, n_components: int, start: tuple[float, float]) -> SubtractPlanet:
        """Return the function that gives a reducer's residuals with planets near ``start`` (px, degrees) subtracted."""
        side = self.scene.side
        distance, _ = polar_pixels(side, locate(side, *start))
        disc = np.flatnonzero(distance <= _DISC * self.scene.fwhm)

        def everywhere(separation: float, position_angle: float, fluxes: list[float]) -> Array:
            negative = [-flux for flux in fluxes]
            return reducer.reduce(separation, position_angle, negative, [n_components]).squeeze(0)

        def on_disc(separation: float, position_angle: float, fluxes: list[float]) -> Array:
            negative = [-flux for flux in fluxes]
            values = reducer.reduce_on(disc, separation, [position_angle], negative, [n_components])
            images = np.full((len(fluxes), side**2), np.nan)
            images[:, disc] = values.squeeze((0, 1))
            return images.reshape(-1, side, side)

        return on_disc if len(self.scene.channels) > 1 else everywhere

    @one_thread()
    def fit(self, start: tuple[float, float], cube: Array, reference: Array | None = None) -> Solution:
        """Fit the position and flux of a source near ``start`` (px, degrees), and then its spectrum if it has one."""
        scene = self.scene
        has_several_channels = len(scene.channels) > 1
        start_separation, _ = start
        reducer = decompose(scene, [self.n_components], cube, reference)
        plain = self._plain(start_separation, cube)
        subtract = self._subtractor(reducer, self.n_components, start)
        subtract_plain = self._subtractor(plain, 0, start) if plain else None
        found = negative_injection(subtract, subtract_plain, scene.psf, start, scene.fwhm)
        if has_several_channels and subtract_plain and not found.converged:
            # A bright source with another spectrum stays absorbed, so only the plain reduction can fit it.
            rough = negative_injection(subtract_plain, None, scene.psf, start, scene.fwhm)
            if rough.converged:
                found = rough
        if not scene.is_spectral or math.isnan(found.flux):
            return found
        if not has_several_channels:
            return replace(found, spectrum=np.array([found.flux]))

        fitted_xy = locate(scene.side, found.separation, found.position_angle)
        if math.dist(fitted_xy, locate(scene.side, *start)) > scene.fwhm:  # it has left the source
            found = Solution(*start, found.flux)

        def by_channel(reducer: Reducer, n_components: int) -> RegionReducer:
            return lambda pixels: reducer.by_channel(pixels, n_components)

        channels = by_channel(reducer, self.n_components)
        plain_channels = by_channel(plain, 0) if plain else None
        return with_spectrum(found, channels, plain_channels, scene.band, scene.valid, scene.fwhm)

    def _add_planet(self, cube: Array, found: Solution, position_angle: float, sign: int) -> None:
        """Add the fitted planet to a cube in place, at a position angle. A ``sign`` of -1 subtracts it."""
        scene = self.scene
        frame_factors = sign * scene.dimming.in_frames(found.separation, position_angle, scene.angles)
        positions = track(scene.star, found.separation, position_angle, scene.angles)
        by_channel = cube.reshape(-1, *cube.shape[-3:])  # (channel, frame, y, x), also for one channel
        for frames, channel, flux in zip(by_channel, scene.channels, _fluxes(scene, found), strict=True):
            add_psf(frames, channel.psf, positions, flux * frame_factors)

    def _subtracted(self, cube: Array, found: Solution) -> Array:
        """Return a copy of the cube with the fitted planet subtracted."""
        subtracted = cube.astype(float)
        self._add_planet(subtracted, found, found.position_angle, sign=-1)
        return subtracted

    @one_thread()
    def extended_light(self, found: Solution, cube: Array, reference: Array | None = None) -> float:
        """Return how high a ridge of light runs through the fitted planet once that is subtracted, over the noise."""
        if not found.converged:
            return math.nan
        reducer = decompose(self.scene, [self.n_components], self._subtracted(cube, found), reference)
        residual = reducer.reduce(0, 0, [0.0], [self.n_components]).squeeze((0, 1))  # with no fake planet
        return ridge_through(residual, found.separation, found.position_angle, self.scene.fwhm)

    def _clear_angles(self, found: Solution) -> Array:
        """Return the position angles at which a fake planet is in the sector, and clear of the real source."""
        if self.sector:
            first, _ = self.sector
            width = sector_width(self.sector)
        else:
            first = found.position_angle
            width = 360
        angles = first + np.linspace(0, width, _TRIAL_ANGLES)
        # The bound leaves at least half of the angles, however near the star or narrow the sector.
        clearance = min(math.degrees(_CLEARANCE * self.scene.fwhm / found.separation), width / 4)
        is_clear = np.abs(_wrapped(angles - found.position_angle)) >= clearance
        return angles[is_clear & in_sector(angles, self.sector)]

    @one_thread()
    def trial(self, fraction: float, found: Solution, cube: Array, reference: Array | None = None) -> Array:
        """Move the fitted planet to another position angle, fit it again, and return the errors of that fit.

        ``fraction``, from 0 to 1, picks among the angles that are clear of the real source. The errors are in
        separation (px), position angle and contrast (mag), and then in each channel's flux ratio.
        """
        fluxes = _fluxes(self.scene, found)
        if not found.converged:
            return np.full(_SCALAR_ERRORS + len(fluxes), np.nan)
        angles = self._clear_angles(found)
        angle = float(angles[int(fraction * len(angles))])
        moved = self._subtracted(cube, found)
        self._add_planet(moved, found, angle, sign=1)
        fitted = self.fit((found.separation, angle), moved, reference)
        separation_error = fitted.separation - found.separation
        angle_error = _wrapped(fitted.position_angle - angle)
        contrast_error = -2.5 * math.log10(fitted.flux / found.flux)
        flux_errors = _fluxes(self.scene, fitted) - fluxes
        return np.array([separation_error, angle_error, contrast_error, *flux_errors])


def graph(
    observation: xr.Dataset, reduction: Reduction, n_components: int, start: tuple[float, float], trials: int
) -> tuple[Graph, list[Key]]:
    """Return the tasks that fit a source near ``start`` (px, degrees), and their keys: fit, ridge, and trials.

    Each of the ``trials`` fits one fake planet.
    """
    sector = observation.attrs.get("sector")
    if sector is not None:
        first, last = sector
        sector = (first, last)
    scene = scene_of(observation, reduction)
    # Fluxes are fitted relative to the star in each channel, whatever spectrum the run gives its fake planets.
    stellar_band = replace(scene.band, spectrum=np.ones(len(scene.channels)))
    fitter = _Fitter(replace(scene, band=stellar_band, psf=stellar_band.psf), n_components, sector)
    token = digest(identity(observation, reduction), n_components, start, trials, sector)
    fit_key = f"fit-{token}"
    ridge_key = f"ridge-{token}"
    trial_keys = [(f"trial-{token}", i) for i in range(trials)]
    tasks, cubes = cubes_of(observation)
    tasks[fit_key] = (partial(fitter.fit, start), *cubes)
    for i, key in enumerate(trial_keys):
        tasks[key] = (partial(fitter.trial, (i + 0.5) / trials), fit_key, *cubes)
    tasks[ridge_key] = (fitter.extended_light, fit_key, *cubes)
    return tasks, [fit_key, ridge_key, *trial_keys]


def _spectrum_variables(observation: xr.Dataset, found: Solution, flux_errors: Array) -> dict[str, Array]:
    """Return the fitted spectrum and its errors for every channel of the files, as a run file lists them.

    ``flux_errors`` has one value for each channel that is used. A channel's contrast is NaN if it is not used, and inf
    if it has no light.
    """
    assert found.spectrum is not None
    fluxes = _fluxes(scene_of(observation, Reduction()), found)
    flux_errors = np.where(np.isnan(found.spectrum), np.inf, flux_errors)
    has_light = fluxes > 0
    positive_fluxes = np.where(has_light, fluxes, np.nan)
    of_used_channels = {
        "wavelength": observation["wavelength"].values,
        "channel_contrast": np.where(has_light, -2.5 * np.log10(positive_fluxes), np.inf),
        "channel_contrast_error": np.where(has_light, 2.5 / math.log(10) * flux_errors / positive_fluxes, np.inf),
        "channel_flux_ratio": fluxes,
        "channel_flux_ratio_error": flux_errors,
    }
    variables = {}
    for name, values in of_used_channels.items():
        variables[name] = np.full(observation.attrs["channel_count"], np.nan)
        variables[name][observation["channel"].values] = values
    return variables


def result(observation: xr.Dataset, n_components: int, found: Solution, trial_errors: list[Array]) -> xr.Dataset:
    """Return the Dataset of a fit, from the tasks of `graph`. A trial that found nothing makes the errors infinite."""
    fwhm = observation.attrs["fwhm"]
    rms_errors = np.sqrt(np.mean(np.square(trial_errors), axis=0))
    if np.isnan(rms_errors).any():
        rms_errors[:] = np.inf
    separation_error, angle_error, contrast_error = rms_errors[:_SCALAR_ERRORS]
    values: dict[str, Array | float] = {
        "separation": found.separation / fwhm,
        "position_angle": found.position_angle,
        "contrast": -2.5 * math.log10(found.flux),
        "separation_error": separation_error / fwhm,
        "position_angle_error": angle_error,
        "contrast_error": contrast_error,
    }
    if found.spectrum is not None:
        values |= _spectrum_variables(observation, found, rms_errors[_SCALAR_ERRORS:])
    attrs = {
        "fwhm": fwhm,
        "pixel_scale": observation.attrs.get("pixel_scale"),
        "n_components": n_components,
        "trials": len(trial_errors),
    }
    coords = {"channel": np.arange(observation.attrs.get("channel_count", 0))}
    return dataset(values, coords, attrs, _VARIABLES)
