"""This module finds the leading eigenvectors of a diagonal matrix plus a term of low rank, by block Davidson.

The matrix is the Gram matrix of full-frame PCA with a planet. With a prime for the transpose, it is

    M = diag(diagonal) + a w' + w a'      (1)

where ``a`` and ``w`` are (coordinate, term) with few terms. Davidson's method solves (1) within a small search space,
which gives the Ritz values and vectors, and then adds their estimated errors to that space.

There are two solvers because this one works on the thin factors ``a`` and ``w``, which ASDI does not have. `subspace`
needs none, but is several times slower where they exist: see "Two eigensolvers" in docs/performance.md.
"""

import numpy as np

from ...types import Array

_TOLERANCE = 1e-3  # on the last correction, which is then applied, so far less error is left
_STEPS = 12  # chosen to bound the time that is lost before the full decomposition takes over
_SMALL = 128  # rows, up to which a full decomposition is as quick
_LARGEST_SPACE = 0.6  # of the rows; a step in a larger search space would cost as much as the full decomposition
_ROUNDING = 1e-12  # of the largest eigenvalue; smaller ones are taken to be zero
_LEAST_GAP = 1e-3  # relative, between the wanted eigenvalues and the tail's diagonal; the correction divides by it


def _descending(matrix: Array, n_vectors: int) -> tuple[Array, Array]:
    """Return the ``n_vectors`` largest eigenvalues of a symmetric matrix, and their eigenvectors as columns."""
    values, vectors = np.linalg.eigh(matrix)
    values = values[::-1]
    vectors = vectors[:, ::-1]
    return values[:n_vectors], np.ascontiguousarray(vectors[:, :n_vectors])


def _by_full_decomposition(diagonal: Array, a: Array, w: Array, n_components: int) -> Array:
    """Return the first ``n_components`` eigenvectors of (1) as columns, by forming the matrix and decomposing it."""
    matrix = a @ w.T
    matrix += matrix.T
    matrix[np.diag_indices_from(matrix)] += diagonal
    _, vectors = _descending(matrix, n_components)
    return vectors


def head_size(n_components: int) -> int:
    """Return how many leading coordinates a search starts with. Spare ones enlarge each step, but save steps."""
    return n_components + max(12, n_components // 3)


def extended(basis: Array, vectors: Array, least: float) -> Array:
    """Add to an orthonormal basis the directions of ``vectors`` outside it that are longer than ``least``.

    Both are (coordinate, vector). The new columns come last, from the weakest to the strongest.
    """
    outside = vectors - basis @ (basis.T @ vectors)
    squared_lengths, directions = np.linalg.eigh(outside.T @ outside)
    rounding = 1e-8 * squared_lengths.max(initial=0)  # weaker directions would not come out orthogonal
    kept = squared_lengths > max(least**2, rounding)
    new = outside @ (directions[:, kept] / np.sqrt(squared_lengths[kept]))
    new -= basis @ (basis.T @ new)  # again, since normalising magnified the rounding errors
    return np.hstack([basis, new])


def _orthonormalised(vectors: Array) -> Array:
    """Orthonormalise columns in order, by Cholesky's method, so that the first k span the same space for every k."""
    triangle = np.linalg.cholesky(vectors.T @ vectors)
    return vectors @ np.linalg.inv(triangle).T


def _cuts_are_resolved(values: Array, residuals: Array, corrections: Array, cuts: Array) -> bool:
    """Say whether the Ritz vectors on the two sides of each cut are mixed by far less than the tolerance.

    Two neighbours mix by their second-order coupling over the gap between their ``values``. ``residuals`` and
    ``corrections`` are (coordinate, vector).
    """
    coupling = np.abs(np.einsum("ij,ij->j", residuals[:, cuts - 1], corrections[:, cuts]))
    gaps = values[cuts - 1] - values[cuts]
    return bool(np.all(coupling <= 0.01 * _TOLERANCE * gaps))


def _by_davidson(diagonal: Array, a: Array, w: Array, strength: Array, cuts: Array) -> Array | None:
    """Return what `leading_vectors` does for the same arguments, or None if the search does not converge.

    The search space is the leading coordinates (the head) and a growing basis for the rest (the tail). One vector
    more than wanted is followed, since the gap to it decides whether the last cut is resolved.
    """
    size, rank = a.shape
    n_components = int(cuts.max())
    head = head_size(n_components)
    tail_diagonal = diagonal[head:]
    factors = np.hstack([a, w])
    swap = np.roll(np.arange(2 * rank), rank)  # reorders [a w] to [w a], and [a w] [w a]' is the low-rank term
    # A direction strong enough to become a component by itself must be searched from the start.
    strong = strength > 0.25 * np.sqrt(diagonal[n_components])
    tail_basis = extended(np.empty((size - head, 0)), a[head:, strong], 1e-6)

    for _ in range(_STEPS):
        n_directions = tail_basis.shape[1]
        if head + n_directions > _LARGEST_SPACE * size:
            return None
        # Project (1) on the search space, and solve it there.
        projected_factors = np.vstack([factors[:head], tail_basis.T @ factors[head:]])
        matrix = projected_factors @ projected_factors[:, swap].T
        matrix[np.arange(head), np.arange(head)] += diagonal[:head]
        matrix[head:, head:] += tail_basis.T @ (tail_diagonal[:, None] * tail_basis)
        values, ritz = _descending(matrix, n_components + 1)
        vectors = np.vstack([ritz[:head], tail_basis @ ritz[head:]])

        # The residuals M x - value x are zero in the head, so only their tails (coordinate, vector) are made.
        residuals = factors[head:] @ (projected_factors.T @ ritz)[swap]
        gaps = values - tail_diagonal[:, None]
        residuals -= gaps * vectors[head:]
        smallest_gap = gaps[0, n_components]
        if smallest_gap <= _LEAST_GAP * values[n_components]:
            return None  # a flat spectrum: the head does not set the wanted eigenvalues apart
        corrections = residuals / gaps  # Davidson's, which takes the tail's matrix to be its diagonal
        weights = np.sqrt(values / values[n_components])  # a strong component's error shows more
        largest_error = np.max(np.linalg.norm(corrections, axis=0) * weights)
        if largest_error < _TOLERANCE and _cuts_are_resolved(values, residuals, corrections, cuts):
            vectors[head:] += corrections
            return _orthonormalised(vectors[:, :n_components])

        least_length = min(0.1 * _TOLERANCE, 0.02 * largest_error)
        tail_basis = extended(tail_basis, corrections * weights, least_length)
        if tail_basis.shape[1] == n_directions:
            return None  # there is no new direction to search
    return None


def leading_vectors(diagonal: Array, a: Array, w: Array, strength: Array, cuts: Array) -> Array:
    """Return the first ``max(cuts)`` eigenvectors of (1), as columns.

    ``diagonal`` descends, ``a`` is orthonormal, and ``strength`` is about what the update adds to the square root
    of an eigenvalue along each column of ``a``. ``cuts`` are the numbers of components that will be subtracted:
    only the space that the first k vectors span, for each k of them, is meant to be accurate.
    """
    size = len(diagonal)
    n_components = int(cuts.max())
    is_large = size > _SMALL and 2 * head_size(n_components) <= size
    # The search needs a positive eigenvalue beyond the last cut, since it scales the errors by that.
    if is_large and diagonal[n_components] > _ROUNDING * diagonal[0]:
        vectors = _by_davidson(diagonal, a, w, strength, cuts)
        if vectors is not None:
            return vectors
    return _by_full_decomposition(diagonal, a, w, n_components)
