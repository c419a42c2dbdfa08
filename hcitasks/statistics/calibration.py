"""This module converts Gaussian significances to measured ones, by the false alarms counted in null tests.

A null test is the run's own test for a source, at a position that holds none. Its statistic T compares one aperture
with ``n`` noise values, the other apertures at that separation. T has two significances, both in sigma:

- The Gaussian significance is its false-positive fraction (FPF) if the noise is Gaussian.
- The measured significance is its FPF under a `Tail`, the distribution of large T that is fitted to the null tests.

A `Tally` holds the number of tests on each ring, and how many exceed each of the Gaussian significances `LEVELS`.
The rings are grouped into zones of separation. Each number of principal components has its own tail in each zone.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy import special

from ..types import Array
from .noise.gaussian import Gaussian
from .noise.measured import Tail
from .noise.model import NoiseModel, log_fpf
from .null_tests import LEVELS, Tally
from .t_statistic import Measurement

#: The significances at which counted and predicted false alarms are compared: 1.5 to 5.5 sigma, which is chosen to run
#: from where tails are fitted to past the usual threshold.
REPORTED_LEVELS = np.arange(6, 23) / 4

FEWEST_TESTS = 100  # independent tests that a tail needs; of fewer, hardly any would lie in the tail
#: The separation in FWHM at which the first zone ends, a judgement of where speckles stop dominating the noise.
#: Each further zone ends twice as far out.
_FIRST_ZONE_EDGE = 12
#: The independent tests that a zone needs for its own tail. Fewer would follow the separation better, but noisily.
_FEWEST_IN_ZONE = 600


@lru_cache(maxsize=128)
def _cached_fit(n: bytes, tests: bytes, above: bytes) -> Tail:
    """Fit a tail once in each process, since a run uses the same tally many times.

    The arguments are those of `Tail.fitted`, as the bytes of float64 arrays, because arrays cannot be cache keys.
    """
    above_by_ring = np.frombuffer(above).reshape(-1, len(LEVELS))
    return Tail.fitted(np.frombuffer(n), np.frombuffer(tests), above_by_ring, LEVELS)


def _zones(tally: Tally) -> Array:
    """Return the number of each ring's zone, since speckles and the background have different tails.

    A zone with too few tests joins the one inside it, and the innermost joins the next one out.
    """
    tests = tally.tests[0]  # the first number of components decides for all
    doublings = np.log2(np.maximum(tally.separation / _FIRST_ZONE_EDGE, 1))
    zones = np.ceil(doublings).astype(int)
    for zone in range(zones.max(), 0, -1):
        if tests[zones == zone].sum() < _FEWEST_IN_ZONE:
            zones[zones == zone] -= 1
    is_innermost = zones == 0
    if tests[is_innermost].sum() < FEWEST_TESTS and not is_innermost.all():
        zones[is_innermost] = zones[~is_innermost].min()
    return zones


def _fraction_with_interval(above: Array, tests: Array) -> Array:
    """Return the fraction ``above / tests``, and the low and high ends of its 90% interval, along a new first axis.

    ``above`` is how many of the independent ``tests`` exceed a level. For a Poisson count k, the exact interval runs
    from the 5% quantile of Gamma(k) to the 95% quantile of Gamma(k + 1). Without tests, all three are NaN.
    """
    tests = np.where(tests > 0, tests, np.nan)
    positive = np.maximum(above, 1e-9)  # Gamma(0) is undefined
    low = np.where(above > 0, special.gammaincinv(positive, 0.05), 0)
    high = special.gammaincinv(above + 1, 0.95)
    return np.array([above, low, high]) / tests


def _gaussian_equivalent(model: NoiseModel, sigma: Array, n: int) -> Array:
    """Return the Gaussian significance of the T that a model needs for ``sigma``, with ``n`` noise values."""
    return Gaussian().significance(model.required_t(sigma, n), n)


class Calibration:
    """A Calibration converts between Gaussian and measured significances, with the tails fitted to a tally.

    Separations are in FWHM. Every result is NaN where there were too few null tests for a tail.
    """

    def __init__(self, tally: Tally) -> None:
        self.tally = tally
        self.zones = _zones(tally)
        #: The pairs (index along n_components, zone) that have enough tests for a tail.
        self.tails: set[tuple[int, int]] = set()
        for row, tests in enumerate(tally.tests):
            for zone in np.unique(self.zones).tolist():
                if tests[self.zones == zone].sum() >= FEWEST_TESTS:
                    self.tails.add((row, zone))

    def _tail(self, row: int, zone: int) -> Tail:
        """Return the tail of one zone, for the number of components with the index ``row``."""
        in_zone = self.zones == zone
        n = self.tally.n[in_zone].astype(float)
        tests = self.tally.tests[row, in_zone].astype(float)
        above = self.tally.above[row, in_zone].astype(float)
        return _cached_fit(n.tobytes(), tests.tobytes(), above.tobytes())

    def _tails_at(self, separation: float) -> Iterator[tuple[int, Tail]]:
        """Yield the index along n_components and the tail, for each number of components that has one here."""
        nearest_ring = np.abs(self.tally.separation - separation).argmin()
        zone = int(self.zones[nearest_ring])
        for row in range(len(self.tally.tests)):
            if (row, zone) in self.tails:
                yield row, self._tail(row, zone)

    def n(self, separation: float) -> int:
        """Return the number of noise values that the null tests had at a separation, or 0 if there were no tests."""
        has_tests = self.tally.n > 0
        if not has_tests.any():
            return 0
        return round(np.interp(separation, self.tally.separation[has_tests], self.tally.n[has_tests]))

    def _repeated(self, sigma: Array) -> Array:
        """Repeat ``sigma`` for each number of components, along a new first axis."""
        return np.broadcast_to(sigma, (len(self.tally.tests), *sigma.shape))

    def significance(self, gaussian: Array, separation: float) -> Array:
        """Convert Gaussian significances (n_components, ...) at one separation to measured ones."""
        measured = np.full(gaussian.shape, np.nan)
        for row, tail in self._tails_at(separation):
            measured[row] = tail.significance(gaussian[row], self.n(separation))
        return measured

    def required(self, sigma: Array, separation: float) -> Array:
        """Return the Gaussian significance (n_components, ...) that a test needs for each measured ``sigma``."""
        gaussian = np.full((len(self.tally.tests), *sigma.shape), np.nan)
        for row, tail in self._tails_at(separation):
            gaussian[row] = tail.required(sigma, self.n(separation))
        return gaussian

    def interval(self, sigma: Array, separation: float) -> Array:
        """Return the 90% interval of each threshold in ``sigma`` (threshold,), which the uncertain tail causes.

        The T that truly has the FPF of 5 sigma, say, is known only to lie between some T_low and T_high. The best
        estimate of it has a measured significance of 5. This gives the measured significances of T_low and T_high,
        such as 4.5 and 5.6. Limits computed at those two thresholds bracket the true 5 sigma limit.

        The result is (n_components, threshold, end), with the low end first.
        """
        n = self.n(separation)
        measured_ends = np.full((len(self.tally.tests), len(sigma), 2), np.nan)
        for row, tail in self._tails_at(separation):
            gaussian_ends = np.array([tail.interval(float(threshold), n) for threshold in sigma])
            measured_ends[row] = tail.significance(gaussian_ends, n)
        return measured_ends

    def counted(self, model: NoiseModel | None) -> Array:
        """Return the fraction of null tests above each of `REPORTED_LEVELS`, under a model or else measured noise.

        The shape is (3, n_components, level): the fraction, and the low and high ends of its 90% interval.
        """
        tally = self.tally
        above = np.zeros((len(tally.tests), len(REPORTED_LEVELS)))
        for ring in np.flatnonzero(tally.tests.any(axis=0)):
            # The tally is by Gaussian significance, so each level is converted to that.
            if model:
                gaussian = self._repeated(_gaussian_equivalent(model, REPORTED_LEVELS, int(tally.n[ring])))
            else:
                gaussian = self.required(REPORTED_LEVELS, tally.separation[ring])
            for row, levels in enumerate(gaussian):
                above[row] += np.interp(levels, LEVELS, tally.above[row, ring], right=0)
        return _fraction_with_interval(above, tally.tests.sum(axis=1, keepdims=True))

    def false_alarms(self, sigma: Array, measurement: Measurement) -> Array:
        """Estimate how many noise peaks reach each measured ``sigma``, over all positions and numbers of components.

        That is the searched area, times the peaks per px and per unit of FPF, times the FPF. The result has the shape
        of ``sigma``. ``measurement`` says how far a test searches for a peak.
        """
        if not self.tails:
            return np.full(sigma.shape, np.nan)
        # A peak that several numbers of components have is divided among them, so their densities add up.
        density = self.tally.peaks_per_px(self._repeated(sigma), measurement).sum(axis=0)
        return self.tally.area.sum() * density * np.exp(log_fpf(sigma))
