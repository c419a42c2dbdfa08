"""This module fits a companion by negative injection, and takes its errors from fake planets fitted the same way."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from ..imaging.blas import one_thread
from ..imaging.geometry import in_sector, locate, polar_pixels, rotation, sector_width
from ..imaging.injection import add_psf, track
from ..reductions import algorithm_of, asdi, cadi
from ..reductions.algorithm import Reducer
from ..reductions.band_scene import BandScene, MagnifiedScene
from ..reductions.scene import Reduction
from ..statistics.negative_injection import Solution, Without, negative_injection, with_spectrum
from ..statistics.ridges import ridge_through
from ..types import Array, Sector
from .observation_graph import digest, scene_of
from .residual_graph import cubes_of, identity
from .tasks.residual_tasks import decompose
from .variables import Graph, Key, dataset

_VARIABLES = {
    f"{name}{suffix}": (dims, unit, text.format(meaning))
    for name, dims, unit, meaning in (
        ("separation", "", "FWHM", "separation"),
        ("position_angle", "", "deg", "position angle"),
        ("contrast", "", "mag", "contrast"),
        ("channel_contrast", "channel", "mag", "contrast in each channel"),
        ("channel_flux_ratio", "channel", "1", "flux over the star's in each channel"),
    )
    for suffix, text in (("", "fitted {}"), ("_error", "rms error of the {} of fake planets"))
}
_DISC = 3.5  # FWHM around the start within which a fit of several channels makes residuals; whole ones would be slow


def _fluxes(scene: BandScene, found: Solution) -> Array:
    """Return a solution's flux ratio in each channel, interpolated in those that could not be fitted."""
    if found.spectrum is not None and found.flux > 0:
        return scene.band.filled(found.spectrum)
    return np.full(len(scene.channels), found.flux)


@dataclass(frozen=True)
class _Fitter:
    """A _Fitter holds what the tasks of one fit share: the scene, the component count, and any sector."""

    scene: BandScene
    count: int
    sector: Sector | None

    def _plain(self, separation: float, cube: Array) -> Reducer | None:
        """Return a quick reduction that cannot absorb a bright source, to guide the fit, or None.

        A reduction that absorbs the source gives the fit false minima. ``separation`` is in px.
        """
        scene = self.scene
        turn = rotation(scene.angles)
        if isinstance(scene, MagnifiedScene) and math.radians(turn) * separation < scene.fwhm:
            return asdi.of_some_frames(scene, cube)
        return cadi.of_some_frames(scene, cube) if algorithm_of(scene.reduction).absorbs and turn >= 1 else None

    @one_thread()
    def fit(self, start: tuple[float, float], cube: Array, reference: Array | None = None) -> Solution:
        """Fit the position and flux of a source near ``start`` (px, degrees), and then its spectrum if it has one."""
        scene, side = self.scene, self.scene.side
        several = len(scene.channels) > 1
        disc = np.flatnonzero(polar_pixels(side, locate(side, *start))[0] <= _DISC * scene.fwhm)

        def without(reducer: Reducer, count: int) -> Without:
            """Return the function that gives the residuals with trial planets subtracted."""

            def on_disc(r: float, angle: float, fluxes: list[float]) -> Array:
                images = np.full((len(fluxes), side**2), np.nan)
                images[:, disc] = reducer.reduce_on(disc, r, [angle], [-f for f in fluxes], [count])[0, 0]
                return images.reshape(-1, side, side)

            return (
                on_disc
                if several
                else lambda r, angle, fluxes: reducer.reduce(r, angle, [-f for f in fluxes], [count])[0]
            )

        reducer = decompose(scene, [self.count], cube, reference)
        plain = self._plain(start[0], cube)
        search = partial(negative_injection, psf=scene.psf, start=start, fwhm=scene.fwhm)
        found = search(without(reducer, self.count), without(plain, 0) if plain else None)
        if several and plain and not found.converged:  # a bright source with another spectrum stays absorbed
            found = rough if (rough := search(without(plain, 0), None)).converged else found
        if not scene.is_spectral or math.isnan(found.flux):
            return found
        if not several:
            return replace(found, spectrum=np.array([found.flux]))
        if math.dist(locate(side, found.separation, found.position_angle), locate(side, *start)) > scene.fwhm:
            found = Solution(*start, found.flux)
        simple = partial(plain.by_channel, count=0) if plain else None
        return with_spectrum(
            found, partial(reducer.by_channel, count=self.count), simple, scene.band, scene.valid, scene.fwhm
        )

    def _moved(self, cube: Array, found: Solution, *angles: float) -> Array:
        """Return the cube with the fitted planet taken out, and put in again at any other position ``angles``."""
        scene, moved = self.scene, cube.astype(float)
        for angle, sign in ((found.position_angle, -1), *((angle, 1) for angle in angles)):
            shares = sign * scene.dimming.in_frames(found.separation, angle, scene.angles)
            places = track(scene.star, found.separation, angle, scene.angles)
            each = zip(moved.reshape(-1, *cube.shape[-3:]), scene.channels, _fluxes(scene, found), strict=True)
            for frames, part, flux in each:
                add_psf(frames, part.psf, places, flux * shares)
        return moved

    @one_thread()
    def extended_light(self, found: Solution, cube: Array, reference: Array | None = None) -> float:
        """Return how high a ridge of light runs through the fitted planet once that is taken out, over the noise."""
        if not found.converged:
            return math.nan
        reducer = decompose(self.scene, [self.count], self._moved(cube, found), reference)
        residual = reducer.reduce(0, 0, [0.0], [self.count])[0, 0]
        return ridge_through(residual, found.separation, found.position_angle, self.scene.fwhm)

    @one_thread()
    def trial(self, share: float, found: Solution, cube: Array, reference: Array | None = None) -> Array:
        """Move the fitted planet to another position angle, fit it again, and return how far off that fit is.

        ``share``, from 0 to 1, picks among the angles that are clear of the real source. The misses are in separation
        (px), position angle and contrast (mag), and then in each channel's flux ratio.
        """
        scene, separation, position_angle = self.scene, found.separation, found.position_angle
        fluxes = _fluxes(scene, found)
        if not found.converged:
            return np.full(3 + len(fluxes), np.nan)
        first, width = (self.sector[0], sector_width(self.sector)) if self.sector else (position_angle, 360)
        angles = first + np.linspace(0, width, 721)
        clearance = min(math.degrees(2 * scene.fwhm / separation), width / 4)
        free = angles[
            (np.abs((angles - position_angle + 180) % 360 - 180) >= clearance) & in_sector(angles, self.sector)
        ]
        angle = float(free[int(share * len(free))])
        fitted = self.fit((separation, angle), self._moved(cube, found, angle), reference)
        return np.array(
            [
                fitted.separation - separation,
                (fitted.position_angle - angle + 180) % 360 - 180,
                -2.5 * math.log10(fitted.flux / found.flux),
                *(_fluxes(scene, fitted) - fluxes),
            ]
        )


