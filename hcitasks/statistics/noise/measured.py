"""This module fits the tail of T's distribution to counted false alarms.

The statistic T compares one signal with ``n`` noise values. Its Gaussian significance is its false-positive fraction
(FPF), in sigma, if the noise is Gaussian. Its measured significance is its FPF under the fitted tail.

The T that a threshold needs is ``exp(scale) * gaussian ** (1 - w) * laplace ** w``. Here ``gaussian`` and ``laplace``
are the T that those noise models need, both at a shifted threshold.

- ``w`` makes the tail heavier, and may exceed 1.
- The scale is for noise that makes T larger by a steady factor, as where some position angles are noisier.
- The shift accounts for the search and for correlated neighbours. Those multiply the FPF by about the same factor at
  any level, so it falls as 1 / sigma.

One star's false alarms can hardly tell the three apart, though they differ at 5 sigma. So the threshold is the
posterior mean of log T over a grid of (w, scale, shift), and its interval comes from the posterior's width.
"""

import math
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from scipy import special

from ...types import Array
from . import MODELS
from .gaussian import Gaussian

#: The axes of a posterior. w runs from a little thinner than Gaussian noise.
_WEIGHTS = np.linspace(-0.05, 2.95, 16)
_SCALES = np.linspace(-0.3, 0.9, 25)
_SHIFTS = np.linspace(-0.8, 0.8, 17)
#: The prior is Gaussian about plain Gaussian noise. Its widths span the kinds of noise in benchmarks/noises.py.
_LOG_PRIOR = -0.5 * (_WEIGHTS[:, None, None] ** 2 + (_SCALES[:, None] / 0.3) ** 2 + (_SHIFTS / 0.3) ** 2)
#: The thresholds in sigma at which curves are tabulated: densely where limits are quoted, and sparsely beyond.
_THRESHOLDS = np.concatenate([np.linspace(0.2, 8, 40), np.geomspace(8.5, 30, 10)])
_LOWEST_LEVEL = 1.5  # Gaussian sigma from which tests are fitted; lower gives more, but says less about the tail
_MOST_ABOVE = 150  # independent tests above the fit's first level; chosen so that ample data is fitted further out
#: The rms error in log T, for each sigma beyond the last false alarm, from a tail that has none of these forms. Those
#: kinds of noise are missed by about as much at 4 sigma, even on average.
_FORM_ERROR = 0.05
_CONFIDENCE = 0.9  # of an interval
_LARGEST_LOG = 700  # exp(700) is near the largest float


def _shifted(sigma: Array, shift: Array | float) -> Array:
    """Lower thresholds in sigma by an amount that is ``shift`` at about 2 sigma, and falls as 1 / sigma."""
    return sigma - shift * 2.2 / np.hypot(sigma, 1)


def _interpolate(x: Array | float, table_x: Array, table_y: Array) -> Array:
    """Interpolate a table at ``x`` as `np.interp` does, but go on with a slope of one beyond its ends."""
    return np.interp(x, table_x, table_y) + x - np.clip(x, table_x[0], table_x[-1])


@lru_cache(maxsize=1024)
def _log_t_curves(n: int) -> Array:
    """Return the log T (w, threshold) that each of `_THRESHOLDS` needs, without a scale or a shift."""
    gaussian = np.log(Gaussian().required_t(_THRESHOLDS, n))
    laplace = np.log(MODELS["laplace"].required_t(_THRESHOLDS, n))
    log_t = np.minimum(gaussian + _WEIGHTS[:, None] * (laplace - gaussian), _LARGEST_LOG)
    return np.maximum.accumulate(log_t, axis=1)  # a curve is also read backwards, so it must never fall


@lru_cache(maxsize=256)
def _shifted_log_t_curves(n: int) -> Array:
    """Return `_log_t_curves` for each shift, as (w, shift, threshold)."""
    # These are the thresholds (shift, threshold) that `_shifted` lowers to `_THRESHOLDS`.
    unshifted = np.array([_interpolate(_THRESHOLDS, _shifted(_THRESHOLDS, shift), _THRESHOLDS) for shift in _SHIFTS])
    return np.array([_interpolate(unshifted, _THRESHOLDS, curve) for curve in _log_t_curves(n)])


def _rounded_sizes(n: Array) -> Array:
    """Round numbers of noise values above 100 to steps of 25%, within which tails hardly differ. It saves time."""
    steps = np.rint(np.log(np.maximum(n, 1) / 100) / np.log(1.25))
    return np.where(n > 100, np.rint(100 * 1.25**steps), n)


