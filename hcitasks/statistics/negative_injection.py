"""Fit a companion's position and flux by negative injection: take a planet out until nothing of it is left.

The parameters ``p`` of a fit are x and y in px, then one flux for each channel, relative to the star.
`negative_injection` fits the combined residual, as one channel. `with_spectrum` goes on from there, and fits all
channels at once, since under ASDI light in one changes what is subtracted from the others.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from ..imaging.band import Band
from ..imaging.geometry import locate, polar_pixels, sky_position
from ..types import Array, Point
from .photometry import flux_at

#: Takes a separation in px, a position angle and fluxes, and gives the residual images with such planets taken out.
Without = Callable[[float, float, list[float]], Array]
#: Takes a place (px, degrees) and the fluxes (planet, channel) to add, and gives residuals (planet, channel, pixel).
Residuals = Callable[[float, float, Array], Array]
#: Takes flat pixel indices, and gives the `Residuals` on them, or None if the reduction does not show its channels.
OnPixels = Callable[[Array], Residuals | None]
#: The parameters at which a descent ended, and whether it came to rest there.
_End = tuple[Array, bool]

_BRIGHTEST = 100.0  # times the star. A fit beyond that has run away, as a planet that PCA absorbs whole can
_RING_PIXELS = 300  # at most, for a channel's noise: more would estimate it better, but each has to be reduced
_SPECKLE = 3  # times the noise: chosen to allow for a speckle under the source in a reduction without components
_CLEAN = 2  # times the noise: a fit that leaves less is trusted, which saves a descent from another start
_AT_REST = 0.02  # chi squared per parameter: a step that gains less moves the fit by a small part of its error


@dataclass(frozen=True)
class Solution:
    """A Solution holds a fitted companion, and says how far to trust it."""

    separation: float  # px
    position_angle: float  # degrees
    flux: float  # relative to the star; NaN if no planet improves on none
    converged: bool = False
    left: float = math.nan  # the rms that is left at the source, over the noise of the rest of its ring
    spectrum: Array | None = None  # the flux in each channel, if that was fitted


@dataclass(frozen=True)
class _Problem:
    """A _Problem minimises the squared residual within a FWHM of ``centre``, in units of each channel's noise."""

    reduction: OnPixels
    centre: Point
    valid: Array  # the mask of the pixels that may be used
    peaks: Array  # of each channel's PSF
    fwhm: float

    @property
    def flat(self) -> bool:
        """Say whether one flux is fitted. Its residuals are whole images, so that any pixels of them come free."""
        return len(self.peaks) == 1

    def about(self, p: Array) -> "_Problem":
        return replace(self, centre=(p[0], p[1]))

    def disc(self, fwhms: float) -> Array:
        """Return the mask of the valid pixels within that many FWHM of the centre."""
        return self.valid & (polar_pixels(len(self.valid), self.centre)[0] <= fwhms * self.fwhm)

    @cached_property
    def regions(self) -> list[Residuals]:
        """Return the residuals near the source and on the rest of its ring, or fewer if the reduction has none."""
        side, near = len(self.valid), self.disc(1)
        off_ring = np.abs(polar_pixels(side)[0] - sky_position(side, *self.centre)[0])
        ring = np.flatnonzero(self.valid & ~near & (off_ring <= self.fwhm))
        if not self.flat:
            ring = ring[:: math.ceil(len(ring) / _RING_PIXELS) or 1]
        return [shown for pixels in (np.flatnonzero(near), ring) if len(pixels) and (shown := self.reduction(pixels))]

    def place(self, p: Array) -> tuple[float, float]:
        """Return the separation in px and the position angle."""
        separation, position_angle = sky_position(len(self.valid), p[0], p[1])
        return float(separation), float(position_angle)

    def without(self, p: Array, fluxes: Array) -> Array:
        """Return the residuals near the source with each row of ``fluxes`` taken out: (row, channel, pixel)."""
        return self.regions[0](*self.place(p), -fluxes)

    def values(self, p: Array) -> Array:
        """Return the residual near the source with the planet ``p`` taken out: (channel, pixel)."""
        return self.without(p, p[None, 2:])[0]

    def noise(self, p: Array) -> Array:
        """Return the ring's standard deviation, as (channel, 1). It is infinite in a channel that does not see it."""
        rows = (np.abs(row[np.isfinite(row)]) for row in self.regions[1](*self.place(p), -p[None, 2:])[0])
        # For Gaussian noise that is 1.48 median absolute values, and the median ignores the source's side lobes.
        return np.array([[1.48 * np.median(row) if row.any() else np.inf] for row in rows])

    def left(self, p: Array) -> float:
        """Return the rms residual near the source, over the noise."""
        return float(np.sqrt(np.nanmean((self.values(p) / self.noise(p)) ** 2)))

    def _slopes(self, p: Array, here: Array, noise: Array) -> tuple[Array, Array]:
        """Return for each parameter a nudge that shows about as much as the noise, and its effect in a column."""
        # The bounds keep a nudge above the rounding of float32, and a shift small enough to act linearly.
        brightest = np.abs(p[2:]).max()
        faintest = np.maximum(np.nan_to_num(noise[:, 0], posinf=0) / self.peaks, 1e-5 * brightest)
        if self.flat:  # a coarser slope would shift a faint source's minimum
            faintest = np.minimum(faintest, 0.01 * brightest)
        shift = self.fwhm * np.clip(np.median(faintest) / brightest, 1e-4, 0.004 if self.flat else 0.02)
        brighter = self.without(p, p[2:] + np.diag(faintest))
        changed = np.concatenate([[self.values(p + shift * axis) for axis in np.eye(2, len(p))], brighter])
        return np.array([shift, shift, *faintest]), np.nan_to_num((changed - here) / noise).reshape(len(p), -1).T

    def descended(self, p: Array, rounds: int = 12) -> _End:
        """Descend from ``p`` by Gauss-Newton steps. Slopes are dear, so each round's serve up to four steps."""
        problem = self.about(p) if self.flat else self
        here = problem.values(p)
        least = _AT_REST * len(p) * self.fwhm**2  # pixels within a FWHM of each other count as one
        for _ in range(rounds):
            noise = problem.noise(p)
            nudges, slopes = problem._slopes(p, here, noise)
            first = cost = np.nansum((here / noise) ** 2)
            for _ in range(4):
                step = np.linalg.lstsq(slopes, -np.nan_to_num(here / noise).ravel(), rcond=1e-6)[0] * nudges
                # Slopes hold for a fraction of a FWHM. A channel's flux may pass zero, but the whole flux may not.
                step /= max(math.hypot(*step[:2]) / (0.2 * self.fwhm), abs(step[2] / p[2]) / 0.4 if self.flat else 0, 1)
                before = cost
                for share in (1, 0.4, 0.1):
                    there = problem.values(p + share * step)
                    if (lower := np.nansum((there / noise) ** 2)) < cost:
                        p, here, cost = p + share * step, there, lower
                        break
                strayed = self.flat and math.dist(p[:2], problem.centre) > 0.1 * self.fwhm
                if strayed or before - cost < least:
                    break
            if strayed:  # the region follows the source, but not so closely that the cost jitters
                problem = self.about(p)
                here = problem.values(p)
            elif first - cost < least:
                return p, True
        return p, False


