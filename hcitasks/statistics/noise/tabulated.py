"""This module serves noise models whose tail is integrated once per n, at a few nodes, and interpolated between.

The interpolation stands in for Equation 5 of Bonse et al. 2023, which interpolates between counted draws.
"""

import math
from abc import abstractmethod
from functools import lru_cache

import numpy as np

from ...types import Array
from .model import NoiseModel, log_fpf, sigma_of

_NODES = 40  # points at which a tail is integrated; more cost time in proportion, and interpolate better
_EXACT = 128  # largest n up to which every one is integrated; above it, interpolating is good to 0.01 sigma


def _stretch(index: Array) -> Array:
    """Return asinh(c) at a node index. The nodes lie close together near zero, and reach out to c = 4e6."""
    return 16 * np.expm1(3 * index / (_NODES - 1)) / math.expm1(3)


#: The values of c = T sqrt(1 + 1 / n) at which a tail is integrated.
NODES = np.sinh(_stretch(np.arange(_NODES)))


def representatives(score: Array, count: int) -> tuple[Array, Array]:
    """Choose up to ``count`` draws that stand for all, and return their indices and the logs of their weights.

    ``score`` rises with a draw's share of the tail. The draws are cut into strata by score, narrower
    towards the top, where deep tails come from, and each stratum's middle draw stands for it.
    """
    edges = _strata(len(score), count)
    return np.argsort(score)[(edges[:-1] + edges[1:]) // 2], np.log(np.diff(edges) / len(score))


@lru_cache(maxsize=8)
def _strata(draws: int, count: int) -> Array:
    """Return the ranks at which sorted draws are cut into at most ``count`` strata.

    A third of the cuts are spread evenly. The other two thirds crowd towards the top, mildly and strongly.
    """
    tilt = sigma_of(np.log1p(-(np.arange(draws) + 0.5) / draws))
    share = sum(w / w.sum() for w in (np.ones_like(tilt), np.exp(tilt), np.exp(2.5 * tilt)))
    return np.unique([0, *np.searchsorted(np.cumsum(share), np.linspace(0, 3, count + 1)[1:-1]), draws])


def _refined(values: Array) -> tuple[Array, Array]:
    """Return a fine grid of fractional node indices, and the cubic through the nearest four ``values`` at each."""
    index = np.linspace(0, len(values) - 1, 64 * len(values))
    first = np.clip(index.astype(int) - 1, 0, len(values) - 4)
    out = np.zeros_like(index)
    for i in range(4):
        out += values[first + i] * np.prod([(index - first - j) / (i - j) for j in range(4) if j != i], axis=0)
    return index, out


def _curve(log_tail: Array) -> tuple[Array, Array]:
    """Return a dense table of asinh(c) and significance, given the log tail at the leading nodes.

    Beyond those nodes the tail goes on as a power law, to near the largest float.
    """
    index, fine = _refined(np.log(-log_tail))
    position = _stretch(index)
    fine = -np.exp(fine)
    last = _stretch(np.arange(len(log_tail))[-2:])
    slope = (log_tail[-1] - log_tail[-2]) / (last[1] - last[0])
    beyond = np.geomspace(position[-1], 700, 2000)[1:]
    fine = np.concatenate([fine, fine[-1] + slope * (beyond - position[-1])])
    return np.concatenate([position, beyond]), np.maximum.accumulate(sigma_of(fine))


def _between(low: Array, high: Array, ratio: float) -> Array:
    """Interpolate the log tail of ``n / ratio`` values between ``low``, that of n, and ``high``, that of 2 n.

    The reciprocal of a log tail is close to linear in 1 / n.
    """
    size = min(len(low), len(high))
    return 1 / ((2 * ratio - 1) / low[:size] + (2 - 2 * ratio) / high[:size])


class Tabulated(NoiseModel):
    """A Tabulated model converts between T and sigma with a table for each n, made from a subclass's `log_tails`."""

    def __init__(self) -> None:
        self._tables: dict[int, tuple[Array, Array]] = {}
        self._integrated: dict[int, tuple[Array, Array | None]] = {}

    @abstractmethod
    def log_tails(self, n: int) -> tuple[Array, Array | None]:
        """Return log P(T > t) and log P(T < -t) at the leading `NODES`. The second is None for symmetric noise."""

    def _tails(self, n: int) -> tuple[Array, Array | None]:
        """Return `log_tails`, interpolated between powers of two for a large n, of which a wide field has hundreds."""
        if n <= _EXACT or n & (n - 1) == 0:
            if n not in self._integrated:
                self._integrated[n] = self.log_tails(n)
            return self._integrated[n]
        below = 1 << (n.bit_length() - 1)
        low = self._tails(below)
        high = self._tails(2 * below)
        upper = _between(low[0], high[0], below / n)
        return upper, None if low[1] is None or high[1] is None else _between(low[1], high[1], below / n)

    def _table(self, n: int) -> tuple[Array, Array]:
        """Return ascending values of asinh(c), of both signs, and the significance at each."""
        if n not in self._tables:
            upper, lower = self._tails(n)
            if lower is None:
                # By symmetry exactly half of the values of T lie above zero.
                upper[0] = log_fpf(np.array(0.0))
            up = _curve(upper)
            down = up if lower is None else _curve(lower)
            sigma = np.concatenate([np.minimum(-down[1][:0:-1], up[1][0]), up[1]])
            self._tables[n] = np.concatenate([-down[0][:0:-1], up[0]]), sigma
        return self._tables[n]

    def _significance(self, t: Array, n: int) -> Array:
        position, sigma = self._table(n)
        return np.interp(np.arcsinh(t * math.sqrt(1 + 1 / n)), position, sigma, -np.inf, np.inf)

    def _required_t(self, sigma: Array, n: int) -> Array:
        position, table = self._table(n)
        return np.sinh(np.interp(sigma, table, position, -np.inf, np.inf)) / math.sqrt(1 + 1 / n)
