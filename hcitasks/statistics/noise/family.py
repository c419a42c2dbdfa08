"""This module finds the distribution of T for any location-scale family of noise, by quadrature.

The statistic T compares one signal with a sample of ``n`` noise values x_i = mean + s z_i. Here ``s`` is the sample's
standard deviation (its "spread"), and the standardised sample ``z`` is its "shape". With c = T sqrt(1 + 1 / n), noise
alone gives a larger T if the signal exceeds mean + s c. So for noise with the density f and the survival function S,

    tail(c) = the average over shapes of  int S(mean + s c) p(mean, s | z) d(mean) ds

where p(mean, s | z) is proportional to s^(n-2) prod f(x_i). The integral is the trapezoid rule, in variables that
stretch the family's support over the whole line.

The meshes' ranges and steps, and the numbers of shapes, trade time against the accuracy that docs/method.md gives.
"""

import math
from functools import cached_property

import numpy as np
from scipy import special

from ...types import Array, Distribution
from .tabulated import NODES, Tabulated, representatives

_FLOOR = -1e18  # stands for log(0), so that sums and interpolation stay finite
_TABLE_REACH = 32.0  # the look-up tables' half range in asinh(x): 4e13 interquartile ranges, for heavy tails
_TABLE_STEP = 0.002  # in asinh(x)
_SYMMETRY_PROBES = np.array([0.3, 1.1, 4.0])  # arbitrary points at which the two tails are compared
_SHAPES_IF_SYMMETRIC = 96  # the fewest shapes that are integrated
_SHAPES_IF_SKEWED = 256
_MOST_SHAPES = 400
# These are natural logs of ratios, beyond which the smaller term is negligible.
_NEGLIGIBLE_MEAN = 14  # of the density of a mean, to the highest at its spread
_NEGLIGIBLE_TERM = 40  # of a term to the largest in its sum; a floor there avoids slow subnormal numbers
_NEGLIGIBLE_EDGE = 8  # of the terms at the mesh's smallest spread, to the whole integral
_FEWEST_NODES = 4  # that a cubic interpolation needs


def _jittered(start: float, stop: float, step: float, jitter: float) -> Array:
    """Return even steps from ``start`` to ``stop``, shifted by the fraction ``jitter`` of a step."""
    return np.arange(start + jitter * step, stop, step)


def _reliable_part(log_tail: Array, log_edge: Array) -> Array:
    """Cut a tail off at the first node to which the mesh's smallest spreads contribute, as ``log_edge`` gives them.

    A larger T comes from smaller spreads, so from that node on the mesh misses a part of the integral.
    """
    is_unreliable = log_edge > log_tail - _NEGLIGIBLE_EDGE
    n_reliable = int(is_unreliable.argmax()) if is_unreliable.any() else len(log_tail)
    return log_tail[: max(n_reliable, _FEWEST_NODES)]


