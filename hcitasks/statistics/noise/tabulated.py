"""This module serves noise models whose tail is integrated once per n, at a few nodes, and interpolated between.

The statistic T compares one signal with ``n`` noise values. Its tail is the probability that noise alone gives a larger
T, and is tabulated against c = T sqrt(1 + 1 / n). The interpolation stands in for Equation 5 of Bonse et al. 2023,
which interpolates between counted draws.
"""

import math
from abc import abstractmethod
from functools import lru_cache

import numpy as np

from ...types import Array
from .model import NoiseModel, log_fpf, sigma_of

_N_NODES = 40  # points at which a tail is integrated; more cost time in proportion, and interpolate better
_EXACT = 128  # largest n up to which every one is integrated; above it, interpolating is good to 0.01 sigma
_REFINEMENT = 64  # table entries for each node; chosen so that linear interpolation between them adds no error
_LARGEST_ASINH = 700  # sinh(700) is near the largest float
_EXTRAPOLATED_POINTS = 2000  # table entries beyond the last node; chosen like `_REFINEMENT`


def _asinh_c(index: Array) -> Array:
    """Return asinh(c) at a node index. The nodes lie close together near zero, and reach out to c = 4e6."""
    return 16 * np.expm1(3 * index / (_N_NODES - 1)) / math.expm1(3)


#: The values of c = T sqrt(1 + 1 / n) at which a tail is integrated.
NODES = np.sinh(_asinh_c(np.arange(_N_NODES)))


def representatives(score: Array, most: int) -> tuple[Array, Array]:
    """Choose up to ``most`` draws that stand for all, and return their indices and the logs of their weights.

    ``score`` rises with a draw's contribution to the tail. The draws are cut into strata by score, narrower towards
    the top, where the far tail comes from, and each stratum's middle draw stands for it.
    """
    edges = _strata(len(score), most)
    middle_ranks = (edges[:-1] + edges[1:]) // 2
    weights = np.diff(edges) / len(score)
    return np.argsort(score)[middle_ranks], np.log(weights)


@lru_cache(maxsize=8)
def _strata(draws: int, most: int) -> Array:
    """Return the ranks at which sorted draws are cut into at most ``most`` strata, with 0 and ``draws`` at the ends.

    A third of the cuts are spread evenly. The other two thirds crowd towards the top, mildly and strongly.
    """
    fraction_below = (np.arange(draws) + 0.5) / draws
    sigma = sigma_of(np.log1p(-fraction_below))  # each rank as a quantile of a unit Gaussian
    densities = (np.ones_like(sigma), np.exp(sigma), np.exp(2.5 * sigma))
    total_density = sum(density / density.sum() for density in densities)
    inner_levels = np.linspace(0, len(densities), most + 1)[1:-1]
    cuts = np.searchsorted(np.cumsum(total_density), inner_levels)
    return np.unique([0, *cuts, draws])


def _refined(values: Array) -> tuple[Array, Array]:
    """Return a fine grid of fractional node indices, and the cubic through the nearest four ``values`` at each."""
    index = np.linspace(0, len(values) - 1, _REFINEMENT * len(values))
    first = np.clip(index.astype(int) - 1, 0, len(values) - 4)  # of the four nodes
    cubic = np.zeros_like(index)
    for i in range(4):
        # Lagrange's polynomial is 1 at node i, and 0 at the other three.
        factors = [(index - first - j) / (i - j) for j in range(4) if j != i]
        cubic += values[first + i] * np.prod(factors, axis=0)
    return index, cubic


