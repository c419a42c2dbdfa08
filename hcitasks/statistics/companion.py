"""A companion's place and brightness, by taking a planet out until nothing of it is left."""

import math
from collections.abc import Callable

import numpy as np

from ..imaging.geometry import locate, sky_position
from ..types import Array

_STEPS = 15


def negative_injection(
    residual_without: Callable[[float, float, list[float]], Array],
    side: int,
    start: tuple[float, float],
    fwhm: float,
    flux: float,
) -> tuple[float, float, float]:
    """(separation, position angle, flux) that minimise the squared residual within a FWHM of the source.

    ``residual_without(separation, position_angle, fluxes)`` gives the residuals with such planets taken
    out. ``flux`` is a first guess that may be wrong by several magnitudes. A scan in flux is followed by
    Gauss-Newton steps, which converge quickly because the residual is nearly linear close to the answer.
    The flux is NaN if no planet improves on none.
    """
    rows, columns = np.indices((side, side))

    def images(p: Array, factors: list[float]) -> Array:
        separation, position_angle = (float(v) for v in sky_position(side, p[0], p[1]))
        return residual_without(separation, position_angle, [math.exp(p[2]) * f for f in factors]).astype(float)

    def cost(stack: Array, about: Array) -> Array:
        return np.nansum(stack[:, np.hypot(columns - about[0], rows - about[1]) <= fwhm] ** 2, axis=1)

    p = np.array([*locate(side, *start), math.log(flux)])
    factors = [0.0, *np.geomspace(1 / 16, 16, 17).tolist()]
    for _ in range(3):
        best = int(cost(images(p, factors), p).argmin())
        if best == 0:
            return *start, math.nan
        p[2] += math.log(factors[best])
        if 1 < best < len(factors) - 1:
            break
    nudge = np.array([0.004 * fwhm, 0.004 * fwhm, 0.01])
    reach = np.array([0.2 * fwhm, 0.2 * fwhm, 0.4])
    centre = p.copy()
    for _ in range(_STEPS):
        here, brighter = images(p, [1.0, math.exp(nudge[2])])
        moved = [images(p + nudge * axis, [1.0])[0] for axis in np.eye(3)[:2]]
        if math.dist(p[:2], centre[:2]) > 0.1 * fwhm:
            centre = p.copy()  # the region follows the source, but not so closely that the cost jitters
        near = (np.hypot(columns - centre[0], rows - centre[1]) <= fwhm) & np.isfinite(here)
        slopes = (np.array([*moved, brighter]) - here)[:, near] / nudge[:, None]
        step = np.linalg.lstsq(slopes.T, -here[near])[0]
        step /= max(np.abs(step / reach).max(), 1)
        while np.abs(step / nudge).max() > 0.1 and cost(images(p + step, [1.0]), centre) > cost(here[None], centre):
            step /= 2
        p += step
        if np.abs(step / nudge).max() <= 0.1:
            break
    separation, position_angle = sky_position(side, p[0], p[1])
    return float(separation), float(position_angle), math.exp(p[2])