class Family(Tabulated):
    """A Family is the noise model of a frozen distribution, which has logpdf, logsf, logcdf, ppf, support and rvs."""

    def __init__(self, distribution: Distribution, name: str) -> None:
        super().__init__()
        self.distribution = distribution
        self.name = name
        first_quartile, self.median, third_quartile = distribution.ppf([0.25, 0.5, 0.75])
        self.unit = third_quartile - first_quartile
        # From here on, values x are in units of the interquartile range, about the median.
        low, high = distribution.support()
        self.low = (low - self.median) / self.unit
        self.high = (high - self.median) / self.unit
        self.has_low_edge = bool(np.isfinite(self.low))
        self.has_high_edge = bool(np.isfinite(self.high))

    def quantiles(self, probability: Array) -> Array:
        return self.distribution.ppf(probability)

    def _exact(self, function: str, x: Array) -> Array:
        """Evaluate SciPy's "logpdf", "logsf" or "logcdf" at standardised ``x``, keeping the result finite."""
        with np.errstate(all="ignore"):
            values = getattr(self.distribution, function)(self.median + self.unit * x)
        return np.nan_to_num(np.maximum(values, _FLOOR), nan=_FLOOR, posinf=_FLOOR)

    @cached_property
    def _lookup(self) -> dict[str, tuple[Array, Array]]:
        """Tabulate each log function with its slopes, since SciPy's own are too slow for the quadrature."""
        x = np.sinh(np.arange(-_TABLE_REACH, _TABLE_REACH + 2 * _TABLE_STEP, _TABLE_STEP))
        tables = {function: self._exact(function, x) for function in ("logpdf", "logsf", "logcdf")}
        return {function: (values, np.diff(values)) for function, values in tables.items()}

    def _log(self, function: str, x: Array) -> Array:
        """Evaluate "logpdf", "logsf" or "logcdf" at standardised ``x``, from a table if the support has no edge."""
        if self.has_low_edge or self.has_high_edge:
            return self._exact(function, x)  # a table would blur the edge
        values, slopes = self._lookup[function]
        position = (np.clip(np.arcsinh(x), -_TABLE_REACH, _TABLE_REACH) + _TABLE_REACH) / _TABLE_STEP
        index = position.astype(np.intp)
        return values[index] + (position - index) * slopes[index]

    def _log_likely_stretch(self, samples: Array) -> Array:
        """Return the log of the factor by which each of the sorted ``samples`` (sample, n) is likely to be stretched.

        Its spread times that factor is the spread that is typical of its shape. A rough value is enough for ranking.
        """
        _, n = samples.shape
        if self.has_low_edge and self.has_high_edge:
            # Such a sample nearly fills the support, and T is large where its mean leaves room to an edge.
            midrange = samples[:, [0, -1]].mean(axis=1)
            asymmetry = np.abs(samples.mean(axis=1) - midrange) / samples.std(axis=1)
            return np.log(np.maximum(2 - asymmetry, 0.1) / np.ptp(samples, axis=1))
        # A sample is stretched about the value nearest to an edge, which keeps it in the support, or about its median.
        if self.has_low_edge:
            anchor = samples[:, [0]]
        elif self.has_high_edge:
            anchor = samples[:, [-1]]
        else:
            anchor = samples[:, [n // 2]]
        log_factors = np.linspace(-3, 3, 7) * 1.3 / math.sqrt(n)  # log(s) scatters by about 1 / sqrt(n)
        log_densities = []
        for log_factor in log_factors:
            stretched = math.exp(log_factor) * (samples - anchor) + anchor
            log_densities.append(self._log("logpdf", stretched).sum(axis=1))
        probabilities = special.softmax(np.array(log_densities) + (n - 1) * log_factors[:, None], axis=0)
        return log_factors @ probabilities

    def _representative_samples(self, n: int, fewest: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw samples of ``n`` values, and return a few sorted ones that stand for all, with their log weights.

        They are ranked by the spread that is likely given their shape, since a small one makes a large T. Short
        samples are cheap, so more of them are drawn and kept.
        """
        n_draws = int(np.clip(4e5 / n, 10_000, 100_000))
        n_kept = int(np.clip(2e3 / n, fewest, _MOST_SHAPES))
        samples = self.distribution.rvs(size=(n_draws, n), random_state=rng)
        samples = np.sort((samples - self.median) / self.unit, axis=1)
        score = -self._log_likely_stretch(samples) - np.log(samples.std(axis=1))
        chosen, log_weights = representatives(score, n_kept)
        return samples[chosen], log_weights

    def _mesh(self, z: Array, spread: float, jitter: Array) -> tuple[Array, Array, Array]:
        """Return the quadrature mesh of a sorted shape ``z``: s (a column), means (spread, location) and log areas.

        The mesh is even in a variable v for the spread and a variable w for the mean. An area is the Jacobian from
        (v, w) to (s, mean), up to a constant. ``spread`` is that of the sample which ``z`` came from. The two values of
        ``jitter`` shift each axis by a fraction of its step, so that the meshes' errors average out over shapes.
        """
        n = len(z)
        v_jitter, w_jitter = jitter
        step = min(0.3, 1 / math.sqrt(n))
        lowest_v = -min(4.5 + 50 / (n - 1), 19)  # a short sample can have a very small spread

        if self.has_low_edge and self.has_high_edge:
            # The sample fills the fraction expit(v) of the support, and expit(w) of the rest lies below it.
            v = _jittered(lowest_v, math.log(n) + 7, step, v_jitter)[:, None]
            w = _jittered(-7, 7, 0.7, w_jitter)
            width = self.high - self.low
            s = width / np.ptp(z) * special.expit(v)
            unfilled = width * special.expit(-v)
            mean = self.low + unfilled * special.expit(w) - s * z.min()
            return s, mean, np.log(s * unfilled**2 * special.expit(w) * special.expit(-w))

        highest_v = max(math.log(spread), 0) + 0.5 + 6 / math.sqrt(n)
        s = np.exp(_jittered(lowest_v, highest_v, step, v_jitter))[:, None]
        if self.has_low_edge or self.has_high_edge:
            # The gap from the edge to the nearest value is exp(w).
            gap = np.exp(_jittered(-math.log(n) - 7, 4, 1.5 * step, w_jitter))
            mean = self.low + gap - s * z.min() if self.has_low_edge else self.high - gap - s * z.max()
            return s, mean, np.log(s * gap)

        # The sample's median is sinh(w) / sqrt(n).
        w = _jittered(-4.2, 4.2, 0.4, w_jitter)
        mean = np.sinh(w) / math.sqrt(n) - s * z[n // 2]
        return s, mean, np.log(s * np.cosh(w))

    def _integrate(self, sample: Array, log_weight: float, jitter: Array) -> tuple[Array, Array]:
        """Return what the shape of one sorted ``sample`` adds to the tails, as logs (2, node): upper, then lower.

        With that comes, in the same form, the largest term from the mesh's smallest spread.
        """
        n = len(sample)
        spread = sample.std(ddof=1)
        z = (sample - sample.mean()) / spread
        s, mean, log_area = self._mesh(z, spread, jitter)
        log_density = self._log("logpdf", mean[..., None] + s[..., None] * z).sum(axis=-1)
        log_density += (n - 2) * np.log(s) + log_area
        log_density += log_weight - special.logsumexp(log_density)  # so that the mesh sums to the sample's weight
        rows, columns = np.nonzero(log_density > log_density.max(axis=1, keepdims=True) - _NEGLIGIBLE_MEAN)
        log_tails = []
        log_edges = []
        for function, sign in (("logsf", 1), ("logcdf", -1)):
            signals = mean[rows, columns] + sign * np.outer(NODES, s[rows])  # (node, mesh point)
            log_terms = log_density[rows, columns] + self._log(function, signals)
            largest = log_terms.max(axis=1)
            relative_terms = np.exp(np.maximum(log_terms - largest[:, None], -_NEGLIGIBLE_TERM))
            log_tails.append(largest + np.log(relative_terms.sum(axis=1)))
            log_edges.append(log_terms[:, rows == 0].max(axis=1, initial=-np.inf))
        return np.array(log_tails), np.array(log_edges)

    def log_tails(self, n: int) -> tuple[Array, Array | None]:
        rng = np.random.default_rng([2023, n])
        above_probes = self._exact("logsf", _SYMMETRY_PROBES)
        below_probes = self._exact("logcdf", -_SYMMETRY_PROBES)
        is_symmetric = np.allclose(above_probes, below_probes, rtol=1e-6)
        fewest = _SHAPES_IF_SYMMETRIC if is_symmetric else _SHAPES_IF_SKEWED
        samples, log_weights = self._representative_samples(n, fewest, rng)

        log_tails = np.full((2, len(NODES)), -np.inf)
        log_edges = np.full((2, len(NODES)), -np.inf)
        for sample, log_weight in zip(samples, log_weights, strict=True):
            added_tails, added_edges = self._integrate(sample, log_weight, jitter=rng.random(2))
            log_tails = np.logaddexp(log_tails, added_tails)
            log_edges = np.logaddexp(log_edges, added_edges)
        upper, lower = log_tails
        if is_symmetric:  # each shape stands for its mirror image too, which cancels most of the sampling error
            mean_tail = np.logaddexp(upper, lower) - math.log(2)
            return _reliable_part(mean_tail, log_edges.max(axis=0)), None
        upper_edge, lower_edge = log_edges
        return _reliable_part(upper, upper_edge), _reliable_part(lower, lower_edge)
