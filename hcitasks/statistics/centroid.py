"""This module finds where to measure a source that may lie a little off its given position, in many images at once.

``images`` are (image, y, x), a ``position`` is (x, y), and all lengths are in px.
"""

import math

import numpy as np

from ..imaging.psf import SIGMA_TO_FWHM
from ..types import Array, Point
from .photometry import Images, fluxes, pick

#: The columns of a Gaussian's parameters: its offset (dx, dy), and the log of its precision, which is 1 / variance.
_OFFSET = slice(0, 2)
_LOG_PRECISION = 2

_FEWEST_PIXELS = 5  # one more than the parameters of a Gaussian, with its amplitude
_WIDEST = 20  # FWHM of the widest Gaussian, in units of the PSF's; it is almost flat across a stamp
_GRID_OFFSETS = 15  # most offsets along x and along y that a fit may start from; chosen to bound the time
_GRID_WIDTHS = 19  # widths that a fit may start from; chosen likewise
_NEWTON_STEPS = 30  # most steps of a fit; chosen to bound the time that one which does not converge takes
_TOLERANCE = 1e-6  # a fit ends when no parameter changes by more, which is far below any effect on the flux

_PEAK_STEP = 0.1  # px between the points of the first grid of the peak search; chosen to resolve any peak
_PEAK_MOST_POINTS = 41  # along each axis of that grid; chosen to bound the time
_PEAK_GRIDS = 7  # each is three times finer than the one before, so the last has steps of about 1e-4 px


def _stamp(images: Images, position: Point, radius: float) -> tuple[Array, Array, Array]:
    """Return the x and y offsets and the values (image, pixel) of the pixels within ``radius`` that every image has."""
    x, y = position
    steps = np.arange(-math.ceil(radius) - 1, math.ceil(radius) + 2)
    columns, rows = np.meshgrid(round(x) + steps, round(y) + steps)
    is_near = np.hypot(columns - x, rows - y) <= radius + 1e-9
    columns = columns[is_near]
    rows = rows[is_near]
    values = pick(images, rows[None], columns[None]).astype(float)
    is_valid = np.isfinite(values).all(axis=0)
    return columns[is_valid] - x, rows[is_valid] - y, values[:, is_valid]


def _unit_gaussians(parameters: Array, x: Array, y: Array) -> tuple[Array, Array, Array]:
    """Return a Gaussian of unit norm (row, pixel) for each row of ``parameters``, on the pixels at ``x`` and ``y``.

    With it come the pixels' offsets from its centre (row, 2, pixel), and its exponent (row, pixel).
    """
    centre_x, centre_y, log_precision = parameters.T[..., None]
    dx = x - centre_x
    dy = y - centre_y
    exponent = -0.5 * np.exp(log_precision) * (dx * dx + dy * dy)
    model = np.exp(np.maximum(exponent, -300))  # the floor keeps the norm from underflowing to zero
    return model / np.linalg.norm(model, axis=1, keepdims=True), np.stack([dx, dy], axis=1), exponent


def _derivatives(parameters: Array, x: Array, y: Array, data: Array, score: Array) -> tuple[Array, Array]:
    """Return the gradient (image, 3) and the negative Hessian (image, 3, 3) of each image's ``score``.

    The score is S = sum(d m) over pixels, with the ``data`` d and the unit Gaussian m. Let J be the derivative of
    log m by the parameters, and r = (d - S m) m. Then the gradient is sum(J r), and the negative Hessian is
    sum(J J' (S m^2 - r)) - sum(H r), where H holds the second derivatives of the Gaussian's exponent.
    """
    model, from_centre, exponent = _unit_gaussians(parameters, x, y)
    precision = np.exp(parameters[:, _LOG_PRECISION])
    jacobian = np.concatenate([from_centre * precision[:, None, None], exponent[:, None]], axis=1)
    jacobian -= jacobian @ (model**2)[..., None]  # the derivative of the normalisation
    misfit = (data - score[:, None] * model) * model
    gradient = (jacobian @ misfit[..., None]).squeeze(-1)
    weights = score[:, None] * model**2 - misfit
    curvature = (jacobian * weights[:, None]) @ jacobian.transpose(0, 2, 1)
    # The exponent is proportional to the precision, so those entries of sum(H r) equal the gradient. The rest vanish.
    curvature[:, _LOG_PRECISION] -= gradient
    curvature[:, _OFFSET, _LOG_PRECISION] -= gradient[:, _OFFSET]
    return gradient, curvature


