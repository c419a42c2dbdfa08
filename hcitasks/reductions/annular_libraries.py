"""Annular PCA models each frame of an annulus from a reference library: the frames in which a planet has moved on.

This module chooses those libraries, and solves for the weights with which a library's frames sum to a frame's model.
A library has ``member`` frames, the rows of ``L`` (member, pixel). With the eigenvalues ``l_i`` and eigenvectors
``v_i`` of its Gram matrix ``G = L L'``, and its products ``p = L y`` with the frame ``y``, the model is ``w' L``:

    w = sum over the leading i of  v_i (v_i' p) / l_i      (1)

A prime transposes. Lengths are in px, and angles in degrees. ``components`` lists numbers of components.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..imaging.geometry import middle, polar_pixels, unwrap
from ..types import Array
from .scene import Scene

ROUNDING = 1e-13  # eigenvalues below this fraction of the largest are float64 rounding

_SPLINE_REACH = 4  # px past the residual's circle that the last annulus covers, since derotation reads there
_MOST_EXCLUDED = 0.45  # of the whole rotation; at a half, the middle frames would have no library


@dataclass(frozen=True)
class Annulus:
    """An Annulus holds its flat frame pixels, and the reference library of each frame there."""

    pixels: Array
    libraries: Array  # frame indices (frame, member), nearest in angle first, padded with the number of frames


def annuli_of(scene: Scene) -> list[Annulus]:
    """Divide the field into annuli from the mask outwards, and choose each frame's reference library in each."""
    options = scene.reduction.options
    mask_radius = scene.reduction.mask_radius
    width = options["annulus_width"]
    n_annuli = max(int((middle(scene.side) - mask_radius) / width), 1)
    radius, _ = polar_pixels(scene.side, scene.star)
    inside = scene.used & (radius < middle(scene.side) + _SPLINE_REACH)
    annulus_of_pixel = np.where(inside, (radius - mask_radius) // width, -1).clip(None, n_annuli - 1)
    angles = unwrap(scene.angles)
    annuli = []
    for i in range(n_annuli):
        pixels = np.flatnonzero(annulus_of_pixel == i)
        if not len(pixels):
            continue
        # Over this parallactic angle, a planet in the middle of the annulus moves by the threshold.
        middle_radius = mask_radius + (i + 0.5) * width
        threshold_angle = 2 * math.degrees(math.atan(options["rotation_threshold"] / (2 * middle_radius)))
        least_angle = min(threshold_angle, _MOST_EXCLUDED * np.ptp(angles))
        annuli.append(Annulus(pixels, _libraries(angles, least_angle, options["library_size"])))
    return annuli


def _libraries(angles: Array, least_angle: float, most_members: int) -> Array:
    """Return for each frame the nearest frames whose angle differs by ``least_angle`` or more, as `Annulus` has it."""
    # Rounding, and breaking ties by angle, keep the libraries independent of the order of the frames.
    difference = np.abs(angles[:, None] - angles).round(9)
    tie_breaker = np.broadcast_to(angles.round(9), difference.shape)
    eligible = difference >= least_angle
    nearest_first = np.lexsort((tie_breaker, np.where(eligible, difference, np.inf)))
    n_members = min(most_members, eligible.sum(axis=1).max())
    members = nearest_first[:, :n_members]
    return np.where(np.take_along_axis(eligible, members, axis=1), members, len(angles))


def library_products(gram: Array, libraries: Array, frames: Array) -> tuple[Array, Array]:
    """Return ``G`` (frame, member, member) and ``p`` (frame, member) for the frames with the indices ``frames``.

    They are picked from the ``gram`` matrix (frame, frame) of the whole annulus. A library's padding gives zeros.
    """
    padded = np.pad(gram, (0, 1))
    members = libraries[frames]
    library_grams = padded[members[:, :, None], members[:, None, :]]
    products = padded[frames[:, None], members]
    return library_grams, products


@dataclass(frozen=True)
class LibraryModes:
    """LibraryModes holds the eigendecompositions of some frames' libraries."""

    eigenvalues: Array  # l (frame, mode), descending
    eigenvectors: Array  # v (frame, member, mode)
    projections: Array  # v' p (frame, mode)

    @classmethod
    def of(cls, gram: Array, libraries: Array, frames: Array) -> Self:
        """Decompose the libraries of some frames. The arguments are those of `library_products`."""
        library_grams, products = library_products(gram, libraries, frames)
        eigenvalues, eigenvectors = np.linalg.eigh(library_grams)
        eigenvectors = np.ascontiguousarray(eigenvectors[..., ::-1])
        projections = (products[:, None] @ eigenvectors).squeeze(1)
        return cls(eigenvalues[:, ::-1], eigenvectors, projections)

    @property
    def inverse(self) -> Array:
        """Return one over each eigenvalue, or zero where the eigenvalue is only rounding."""
        largest = self.eigenvalues[:, :1]
        is_real = self.eigenvalues > ROUNDING * largest
        return is_real / np.where(is_real, self.eigenvalues, 1)

    def weights(self, components: Sequence[int]) -> Array:
        """Return the weights ``w`` of (1), as (frame, member, n_components)."""
        n_modes = self.eigenvalues.shape[1]
        is_leading = np.arange(n_modes)[:, None] < np.array(components)
        amplitudes = self.projections * self.inverse
        return self.eigenvectors @ (amplitudes[..., None] * is_leading)

    def response(
        self, gram_change: Array, product_change: Array, components: Sequence[int], all_components: Sequence[int]
    ) -> tuple[Array, Array]:
        """Return the first-order change of `weights` when ``G`` and ``p`` change, and the size of that perturbation.

        The changes ``dG`` and ``dp`` have the shapes of `library_products`. Let ``i`` and ``k`` run over the leading
        modes, and ``j`` over the rest. With the amplitudes ``a_i = v_i' p / l_i`` and the couplings
        ``E_ij = v_i' dG v_j``, perturbation theory rotates ``v_i`` towards ``v_j`` by ``R_ij = E_ij / (l_i - l_j)``:

            v_i' dw = (v_i' dp + sum_j R_ij v_j' p - sum_k E_ik a_k) / l_i
            v_j' dw = sum_i a_i R_ij

        Rotations among the leading modes do not change the model. The size (frame) is the largest ``|R_ij|`` or
        ``|E_ii| / l_i``. It is taken over ``all_components``, those of the whole run, so that it does not depend on
        which ``components`` a task asks for.
        """
        n_frames, n_modes = self.eigenvalues.shape
        leading_vectors = self.eigenvectors[..., : max(all_components)]
        couplings = leading_vectors.transpose(0, 2, 1) @ gram_change @ self.eigenvectors  # E
        projection_change = (product_change[:, None] @ self.eigenvectors).squeeze(1)  # v' dp
        inverse = self.inverse
        amplitudes = self.projections * inverse  # a
        least_gap = ROUNDING * self.eigenvalues[:, :1, None]
        changes = np.zeros((n_frames, n_modes, len(components)))  # v' dw
        perturbation = np.zeros(n_frames)
        for n_components in all_components:
            leading = slice(None, n_components)
            rest = slice(n_components, None)
            # Equal eigenvalues, or a library of zeros, have to give a large rotation and not a division by zero.
            gaps = self.eigenvalues[:, leading, None] - self.eigenvalues[:, None, rest] + least_gap + 1e-300
            rotations = couplings[:, leading, rest] / gaps  # R
            among_leading = couplings[:, leading, leading]
            largest_rotation = np.abs(rotations).max(axis=(1, 2), initial=0)
            eigenvalue_changes = np.abs(np.einsum("tii->ti", among_leading)) * inverse[:, leading]
            perturbation = np.max([perturbation, largest_rotation, eigenvalue_changes.max(axis=1)], axis=0)
            if n_components in components:
                column = components.index(n_components)
                from_rest = rotations @ self.projections[:, rest, None]
                from_leading = among_leading @ amplitudes[:, leading, None]
                from_modes = (from_rest - from_leading).squeeze(-1)
                changes[:, leading, column] = inverse[:, leading] * (projection_change[:, leading] + from_modes)
                changes[:, rest, column] = (amplitudes[:, None, leading] @ rotations).squeeze(1)
        return self.eigenvectors @ changes, perturbation
