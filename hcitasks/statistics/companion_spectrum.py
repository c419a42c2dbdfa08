"""A companion's flux in each wavelength channel, by taking it out of all of them at once.

The channels cannot be fitted one by one: under ASDI, light in one changes what is subtracted from the others.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..imaging.band import Band
from ..imaging.geometry import locate, polar_pixels, sky_position
from ..types import Array
from .companion import BRIGHTEST, Solution

#: Takes a place (px, degrees) and the fluxes (planet, channel) to add, and gives residuals (planet, channel, pixel).
Residuals = Callable[[float, float, Array], Array]

_RING_PIXELS = 300  # from which a channel's noise is told
_SPECKLE = 3  # times the noise: what a speckle under the source may leave in a reduction without components
_AT_REST = 0.02  # the gain in chi squared, per parameter, below which a step is not worth taking


@dataclass(frozen=True)
class _Problem:
    """Its parameters are x, y and each channel's flux. Its cost is the squared residual over each channel's noise."""

    near: Residuals  # within a FWHM of the source
    ring: Residuals  # on the rest of its ring
    band: Band
    side: int
    fwhm: float

    def _without(self, residuals: Residuals, p: Array, fluxes: Array) -> Array:
        separation, position_angle = sky_position(self.side, p[0], p[1])
        return residuals(float(separation), float(position_angle), -np.atleast_2d(fluxes))

    def values(self, p: Array) -> Array:
        return self._without(self.near, p, p[2:])[0]

    def noise(self, p: Array) -> Array:
        """(channel, 1). It is infinite where a channel does not see the ring."""
        rows = (np.abs(row[np.isfinite(row)]) for row in self._without(self.ring, p, p[2:])[0])
        return np.array([[1.48 * np.median(row) if row.any() else np.inf] for row in rows])

    def _slopes(self, p: Array, here: Array, noise: Array) -> tuple[Array, Array]:
        """A nudge of each parameter that shows about as much as the noise, and what it does: (sample, parameter)."""
        faintest = np.nan_to_num(noise[:, 0], posinf=0) / self.band.psfs.max(axis=(1, 2))
        faintest = np.maximum(faintest, 1e-5 * np.abs(p[2:]).max())
        shift = self.fwhm * np.clip(np.median(faintest) / np.abs(p[2:]).max(), 1e-4, 0.02)
        moved = [self.values(p + shift * axis) for axis in np.eye(2, len(p))]
        changed = np.concatenate([moved, self._without(self.near, p, p[2:] + np.diag(faintest))])
        return np.array([shift, shift, *faintest]), np.nan_to_num((changed - here) / noise).reshape(len(p), -1).T

    def descended(self, p: Array, rounds: int = 12) -> tuple[Array, bool]:
        """By Gauss-Newton steps, and whether they came to rest. Slopes are dear, so each set serves several."""
        here = self.values(p)
        least = _AT_REST * len(p) * self.fwhm**2  # pixels within a FWHM of each other count as one
        for _ in range(rounds):
            noise = self.noise(p)
            nudges, slopes = self._slopes(p, here, noise)
            first = cost = np.nansum((here / noise) ** 2)
            for _ in range(4):
                step = np.linalg.lstsq(slopes, -np.nan_to_num(here / noise).ravel(), rcond=1e-6)[0] * nudges
                step /= max(math.hypot(*step[:2]) / (0.2 * self.fwhm), 1)
                before = cost
                for share in (1, 0.4, 0.1):
                    there = self.values(p + share * step)
                    if (lower := np.nansum((there / noise) ** 2)) < cost:
                        p, here, cost = p + share * step, there, lower
                        break
                if before - cost < least:
                    break
            if first - cost < least:
                return p, True
        return p, False

    def left(self, p: Array) -> float:
        """As in `Solution`."""
        return float(np.sqrt(np.nanmean((self.values(p) / self.noise(p)) ** 2)))


def _best_end(problem: _Problem, simple: _Problem | None, flat: Array) -> tuple[Array, bool]:
    """From the answer of the ``simple`` problem, which has no false minima, and if need be from a flat spectrum.

    What is left of a bright source can become a component, and then vanishes along with its channel's noise. The
    simple problem still shows it, so such an end is refused. Without another, the simple answer stands.
    """
    if not simple:
        return problem.descended(flat)
    rough = simple.descended(flat, 4)
    near = math.dist(rough[0][:2], flat[:2]) <= problem.fwhm / 2
    allowed = max(1.5 * simple.left(rough[0]), _SPECKLE)
    ends = []
    for start in [rough[0]] * near + [flat]:
        if simple.left((end := problem.descended(start))[0]) < allowed:
            ends.append(end)
            if end[1] and problem.left(end[0]) < 2:
                return end
    noise = problem.noise(ends[0][0]) if ends else 1
    return min(ends, key=lambda end: np.nansum((problem.values(end[0]) / noise) ** 2), default=rough)


def with_spectrum(
    found: Solution,
    reduction: Callable[[Array], Residuals | None],
    plain: Callable[[Array], Residuals | None] | None,
    band: Band,
    valid: Array,
    fwhm: float,
) -> Solution:
    """Go on from the fit of a flat spectrum. ``reduction`` and ``plain`` take flat pixels; see `negative_injection`.

    A channel that does not see the source gets NaN. If the reduction does not show its channels, nothing changes.
    """
    side = len(valid)
    place = locate(side, found.separation, found.position_angle)
    near = polar_pixels(side, place)[0] <= fwhm
    ring = np.flatnonzero(valid & ~near & (np.abs(polar_pixels(side)[0] - found.separation) <= fwhm))
    regions = np.flatnonzero(valid & near), ring[:: -(-len(ring) // _RING_PIXELS) or 1]

    def problem_of(source: Callable[[Array], Residuals | None] | None) -> _Problem | None:
        shown = [residuals for pixels in regions if source and len(pixels) and (residuals := source(pixels))]
        return _Problem(shown[0], shown[1], band, side, fwhm) if len(shown) == 2 else None

    if not (problem := problem_of(reduction)):
        return found
    flat = np.array([*place, *np.full(len(band.psfs), found.flux)])
    p, converged = _best_end(problem, problem_of(plain), flat)
    noise = problem.noise(p)
    seen = (np.isfinite(problem.values(p)).mean(axis=1) >= 0.5) & np.isfinite(noise[:, 0])
    separation, position_angle = sky_position(side, p[0], p[1])
    spectrum = np.where(seen, p[2:], np.nan)
    flux = band.mean(band.filled(spectrum)) if seen.any() else math.nan
    return replace(
        found,
        separation=float(separation),
        position_angle=float(position_angle),
        flux=flux if flux > 0 else math.nan,
        converged=converged and flux > 0 and math.dist(p[:2], place) <= fwhm / 2 and np.abs(p[2:]).max() < BRIGHTEST,
        left=problem.left(p),
        spectrum=spectrum,
    )