def _newton_step(gradient: Array, curvature: Array, is_free: Array, damping: Array) -> Array:
    """Return the damped Newton step (image, 3) towards a maximum, in the parameters that are free."""
    eigenvalues, eigenvectors = np.linalg.eigh(curvature * is_free[:, None] * is_free[..., None])
    gradient_along = np.einsum("nij,ni->nj", eigenvectors, gradient * is_free)
    # Dividing by the eigenvalues' absolute values keeps the step uphill at a saddle too.
    step_along = gradient_along / (np.abs(eigenvalues) + damping[:, None])
    return np.einsum("nij,nj->ni", eigenvectors, step_along)


def fitted_offsets(images: Images, position: Point, fwhm: float, search: float) -> Array:
    """Return the offset (dx, dy) of each image's least-squares circular Gaussian, within ``search`` px in x and y.

    The amplitude has a closed form, which leaves maximising a score: the projection of the data on a Gaussian of unit
    norm. A coarse grid finds the best starting point, and damped Newton steps find the maximum. Where no Gaussian has
    a positive amplitude there is nothing to centre on, and the offset is zero.
    """
    x, y, data = _stamp(images, position, fwhm)
    if len(x) < _FEWEST_PIXELS:
        return np.zeros((len(images), 2))
    data /= np.maximum(np.abs(data).max(axis=1, keepdims=True), 1e-300)
    least_log_precision = -2 * math.log(_WIDEST * fwhm / SIGMA_TO_FWHM)
    most_log_precision = 2 * math.log(SIGMA_TO_FWHM)  # a FWHM of one pixel
    lower = np.array([-search, -search, least_log_precision])
    upper = np.array([search, search, most_log_precision])

    steps_each_way = math.ceil(2 * search / max(fwhm / 8, 0.5))
    offsets = np.linspace(-search, search, min(2 * steps_each_way + 1, _GRID_OFFSETS))
    log_precisions = np.linspace(least_log_precision, most_log_precision, _GRID_WIDTHS)
    grid = np.stack(np.meshgrid(offsets, offsets, log_precisions), -1).reshape(-1, 3)
    grid_models, _, _ = _unit_gaussians(grid, x, y)
    grid_scores = data @ grid_models.T
    parameters = grid[grid_scores.argmax(axis=1)]
    best_score = grid_scores.max(axis=1)

    damping = np.full(len(parameters), 1e-3)  # as a fraction of the score
    active = np.flatnonzero(best_score > 0)  # the images whose fit goes on
    for _ in range(_NEWTON_STEPS):
        if not len(active):
            break
        current = parameters[active]
        values = data[active]
        score = best_score[active]
        gradient, curvature = _derivatives(current, x, y, values, score)
        # A parameter that pushes against its bound is held there.
        is_held = ((current <= lower) & (gradient < 0)) | ((current >= upper) & (gradient > 0))
        step = _newton_step(gradient, curvature, ~is_held, damping[active] * score)
        trial = np.clip(current + step, lower, upper)
        trial_models, _, _ = _unit_gaussians(trial, x, y)
        trial_score = np.sum(values * trial_models, axis=1)
        is_better = trial_score >= score
        parameters[active[is_better]] = trial[is_better]
        best_score[active[is_better]] = trial_score[is_better]
        # As in the Levenberg-Marquardt method, a good step lowers the damping, and a bad one raises it.
        lowered = np.maximum(damping[active] / 10, 1e-9)
        raised = damping[active] * 10 + 1e-2
        damping[active] = np.where(is_better, lowered, raised)
        active = active[np.abs(trial - current).max(axis=1) > _TOLERANCE]
    return np.where(best_score[:, None] > 0, parameters[:, _OFFSET], 0)


def peak_offsets(images: Images, position: Point, radius: float, search: float) -> Array:
    """Return the offset (dx, dy) at which each image's aperture sum is largest, within ``search`` px in x and y."""
    x, y = position
    best = np.zeros((len(images), 2))
    reach = search
    points = min(2 * math.ceil(search / _PEAK_STEP) + 1, _PEAK_MOST_POINTS)
    for _ in range(_PEAK_GRIDS):
        steps = np.linspace(-reach, reach, points)
        grid = np.stack(np.meshgrid(steps, steps), -1).reshape(-1, 2)
        trials = np.clip(best[:, None] + grid, -search, search)  # (image, point, 2)
        # While all images try the same offsets, the first one's aperture weights serve them all.
        distinct_trials = trials if best.any() else trials[:1]
        dx, dy = np.moveaxis(distinct_trials, -1, 0)
        sums = fluxes(images, x + dx, y + dy, radius)
        highest = np.nan_to_num(sums, nan=-np.inf).argmax(axis=1)
        best = trials[np.arange(len(images)), highest]
        # The next grid extends one step of this one each way, in thirds of that step.
        reach = 2 * reach / (points - 1)
        points = 7
    return best