def _flat_problem(
    without: Without, psf: Array, start: tuple[float, float], fwhm: float
) -> tuple[_Problem, Array | None]:
    """Return the problem of one flux at ``start``, and a first guess, which is None if no planet improves on none."""
    images = lru_cache(4)(lambda r, angle, *fluxes: without(r, angle, list(fluxes)).reshape(len(fluxes), 1, -1))

    def on_pixels(pixels: Array) -> Residuals:  # the source and its ring are cut from the same cached images
        return lambda r, angle, fluxes: images(r, angle, *(-fluxes[:, 0]).tolist())[..., pixels].astype(float)

    image = without(*start, [0.0])[0]
    problem = _Problem(on_pixels, locate(len(image), *start), np.ones(image.shape, bool), psf.max()[None], fwhm)
    star = flux_at(psf[None], (len(psf) // 2,) * 2, fwhm / 4)[0]
    seen = np.nanmax(np.abs(image[problem.disc(0.5)]), initial=0) * math.pi * (fwhm / 4) ** 2
    p = np.array([*problem.centre, max(2 * seen / star, 1e-12)])  # as if the throughput were a half
    # That may be wrong by magnitudes, so scan 3 mag either way, and again if the best is at an end of the scan.
    factors = np.array([0, *np.geomspace(1 / 16, 16, 17)])
    for _ in range(3):
        best = np.nansum(problem.without(p, p[2] * factors[:, None]) ** 2, axis=(1, 2)).argmin()
        if best == 0:
            return problem, None
        p[2] *= factors[best]
        if 1 < best < len(factors) - 1:
            break
    return problem, p


def negative_injection(
    without: Without, plain: Without | None, psf: Array, start: tuple[float, float], fwhm: float
) -> Solution:
    """Find the planet near ``start`` (px, degrees) whose removal leaves the least within a FWHM of it.

    PCA absorbs a bright source whether or not most of it is taken out, which makes false minima. So the search
    starts from the answer of ``plain``, a reduction that has none. If that leaves more than noise, it also starts
    from ``start`` itself, and the better of the two ends is kept.
    """
    problem, guess = _flat_problem(without, psf, start, fwhm)

    def stayed(p: Array) -> bool:
        return math.dist(p[:2], problem.centre) <= fwhm

    def explains(p: Array) -> bool:
        """Say whether taking the planet out more than halves the rms there."""
        before, after = np.nansum(problem.about(p).without(p, np.array([[0], p[2:]])) ** 2, axis=(1, 2))
        return bool(0 < 4 * after <= before)

    ends = []
    if plain:
        simple, rough = _flat_problem(plain, psf, start, fwhm)
        ends += [] if rough is None else [problem.descended(simple.descended(rough, 6)[0])]
    settled = any(at_rest and stayed(p) and problem.about(p).left(p) < _CLEAN for p, at_rest in ends)
    if guess is not None and not settled:
        ends.append(problem.descended(guess))
    if not ends or (guess is None and not explains(ends[0][0])):
        return Solution(*start, math.nan)
    ends = [end for end in ends if stayed(end[0])] or [(ends[0][0], False)]
    wider = replace(problem, fwhm=2 * fwhm)  # its region holds those of all ends, so that they compare fairly
    p, converged = min(ends, key=lambda end: np.nansum(wider.values(end[0]) ** 2))
    return Solution(*problem.place(p), float(p[2]), converged and bool(p[2] < _BRIGHTEST), problem.about(p).left(p))


def _best_spectrum(problem: _Problem, simple: _Problem | None, flat: Array) -> _End:
    """Descend from the answer of the ``simple`` problem, which has no false minima, and if need be from ``flat``.

    What is left of a bright source can become a component, and then vanishes along with its channel's noise. The
    simple problem still shows it, so such an end is refused. Without another, the simple answer stands.
    """
    if not simple or len(simple.regions) < 2:
        return problem.descended(flat)
    rough = simple.descended(flat, 4)
    near = math.dist(rough[0][:2], flat[:2]) <= problem.fwhm / 2
    allowed = max(1.5 * simple.left(rough[0]), _SPECKLE)  # the simple answer is the least, so others get some slack
    ends = []
    for start in [rough[0]] * near + [flat]:
        if simple.left((end := problem.descended(start))[0]) < allowed:
            ends.append(end)
            if end[1] and problem.left(end[0]) < _CLEAN:
                return end
    noise = problem.noise(ends[0][0]) if ends else 1
    return min(ends, key=lambda end: np.nansum((problem.values(end[0]) / noise) ** 2), default=rough)


def with_spectrum(
    found: Solution, reduction: OnPixels, plain: OnPixels | None, band: Band, valid: Array, fwhm: float
) -> Solution:
    """Fit the position and each channel's flux, from what `negative_injection` found. ``plain`` is as it is there.

    A channel that does not see the source gets NaN. If the reduction does not show its channels, nothing changes.
    """
    centre = locate(len(valid), found.separation, found.position_angle)
    problem = _Problem(reduction, centre, valid, band.psfs.max(axis=(1, 2)), fwhm)
    if len(problem.regions) < 2:
        return found
    flat = np.array([*centre, *np.full(len(band.psfs), found.flux)])
    p, converged = _best_spectrum(problem, replace(problem, reduction=plain) if plain else None, flat)
    seen = (np.isfinite(problem.values(p)).mean(axis=1) >= 0.5) & np.isfinite(problem.noise(p)[:, 0])
    spectrum = np.where(seen, p[2:], np.nan)
    flux = band.mean(band.filled(spectrum)) if seen.any() else math.nan
    converged = converged and flux > 0 and math.dist(p[:2], centre) <= fwhm / 2 and np.abs(p[2:]).max() < _BRIGHTEST
    return Solution(*problem.place(p), flux if flux > 0 else math.nan, converged, problem.left(p), spectrum)