def _half_table(log_tail: Array) -> tuple[Array, Array]:
    """Return a dense table of asinh(c) >= 0 and of significance, given the log tail at the first of the `NODES`.

    Beyond those nodes the tail goes on as a power law, to near the largest float.
    """
    index, log_log_tail = _refined(np.log(-log_tail))  # this is smoother than the log tail itself
    asinh_c = _asinh_c(index)
    dense_log_tail = -np.exp(log_log_tail)
    # For a large c, asinh(c) is log(2 c), so a power law is a straight line. It continues the last two nodes.
    second_last, last = _asinh_c(np.arange(len(log_tail))[-2:])
    slope = (log_tail[-1] - log_tail[-2]) / (last - second_last)
    far_asinh_c = np.geomspace(asinh_c[-1], _LARGEST_ASINH, _EXTRAPOLATED_POINTS)[1:]
    far_log_tail = dense_log_tail[-1] + slope * (far_asinh_c - asinh_c[-1])
    sigma = sigma_of(np.concatenate([dense_log_tail, far_log_tail]))
    # The table is also read backwards, so it must never fall.
    return np.concatenate([asinh_c, far_asinh_c]), np.maximum.accumulate(sigma)


def _interpolate_in_n(at_m: Array, at_2m: Array, ratio: float) -> Array:
    """Interpolate the log tail for n noise values between those for m and 2 m, where ``ratio`` is m / n.

    The reciprocal of a log tail is close to linear in 1 / n.
    """
    n_nodes = min(len(at_m), len(at_2m))
    return 1 / ((2 * ratio - 1) / at_m[:n_nodes] + (2 - 2 * ratio) / at_2m[:n_nodes])


class Tabulated(NoiseModel):
    """A Tabulated model converts between T and sigma with a table for each n, made from a subclass's `log_tails`."""

    def __init__(self) -> None:
        self._tables: dict[int, tuple[Array, Array]] = {}
        self._integrated: dict[int, tuple[Array, Array | None]] = {}

    @abstractmethod
    def log_tails(self, n: int) -> tuple[Array, Array | None]:
        """Return log P(T > t) and log P(T < -t) at as many of the first `NODES` as can be integrated.

        The second is None for symmetric noise.
        """

    def _tails(self, n: int) -> tuple[Array, Array | None]:
        """Return `log_tails`, interpolated between powers of two for a large n, of which a wide field has hundreds."""
        is_power_of_two = n.bit_count() == 1
        if n <= _EXACT or is_power_of_two:
            if n not in self._integrated:
                self._integrated[n] = self.log_tails(n)
            return self._integrated[n]
        m = 2 ** (n.bit_length() - 1)  # the power of two below n
        upper_at_m, lower_at_m = self._tails(m)
        upper_at_2m, lower_at_2m = self._tails(2 * m)
        upper = _interpolate_in_n(upper_at_m, upper_at_2m, m / n)
        if lower_at_m is None or lower_at_2m is None:
            return upper, None
        return upper, _interpolate_in_n(lower_at_m, lower_at_2m, m / n)

    def _table(self, n: int) -> tuple[Array, Array]:
        """Return ascending values of asinh(c), of both signs, and the significance at each."""
        if n in self._tables:
            return self._tables[n]
        upper, lower = self._tails(n)
        if lower is None:
            # The first node is c = 0, and by symmetry exactly half of the values of T lie above it.
            upper[0] = log_fpf(np.array(0.0))
        upper_half = _half_table(upper)
        lower_asinh_c, lower_sigma = upper_half if lower is None else _half_table(lower)
        positive_asinh_c, positive_sigma = upper_half
        # The lower half is mirrored, without its entry for c = 0, and may not rise above the upper half's start.
        negative_asinh_c = -np.flip(lower_asinh_c[1:])
        negative_sigma = np.minimum(-np.flip(lower_sigma[1:]), positive_sigma[0])
        asinh_c = np.concatenate([negative_asinh_c, positive_asinh_c])
        sigma = np.concatenate([negative_sigma, positive_sigma])
        self._tables[n] = (asinh_c, sigma)
        return asinh_c, sigma

    def _significance(self, t: Array, n: int) -> Array:
        table_asinh_c, table_sigma = self._table(n)
        c = t * math.sqrt(1 + 1 / n)
        return np.interp(np.arcsinh(c), table_asinh_c, table_sigma, left=-np.inf, right=np.inf)

    def _required_t(self, sigma: Array, n: int) -> Array:
        table_asinh_c, table_sigma = self._table(n)
        c = np.sinh(np.interp(sigma, table_sigma, table_asinh_c, left=-np.inf, right=np.inf))
        return c / math.sqrt(1 + 1 / n)
