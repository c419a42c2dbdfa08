"""From a test's Gaussian significance to its measured one, for each count and separation."""

from collections.abc import Callable

import numpy as np
from scipy import special

from ..types import Array
from .noise.base import NoiseModel, log_fpf
from .noise.gaussian import Gaussian
from .noise.measured import Tail
from .null_tests import LEVELS, Tally
from .t_statistic import Measurement

#: The significances at which counted and promised false alarms are compared.
SHOWN = np.arange(6, 23) / 4

FEWEST = 100  # independent tests that a tail needs
_ZONE = 12  # FWHM to the end of the first zone; each further one ends twice as far out
_OWN_ZONE = 600  # independent tests that earn a zone a tail of its own


def _zones(tally: Tally) -> Array:
    """Each ring's zone. Speckles and the background have different tails."""
    zones = np.ceil(np.log2(np.maximum(tally.separation / _ZONE, 1))).astype(int)
    for zone in range(zones.max(), 0, -1):
        if tally.tests[0, zones == zone].sum() < _OWN_ZONE:
            zones[zones == zone] -= 1
    if tally.tests[0, zones == 0].sum() < FEWEST and zones.any():
        zones[zones == 0] = zones[zones > 0].min()
    return zones


def share_interval(above: Array, tests: Array | float) -> Array:
    """A counted share and the ends of its 90% interval, along a new first axis. Tests are independent ones."""
    tests = np.where(np.asarray(tests) > 0, tests, np.nan)
    low = np.where(above > 0, special.gammaincinv(np.maximum(above, 1e-9), 0.05), 0)
    return np.array([above, low, special.gammaincinv(above + 1, 0.95)]) / tests


def counted_above(above: Array, gaussian: Array) -> Array:
    """One ring's counts at `LEVELS`, read at other Gaussian significances."""
    return np.interp(gaussian, LEVELS, above, right=0)


def gaussian_of(model: NoiseModel, sigma: Array, n: int) -> Array:
    """The Gaussian significance of the T that a model needs for ``sigma``."""
    return Gaussian().significance(model.required_t(sigma, n), n)


class Calibration:
    """Everything is NaN where there was too little to count. Separations are in FWHM."""

    def __init__(self, tally: Tally) -> None:
        self.tally = tally
        self.zones = _zones(tally)
        self.tails = {
            (k, zone): Tail.fitted(tally.n[here], tests[here], above[here], LEVELS)
            for k, (tests, above) in enumerate(zip(tally.tests, tally.above, strict=True))
            for zone in np.unique(self.zones).tolist()
            if tests[here := self.zones == zone].sum() >= FEWEST
        }

    def n(self, separation: float) -> int:
        known = self.tally.n > 0
        return round(np.interp(separation, self.tally.separation[known], self.tally.n[known])) if known.any() else 0

    def _each(self, function: Callable[[Tail, Array, int], Array], values: Array, separation: float) -> Array:
        zone = int(self.zones[np.abs(self.tally.separation - separation).argmin()])
        out = np.full(values.shape, np.nan)
        for k in range(len(values)):
            if tail := self.tails.get((k, zone)):
                out[k] = function(tail, values[k], self.n(separation))
        return out

    def _per_count(self, sigma: Array) -> Array:
        return np.broadcast_to(sigma, (len(self.tally.tests), *sigma.shape))

    def significance(self, gaussian: Array, separation: float) -> Array:
        """Of Gaussian significances (count, ...)."""
        return self._each(Tail.significance, gaussian, separation)

    def required(self, sigma: Array, separation: float) -> Array:
        """(count, ...): the Gaussian significance that measured thresholds need."""
        return self._each(Tail.required, self._per_count(sigma), separation)

    def interval(self, sigma: Array, separation: float) -> Array:
        """(count, sigma, end): the measured significances between which each true threshold lies, with 90%."""

        def ends(tail: Tail, pairs: Array, n: int) -> Array:
            return tail.significance(np.array([tail.interval(float(s), n) for s in pairs[:, 0]]), n)

        return self._each(ends, self._per_count(np.column_stack([sigma, sigma])), separation)

    def counted(self, model: NoiseModel | None) -> Array:
        """(share and its interval, count, `SHOWN`) of the null tests under a model, or under the measured noise."""
        tally = self.tally
        above = np.zeros((len(tally.tests), len(SHOWN)))
        for i in np.flatnonzero(tally.tests.any(axis=0)):
            if model:
                needed = self._per_count(gaussian_of(model, SHOWN, int(tally.n[i])))
            else:
                needed = self.required(SHOWN, tally.separation[i])
            above += [counted_above(*pair) for pair in zip(tally.above[:, i], needed, strict=True)]
        return share_interval(above, tally.tests.sum(axis=1, keepdims=True))

    def false_alarms(self, sigma: Array, how: Measurement) -> Array:
        """The noise peaks that reach measured significances, in the whole search over all places and counts."""
        if not self.tails:
            return np.full(sigma.shape, np.nan)
        density = self.tally.peaks_per_px(self._per_count(sigma), how).sum(axis=0)
        return self.tally.area.sum() * density * np.exp(log_fpf(sigma))
