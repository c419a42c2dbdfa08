"""This module converts Gaussian significances to measured ones, by the false alarms counted in null tests.

A null test is the run's own test for a source, at a place that holds none. Its statistic T compares one aperture with
``n`` noise values, the other apertures at that separation. A `Tally` counts the tests above each of `LEVELS` on each
ring, and a `Tail` is the distribution of large T that is fitted to those numbers. A measured significance is the
false-positive fraction (FPF) under that tail, in sigma.

A "count" axis runs over the component counts. Each has its own tail in each zone of separations.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import special

from ..types import Array
from .noise.gaussian import Gaussian
from .noise.measured import Tail
from .noise.model import NoiseModel, log_fpf
from .null_tests import LEVELS, Tally
from .t_statistic import Measurement

#: The significances at which counted and promised false alarms are compared: 1.5 to 5.5 sigma, which is chosen to run
#: from where tails are fitted to past the usual threshold.
SHOWN = np.arange(6, 23) / 4

FEWEST = 100  # independent tests that a tail needs; of fewer, hardly any would lie in the tail
#: FWHM at which the first zone ends, a judgement of where speckles give way; each further one ends twice as far out
_ZONE = 12
#: independent tests that earn a zone its own tail; fewer would follow the separation better, but noisily
_OWN_ZONE = 600


@lru_cache(maxsize=128)
def _fitted(n: bytes, tests: bytes, above: bytes) -> Tail:
    """Fit a tail when it is first used, and once in each process: a run's later passes bring the same numbers again."""
    return Tail.fitted(np.frombuffer(n), np.frombuffer(tests), np.frombuffer(above).reshape(-1, len(LEVELS)), LEVELS)


def _zones(tally: Tally) -> Array:
    """Return the number of each ring's zone, since speckles and the background have different tails.

    A zone with too few tests joins the one inside it, and the innermost joins the next one out.
    """
    zones = np.ceil(np.log2(np.maximum(tally.separation / _ZONE, 1))).astype(int)
    for zone in range(zones.max(), 0, -1):
        if tally.tests[0, zones == zone].sum() < _OWN_ZONE:
            zones[zones == zone] -= 1
    if tally.tests[0, zones == 0].sum() < FEWEST and zones.any():
        zones[zones == 0] = zones[zones > 0].min()
    return zones


def share_interval(above: Array, tests: Array | float) -> Array:
    """Return the share of independent ``tests`` that lie ``above`` a level, with its 90% Poisson interval.

    The share, the low end and the high end lie along a new first axis.
    """
    tests = np.where(np.asarray(tests) > 0, tests, np.nan)
    low = np.where(above > 0, special.gammaincinv(np.maximum(above, 1e-9), 0.05), 0)
    return np.array([above, low, special.gammaincinv(above + 1, 0.95)]) / tests


def counted_above(above: Array, gaussian: Array) -> Array:
    """Interpolate one ring's numbers of tests above `LEVELS` at other Gaussian significances."""
    return np.interp(gaussian, LEVELS, above, right=0)


def gaussian_of(model: NoiseModel, sigma: Array, n: int) -> Array:
    """Return the Gaussian significance of the T that a model needs for ``sigma``, with ``n`` noise values."""
    return Gaussian().significance(model.required_t(sigma, n), n)


class Calibration:
    """A Calibration fits a tail to a tally for each component count and zone, and converts significances with it.

    Separations are in FWHM. Every result is NaN where there was too little to count.
    """

    def __init__(self, tally: Tally) -> None:
        self.tally = tally
        self.zones = _zones(tally)
        #: The component count's index and the zone, wherever there were enough tests for a tail.
        self.tails = {
            (k, zone)
            for k, tests in enumerate(tally.tests)
            for zone in np.unique(self.zones).tolist()
            if tests[self.zones == zone].sum() >= FEWEST
        }

    def _tail(self, k: int, zone: int) -> Tail:
        here, tally = self.zones == zone, self.tally
        return _fitted(*(np.asarray(v[here], float).tobytes() for v in (tally.n, tally.tests[k], tally.above[k])))

    def n(self, separation: float) -> int:
        """Return the number of noise values that the null tests had at a separation, or 0 if there were no tests."""
        known = self.tally.n > 0
        return round(np.interp(separation, self.tally.separation[known], self.tally.n[known])) if known.any() else 0

    def _each(self, function: Callable[[Tail, Array, int], Array], values: Array, separation: float) -> Array:
        """Apply ``function(tail, values, n)`` to each row of ``values`` (count, ...), with its tail at a separation."""
        zone = int(self.zones[np.abs(self.tally.separation - separation).argmin()])
        out = np.full(values.shape, np.nan)
        for k in range(len(values)):
            if (k, zone) in self.tails:
                out[k] = function(self._tail(k, zone), values[k], self.n(separation))
        return out

    def _per_count(self, sigma: Array) -> Array:
        """Repeat ``sigma`` for each component count, along a new first axis."""
        return np.broadcast_to(sigma, (len(self.tally.tests), *sigma.shape))

    def significance(self, gaussian: Array, separation: float) -> Array:
        """Convert Gaussian significances (count, ...) to measured ones."""
        return self._each(Tail.significance, gaussian, separation)

    def required(self, sigma: Array, separation: float) -> Array:
        """Return the Gaussian significance (count, ...) that a test needs to reach each measured threshold."""
        return self._each(Tail.required, self._per_count(sigma), separation)

    def interval(self, sigma: Array, separation: float) -> Array:
        """Return the 90% interval (count, sigma, end) of the measured significance that truly has each sigma's FPF.

        The low end is first. The width comes from the uncertainty of the fitted tail.
        """

        def ends(tail: Tail, pairs: Array, n: int) -> Array:
            return tail.significance(np.array([tail.interval(float(s), n) for s in pairs[:, 0]]), n)

        return self._each(ends, self._per_count(np.column_stack([sigma, sigma])), separation)

    def counted(self, model: NoiseModel | None) -> Array:
        """Return the share of null tests that exceed each of `SHOWN` under a model, or under measured noise if None.

        The shape is (3, count, level): the share, and the low and high ends of its 90% interval.
        """
        tally = self.tally
        above = np.zeros((len(tally.tests), len(SHOWN)))
        for i in np.flatnonzero(tally.tests.any(axis=0)):
            if model:
                needed = self._per_count(gaussian_of(model, SHOWN, int(tally.n[i])))
            else:
                needed = self.required(SHOWN, tally.separation[i])
            above += [counted_above(*pair) for pair in zip(tally.above[:, i], needed, strict=True)]
        return share_interval(above, tally.tests.sum(axis=1, keepdims=True))

    def false_alarms(self, sigma: Array, measurement: Measurement) -> Array:
        """Estimate how many noise peaks reach each measured significance, over all places and component counts.

        The result has the shape of ``sigma``. ``measurement`` says how far a test searches for a peak.
        """
        if not self.tails:
            return np.full(sigma.shape, np.nan)
        # This is per px and per unit of FPF. A peak that several counts have is shared among them, so they add up.
        density = self.tally.peaks_per_px(self._per_count(sigma), measurement).sum(axis=0)
        return self.tally.area.sum() * density * np.exp(log_fpf(sigma))