def _log_likelihood(n: int, tests: float, above: Array, levels: Array) -> Array:
    """Return the log likelihood (w, scale, shift) that ``above`` (level,) of the ``tests`` exceed Gaussian ``levels``.

    It is multinomial: the sum over bins of the number of tests in a bin, times the log of the bin's probability.
    The first bin lies below the first level, and the last above the last level.
    """
    in_bin = -np.diff([tests, *above, 0])
    n_bins = np.flatnonzero(in_bin > 1e-9).max() + 1  # the empty bins at the top add nothing
    log_t = np.log(Gaussian().required_t(levels[:n_bins], n))
    unscaled_log_t = log_t - _SCALES[:, None]
    # Each form's curve gives the significance that it assigns to each level, as (w, scale, level).
    sigma = np.array([_interpolate(unscaled_log_t, curve, _THRESHOLDS) for curve in _log_t_curves(n)])
    fpf = special.ndtr(-_shifted(sigma[:, :, None], _SHIFTS[:, None]))  # (w, scale, shift, level)
    bin_probability = -np.diff(fpf, prepend=1, append=0)[..., :n_bins]
    return np.log(np.maximum(bin_probability, 1e-300)) @ in_bin[:n_bins]


@dataclass(frozen=True)
class Tail:
    """A Tail holds the posterior probability of each (w, scale, shift), given the counted false alarms."""

    posterior: Array
    tests: float  # how many independent ones were counted
    _cache: dict[int, Array] = field(default_factory=dict, repr=False, compare=False)  # `_gaussian_thresholds`, by n

    @classmethod
    def fitted(cls, n: Array, tests: Array, above: Array, levels: Array) -> "Tail":
        """Fit a tail to the ``tests`` (ring,), of which ``above`` (ring, level) exceed each of the Gaussian ``levels``.

        ``n`` is each ring's number of noise values. Rings with the same number are fitted together.
        """
        is_in_tail = (levels >= _LOWEST_LEVEL) & (above.sum(axis=0) <= _MOST_ABOVE)
        used = np.flatnonzero(is_in_tail)[::2]  # every second level, which halves the work
        if not len(used):
            used = np.array([len(levels) - 1])
        log_posterior = _LOG_PRIOR.copy()
        sizes = _rounded_sizes(n)
        for size in np.unique(sizes[tests > 0]).astype(int).tolist():
            has_size = sizes == size
            total_above = above[has_size][:, used].sum(axis=0)
            log_posterior += _log_likelihood(size, tests[has_size].sum(), total_above, levels[used])
        posterior = np.exp(log_posterior - log_posterior.max())
        return cls(posterior / posterior.sum(), float(tests.sum()))

    def _gaussian_thresholds(self, n: int) -> Array:
        """Return the Gaussian significance of the T that each of `_THRESHOLDS` needs, by the mean of log T."""
        if n not in self._cache:
            # The scale only adds to log T, so it is averaged by itself.
            by_scale = self.posterior.sum(axis=(0, 2))
            by_weight_and_shift = self.posterior.sum(axis=1)
            log_t = np.tensordot(by_weight_and_shift, _shifted_log_t_curves(n)) + by_scale @ _SCALES
            self._cache[n] = np.maximum.accumulate(Gaussian().significance(np.exp(log_t), n))
        return self._cache[n]

    def significance(self, gaussian: Array, n: int) -> Array:
        """Convert the Gaussian significance of a test with ``n`` noise values to its measured one."""
        with np.errstate(invalid="ignore"):
            return _interpolate(gaussian, self._gaussian_thresholds(n), _THRESHOLDS)

    def required(self, sigma: Array, n: int) -> Array:
        """Return the Gaussian significance that a test with ``n`` noise values needs to reach a measured ``sigma``."""
        return _interpolate(sigma, _THRESHOLDS, self._gaussian_thresholds(n))

    def interval(self, sigma: float, n: int) -> Array:
        """Return the low and the high end of the 90% interval of the Gaussian significance that ``sigma`` needs.

        Log T is taken as Gaussian. Its variance is the posterior's, plus that of `_FORM_ERROR` where it extrapolates.
        """
        # The factor keeps the index below the last, so that there is always a next threshold to interpolate to.
        position = np.interp(sigma, _THRESHOLDS, np.arange(len(_THRESHOLDS)) * (1 - 1e-9))
        index = int(position)
        fraction = position - index
        neighbours = _shifted_log_t_curves(n)[..., index : index + 2]
        unscaled_log_t = neighbours @ [1 - fraction, fraction]  # (w, shift)
        log_t = unscaled_log_t[:, None] + _SCALES[:, None]  # (w, scale, shift)
        mean = np.vdot(self.posterior, log_t)
        variance = np.vdot(self.posterior, (log_t - mean) ** 2)
        last_counted_sigma = -special.ndtri(1 / self.tests)  # where one false alarm is expected
        extrapolation = max(sigma - last_counted_sigma, 0)
        spread = math.sqrt(variance + (_FORM_ERROR * extrapolation) ** 2)
        half_width = special.ndtri((1 + _CONFIDENCE) / 2) * spread
        ends = np.array([mean - half_width, mean + half_width])
        return Gaussian().significance(np.exp(np.minimum(ends, _LARGEST_LOG)), n)
