"""A companion's place and brightness, by taking a planet out until nothing of it is left."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..imaging.geometry import locate, polar_pixels, sky_position
from ..types import Array, Point
from .photometry import flux_at

#: Takes a separation in px, a position angle and fluxes, and gives the residuals with such planets taken out.
Without = Callable[[float, float, list[float]], Array]

BRIGHTEST = 100.0  # times the star. A fit beyond that has run away, as a planet that PCA absorbs whole can


@dataclass(frozen=True)
class Solution:
    separation: float  # px
    position_angle: float
    flux: float  # relative to the star; NaN if no planet improves on none
    converged: bool = False
    left: float = math.nan  # the rms that is left at the source, over that of the rest of its ring
    spectrum: Array | None = None  # the flux in each channel, if that was fitted


class _Problem:
    """Its parameters are (x, y, log flux), and its cost the squared residual within a FWHM of some place."""

    def __init__(self, without: Without, side: int, fwhm: float) -> None:
        self.without = without
        self.side = side
        self.fwhm = fwhm

    def images(self, p: Array, factors: Sequence[float] = (1.0,)) -> Array:
        separation, position_angle = (float(v) for v in sky_position(self.side, p[0], p[1]))
        return self.without(separation, position_angle, [math.exp(p[2]) * f for f in factors]).astype(float)

    def near(self, about: Array, fwhms: float = 1.0) -> Array:
        return polar_pixels(self.side, (about[0], about[1]))[0] <= fwhms * self.fwhm

    def scanned(self, place: Point, flux: float) -> Array | None:
        """With the best of many fluxes around a guess, which may be wrong by several magnitudes."""
        p = np.array([*place, math.log(flux)])
        factors = [0.0, *np.geomspace(1 / 16, 16, 17).tolist()]
        near = self.near(p)
        for _ in range(3):
            best = int(np.nansum(self.images(p, factors)[:, near] ** 2, axis=1).argmin())
            if best == 0:
                return None
            p[2] += math.log(factors[best])
            if 1 < best < len(factors) - 1:
                break
        return p

    def descended(self, p: Array, steps: int = 25) -> tuple[Array, bool]:
        """By Gauss-Newton steps, and whether they came to rest. The residual is nearly linear close to the answer."""
        nudge = np.array([0.004 * self.fwhm, 0.004 * self.fwhm, 0.01])
        reach = np.array([0.2 * self.fwhm, 0.2 * self.fwhm, 0.4])
        centre = p
        for _ in range(steps):
            here, brighter = self.images(p, [1.0, math.exp(nudge[2])])
            moved = [self.images(p + nudge * axis)[0] for axis in np.eye(3)[:2]]
            if math.dist(p[:2], centre[:2]) > 0.1 * self.fwhm:
                centre = p  # the region follows the source, but not so closely that the cost jitters
            near = self.near(centre) & np.isfinite(here)
            slopes = (np.array([*moved, brighter]) - here)[:, near] / nudge[:, None]
            step = np.linalg.lstsq(slopes.T, -here[near])[0]
            step /= max(np.abs(step / reach).max(), 1)
            while np.abs(step / nudge).max() > 0.1 and np.sum(self.images(p + step)[0, near] ** 2) > np.sum(
                here[near] ** 2
            ):
                step /= 2
            p = p + step
            if np.abs(step / nudge).max() <= 0.1:
                return p, True
        return p, False

    def gain(self, p: Array) -> float:
        """The cost without the planet taken out, over that with."""
        before, after = np.nansum(self.images(p, [0.0, 1.0])[:, self.near(p)] ** 2, axis=1)
        return float(before / after) if after else 0.0

    def left(self, p: Array) -> float:
        image = self.images(p)[0]
        radius = polar_pixels(self.side)[0]
        ring = (np.abs(radius - sky_position(self.side, p[0], p[1])[0]) <= self.fwhm) & np.isfinite(image)
        inside = image[ring & self.near(p)]
        outside = image[ring & ~self.near(p)]
        return (
            float(np.sqrt(np.mean(inside**2)) / (1.48 * np.median(np.abs(outside))))
            if outside.any() and inside.any()
            else math.nan
        )


def negative_injection(
    without: Without, plain: Without | None, psf: Array, start: tuple[float, float], fwhm: float
) -> Solution:
    """The planet near ``start`` (px, degrees) whose removal leaves the least within a FWHM of it.

    PCA absorbs a bright source whether or not most of it is taken out, which makes false minima. So the search
    starts from the answer of ``plain``, a reduction that has none. If that leaves more than noise, it also starts
    from ``start`` itself, and the better of the two ends is kept.
    """
    star = flux_at(psf[None], (len(psf) // 2,) * 2, fwhm / 4)[0]

    def first_guess(reduction: Without) -> tuple[_Problem, Array | None]:
        image = reduction(*start, [0.0])
        problem = _Problem(reduction, image.shape[-1], fwhm)
        place = locate(problem.side, *start)
        seen = np.nanmax(np.abs(image[0, problem.near(np.array(place), 0.5)]), initial=0) * math.pi * (fwhm / 4) ** 2
        return problem, problem.scanned(place, max(2 * seen / star, 1e-12))

    problem, guess = first_guess(without)
    origin = np.array(locate(problem.side, *start))
    ends = []
    if plain:
        simple, rough = first_guess(plain)
        ends += [] if rough is None else [problem.descended(simple.descended(rough, 6)[0])]
    settled = ends and ends[0][1] and math.dist(ends[0][0][:2], origin) <= fwhm and problem.left(ends[0][0]) < 2
    if guess is not None and not settled:
        ends.append(problem.descended(guess))
    if not ends or (guess is None and problem.gain(ends[0][0]) < 4):
        return Solution(*start, math.nan)
    ends = [end for end in ends if math.dist(end[0][:2], origin) <= fwhm] or [(ends[0][0], False)]
    region = problem.near(origin, 2)
    p, converged = min(ends, key=lambda end: np.nansum(problem.images(end[0])[0, region] ** 2))
    separation, position_angle = sky_position(problem.side, p[0], p[1])
    converged = converged and math.exp(p[2]) < BRIGHTEST
    return Solution(float(separation), float(position_angle), math.exp(p[2]), converged, problem.left(p))