def graph(
    observation: xr.Dataset, reduction: Reduction, count: int, start: tuple[float, float], trials: int
) -> tuple[Graph, list[Key]]:
    """Return the tasks that fit a source near ``start`` (px, degrees), and their keys: fit, ridge, and trials."""
    sector = observation.attrs.get("sector")
    scene = scene_of(observation, reduction)
    flat = replace(scene.band, spectrum=np.ones(len(scene.channels)))
    fitter = _Fitter(replace(scene, band=flat, psf=flat.psf), count, None if sector is None else (sector[0], sector[1]))
    token = digest(identity(observation, reduction), count, start, trials, fitter.sector)
    tasks, cubes = cubes_of(observation)
    tasks[f"fit-{token}"] = (partial(fitter.fit, start), *cubes)
    keys = [(f"trial-{token}", i) for i in range(trials)]
    tasks |= {key: (partial(fitter.trial, (key[1] + 0.5) / trials), f"fit-{token}", *cubes) for key in keys}
    tasks[f"ridge-{token}"] = (fitter.extended_light, f"fit-{token}", *cubes)
    return tasks, [f"fit-{token}", f"ridge-{token}", *keys]


def _by_channel(observation: xr.Dataset, found: Solution, errors: Array) -> dict[str, Array]:
    """Return the fitted spectrum and its errors for every channel of the files, as a run file lists them.

    A channel's contrast is NaN if it is not used, and inf if it has no light.
    """
    assert found.spectrum is not None
    fluxes = _fluxes(scene_of(observation, Reduction()), found)
    errors = np.where(np.isnan(found.spectrum), np.inf, errors)
    lit = np.where(fluxes > 0, fluxes, np.nan)
    used = {
        "wavelength": observation["wavelength"].values,
        "channel_contrast": np.where(fluxes > 0, -2.5 * np.log10(lit), np.inf),
        "channel_contrast_error": np.where(fluxes > 0, 2.5 / math.log(10) * errors / lit, np.inf),
        "channel_flux_ratio": fluxes,
        "channel_flux_ratio_error": errors,
    }
    table = np.full((len(used), observation.attrs["channel_count"]), np.nan)
    table[:, observation["channel"].values] = list(used.values())
    return dict(zip(used, table, strict=True))


def result(observation: xr.Dataset, count: int, found: Solution, misses: list[Array]) -> xr.Dataset:
    """Return the Dataset of a fit, from the tasks of `graph`. A trial that found nothing makes the errors infinite."""
    fwhm = observation.attrs["fwhm"]
    errors = np.sqrt(np.mean(np.square(misses), axis=0))
    if np.isnan(errors).any():
        errors[:] = np.inf
    values: dict[str, Array | float] = {
        "separation": found.separation / fwhm,
        "position_angle": found.position_angle,
        "contrast": -2.5 * math.log10(found.flux),
    }
    values |= {f"{name}_error": error for name, error in zip(list(values), errors[:3] / [fwhm, 1, 1], strict=True)}
    if found.spectrum is not None:
        values |= _by_channel(observation, found, errors[3:])
    attrs = {
        "fwhm": fwhm,
        "pixel_scale": observation.attrs.get("pixel_scale"),
        "n_components": count,
        "trials": len(misses),
    }
    return dataset(values, {"channel": np.arange(observation.attrs.get("channel_count", 0))}, attrs, _VARIABLES)
