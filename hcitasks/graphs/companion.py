"""Fitting a companion by negative injection, with errors from fake planets fitted the same way."""

import math
from dataclasses import astuple, dataclass
from functools import partial

import numpy as np
import xarray as xr

from ..imaging.blas import one_thread
from ..imaging.geometry import in_sector, rotation, sector_width
from ..imaging.injection import add_psf, track
from ..reductions import cadi
from ..reductions.scene import Reducer, Reduction, Scene
from ..statistics.companion import Solution, Without, negative_injection
from ..types import Array, Sector
from .observation import digest, scene_of
from .residuals import identity
from .tasks.residuals import decompose
from .variables import Graph, Key, as_task, dataset

_VARIABLES = {
    f"{name}{suffix}": ("", unit, text.format(meaning))
    for name, unit, meaning in (
        ("separation", "FWHM", "separation"),
        ("position_angle", "deg", "position angle"),
        ("contrast", "mag", "contrast"),
    )
    for suffix, text in (("", "fitted {}"), ("_error", "rms error of the {} of fake planets"))
}


@dataclass(frozen=True)
class _Fitter:
    scene: Scene
    count: int
    sector: Sector | None

    @one_thread()
    def fit(self, start: tuple[float, float], cube: Array, reference: Array | None) -> Solution:
        def without(reducer: Reducer, count: int) -> Without:
            return lambda r, angle, fluxes: reducer.reduce(r, angle, [-f for f in fluxes], [count])[0]

        scene = self.scene
        reducer = decompose(scene, [self.count], cube, reference)
        absorbs = scene.reduction.algorithm not in ("cadi", "rdi") and rotation(scene.angles) >= 1
        plain = without(cadi.of_some_frames(scene, cube), 0) if absorbs else None
        return negative_injection(without(reducer, self.count), plain, scene.psf, start, scene.fwhm)

    @one_thread()
    def trial(self, share: float, found: Solution, cube: Array, reference: Array | None) -> Array:
        """How far off the fit is for the same planet, moved round by a share of the free position angles."""
        separation, position_angle, flux = astuple(found)[:3]
        if not found.converged:
            return np.full(3, np.nan)
        first, width = (self.sector[0], sector_width(self.sector)) if self.sector else (position_angle, 360)
        angles = first + np.linspace(0, width, 721)
        clearance = min(math.degrees(2 * self.scene.fwhm / separation), width / 4)
        free = angles[
            (np.abs((angles - position_angle + 180) % 360 - 180) >= clearance) & in_sector(angles, self.sector)
        ]
        angle = float(free[int(share * len(free))])
        moved = cube.astype(float)
        for place, sign in ((position_angle, -1), (angle, 1)):
            shares = self.scene.dimming.in_frames(separation, place, self.scene.angles)
            add_psf(
                moved,
                self.scene.psf,
                track(self.scene.star, separation, place, self.scene.angles),
                sign * flux * shares,
            )
        fitted = self.fit((separation, angle), moved, reference)
        return np.array(
            [
                fitted.separation - separation,
                (fitted.position_angle - angle + 180) % 360 - 180,
                -2.5 * math.log10(fitted.flux / flux),
            ]
        )


def graph(
    observation: xr.Dataset, reduction: Reduction, count: int, start: tuple[float, float], trials: int
) -> tuple[Graph, list[Key]]:
    """Tasks for a source near ``start`` (px, degrees), and their keys: the fit, then each trial."""
    sector = observation.attrs.get("sector")
    fitter = _Fitter(scene_of(observation, reduction), count, None if sector is None else (sector[0], sector[1]))
    token = digest(identity(observation, reduction), count, start, trials, fitter.sector)
    tasks, cube = as_task(observation["cube"].data)
    more, reference = as_task(observation["reference"].data) if "reference" in observation else ({}, None)
    tasks |= {**more, f"fit-{token}": (partial(fitter.fit, start), cube, reference)}
    keys = [(f"trial-{token}", i) for i in range(trials)]
    tasks |= {key: (partial(fitter.trial, (key[1] + 0.5) / trials), f"fit-{token}", cube, reference) for key in keys}
    return tasks, [f"fit-{token}", *keys]


def result(observation: xr.Dataset, count: int, found: Solution, misses: list[Array]) -> xr.Dataset:
    """Label what the tasks of `graph` gave. Trials that found nothing make the errors infinite."""
    fwhm = observation.attrs["fwhm"]
    separation, position_angle, flux = astuple(found)[:3]
    errors = np.sqrt(np.mean(np.square(misses), axis=0))
    if np.isnan(errors).any():
        errors[:] = np.inf
    contrast = -2.5 * math.log10(flux)
    values = {"separation": separation / fwhm, "position_angle": position_angle, "contrast": contrast}
    values |= {f"{name}_error": error for name, error in zip(list(values), errors / [fwhm, 1, 1], strict=True)}
    attrs = {
        "fwhm": fwhm,
        "pixel_scale": observation.attrs.get("pixel_scale"),
        "n_components": count,
        "trials": len(misses),
    }
    return dataset(values, {}, attrs, _VARIABLES)
