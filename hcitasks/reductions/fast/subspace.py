"""This module finds the leading eigenvectors of a matrix that depends on a planet's flux f, for many fluxes at once.

    M(f) = diag(power) + f A + f^2 B      (1)

``power`` descends, and the symmetric A and B can only be applied to vectors. ``cuts`` are the numbers of components
that will be subtracted: only the space that the first k vectors span, for each k of them, is meant to be accurate.

The method is block Davidson. It solves (1) within a small search space, which gives the Ritz values and vectors, and
then adds their estimated errors to that space. The space starts as the leading coordinates (the head). It serves all
fluxes, since each product with A and B is a pass over the cube and neighbouring fluxes need nearly the same directions.
If it grows too large, it is completed to the whole space.

There are two solvers because ASDI's planet track has no low rank. `eigen` would need A and B formed and factored,
which is several times slower: see "Two eigensolvers" in docs/performance.md.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg

from ...types import Array
from .eigen import extended, head_size

#: Takes orthonormal columns, and gives A and B times them.
Apply = Callable[[Array], tuple[Array, Array]]

_TOLERANCE = 2e-3  # on a vector's correction, weighted by its component's strength
#: A first correction below this narrows the tolerance in proportion, or a faint planet would lose no flux.
_SMALL_CORRECTION = 0.2
_SMALL = 160  # rows, up to which the whole space is as quick
_SPARE = 6  # vectors beyond the last cut that are followed, in case the planet lifts one above it
_GROWTH = 48  # directions added in one step, at most: more would save passes over the cube, but widen each
_ROUNDING = 1e-12  # of an eigenvalue; anything smaller is taken to be zero


class _SearchSpace:
    """A _SearchSpace holds an orthonormal basis (coordinate, direction), A and B times it, and (1) within it."""

    def __init__(self, power: Array, apply: Apply) -> None:
        self.power = power
        self.apply = apply
        self.basis = np.empty((len(power), 0))
        self.a_basis = np.empty((len(power), 0))
        self.b_basis = np.empty((len(power), 0))

    @property
    def n_directions(self) -> int:
        return self.basis.shape[1]

    def directions_outside(self, vectors: Array, least: float) -> Array:
        """Return orthonormal columns for the parts of ``vectors`` outside the space that are longer than ``least``."""
        return extended(self.basis, vectors, least)[:, self.n_directions :]

    def grow(self, new: Array) -> None:
        """Add orthonormal columns that are orthogonal to the basis, and project the three terms of (1) anew."""
        a_new, b_new = self.apply(new)
        self.basis = np.hstack([self.basis, new])
        self.a_basis = np.hstack([self.a_basis, a_new])
        self.b_basis = np.hstack([self.b_basis, b_new])
        self.constant_term = self.basis.T @ (self.power[:, None] * self.basis)
        self.linear_term = self.basis.T @ self.a_basis
        self.square_term = self.basis.T @ self.b_basis

    def complete(self) -> None:
        """Add all remaining directions, which makes the Ritz vectors exact."""
        if self.n_directions:
            self.grow(linalg.null_space(self.basis.T))
        else:
            self.grow(np.eye(len(self.power)))

    def ritz(self, flux: float, n_vectors: int) -> tuple[Array, Array]:
        """Return the ``n_vectors`` largest eigenvalues within the space, and their vectors in terms of its basis."""
        matrix = self.constant_term + flux * self.linear_term + flux**2 * self.square_term
        symmetric = (matrix + matrix.T) / 2  # A and B may have been applied in float32
        first = max(self.n_directions - n_vectors, 0)
        values, vectors = linalg.eigh(symmetric, subset_by_index=(first, self.n_directions - 1))
        return values[::-1], vectors[:, ::-1]

    def corrections(self, flux: float, values: Array, ritz: Array, cuts: Array) -> Array:
        """Return Davidson's corrections (coordinate, vector) to the Ritz vectors that `ritz` gave for this flux.

        The correction to a vector x is its residual M x - value x, divided by value - power. Each is then weighted,
        so that its length is the error that it makes in the reduced image.
        """
        n_components = cuts.max()
        vectors = self.basis @ ritz
        from_planet = (flux * self.a_basis + flux**2 * self.b_basis) @ ritz
        residuals = (self.power[:, None] - values) * vectors + from_planet
        gaps = np.maximum(values - self.power[:, None], values * 0.05)  # the floor keeps clear of a pole
        corrections = residuals / gaps
        corrections[: head_size(n_components)] = 0  # the space holds those coordinates already
        weights = np.sqrt(values / values[n_components])  # a strong component's error shows more

        # Neighbours across a cut mix by their second-order coupling over their gap. If they mix too much, both are
        # weighted to lie above the tolerance, so that the search goes on.
        value_errors = np.abs(np.einsum("ij,ij->j", residuals, corrections))
        for cut in cuts:
            pair = slice(cut - 1, cut + 1)
            coupling = np.sqrt(value_errors[pair].prod())
            gap = values[cut - 1] - values[cut] + _ROUNDING * values[cut]
            if coupling / gap > _TOLERANCE:
                least_weights = 2 * _TOLERANCE / np.linalg.norm(corrections[:, pair], axis=0)
                weights[pair] = np.maximum(weights[pair], least_weights)

        # A spare vector matters only if its value may yet rise above the last cut.
        spare = slice(n_components + 1, None)
        highest_possible = values[spare] + np.linalg.norm(residuals[:, spare], axis=0)
        may_rise = highest_possible > values[n_components - 1]
        weights[spare] *= may_rise
        return corrections * weights


def _start_search(space: _SearchSpace, brightest: float, n_components: int) -> None:
    """Fill an empty space with the head, and with the planet's own directions if it may be a component by itself.

    ``brightest`` is the largest absolute flux.
    """
    size = len(space.power)
    space.grow(np.eye(size, head_size(n_components)))
    # This estimates B's largest eigenvalue. B's first columns are a fair sample of it.
    planet_power = np.linalg.norm(space.b_basis, axis=0).max() * np.sqrt(size)
    if brightest**2 * planet_power > 0.1 * space.power[n_components]:
        normalised = space.b_basis / np.linalg.norm(space.b_basis, 2)
        space.grow(space.directions_outside(normalised, 0.03))


def _search(space: _SearchSpace, fluxes: Sequence[float], cuts: Array) -> dict[int, Array]:
    """Grow a started space until all fluxes have converged, or until it is half of the whole or cannot grow.

    Return the eigenvectors (direction, component) of each converged flux, by its index, in the basis of that moment.
    """
    n_components = int(cuts.max())
    converged: dict[int, Array] = {}
    tolerance_scales: dict[int, float] = {}
    while space.n_directions < len(space.power) / 2:
        wanted = []
        for i, flux in enumerate(fluxes):
            if i in converged:
                continue
            values, ritz = space.ritz(flux, n_components + _SPARE)
            corrections = space.corrections(flux, values, ritz, cuts)
            if i not in tolerance_scales:
                first_error = np.linalg.norm(corrections, axis=0).max()
                tolerance_scales[i] = np.clip(first_error / _SMALL_CORRECTION, 1e-5, 1)
            corrections /= tolerance_scales[i]
            errors = np.linalg.norm(corrections, axis=0)
            if errors.max() < _TOLERANCE:
                converged[i] = ritz[:, :n_components]
            wanted.append(corrections[:, errors >= _TOLERANCE])
        if len(converged) == len(fluxes):
            break
        new = space.directions_outside(np.hstack(wanted), 0.3 * _TOLERANCE)
        if not new.size:
            break
        strongest = new[:, -_GROWTH:]
        space.grow(strongest)
    return converged


def leading_for_fluxes(power: Array, apply: Apply, fluxes: Sequence[float], cuts: Array) -> tuple[Array, list[Array]]:
    """Return the search basis (coordinate, direction), and each flux's first ``max(cuts)`` eigenvectors of (1).

    The eigenvectors are (direction, component), in terms of that basis. Its columns are in the order in which
    ``apply`` was given them, so the caller can reuse its products.
    """
    size = len(power)
    n_components = int(cuts.max())
    if not n_components:
        return np.empty((size, 0)), [np.empty((0, 0)) for _ in fluxes]
    head = head_size(n_components)
    space = _SearchSpace(power, apply)
    converged: dict[int, Array] = {}
    is_large = size > _SMALL and 4 * head < size
    if is_large and power[head] > _ROUNDING * power[0]:  # the search divides by the eigenvalues in the head
        _start_search(space, max(map(abs, fluxes)), n_components)
        converged = _search(space, fluxes, cuts)
    if len(converged) < len(fluxes):
        space.complete()
    eigenvectors = []
    for i, flux in enumerate(fluxes):
        if i in converged:
            vectors = converged[i]
        else:
            _, vectors = space.ritz(flux, n_components)
        added_since = space.n_directions - len(vectors)  # the vectors are zero along directions that came later
        eigenvectors.append(np.pad(vectors, ((0, added_since), (0, 0))))
    return space.basis, eigenvectors
