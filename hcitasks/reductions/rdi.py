"""Reference-star PCA takes its components from another star's frames, so it needs no field rotation.

Nothing is centred. The science frames' mean would hold the planet when the field stands still, and
the reference's mean would not follow a difference in brightness; the first component does.

``modes`` (component, pixel) are the reference library's leading principal components, which are orthonormal.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain

import numpy as np

from ..imaging.patches import Patch
from ..types import Array
from .algorithm import Algorithm, Reducer
from .cost import as_one_pass
from .fast.rings import Mixture, RingReducer, diagonal_weights
from .framewise import Direct
from .scene import Scene


def subtract(modes: Array, data: Array, components: Sequence[int]) -> Iterator[Array]:
    """Yield frames (frame, pixel) less their projection on the leading modes, for each number of components."""
    for n_components in components:
        leading = modes[:n_components]
        yield data - (data @ leading.T) @ leading


class FastRdi(RingReducer):
    """FastRdi makes each residual frame from the frame, the fake planet and the reference library's fixed modes."""

    def __init__(self, scene: Scene, cube: Array, modes: Array, components: Sequence[int]) -> None:
        self.scene = scene
        self.modes = modes
        self.data = scene.filter.matrix(cube)
        self.coefficients = self.data @ modes.T  # (frame, component)
        if scene.reduction.combine == "mean":
            self.planet_free = dict(zip(components, self._residuals_of(self.data, components), strict=True))

    def _residuals_of(self, frames: Array, components: Sequence[int]) -> Array:
        """Reduce any frames (frame, pixel) to residuals (n_components, y, x)."""
        return self.combiner.combine_all(subtract(self.modes, frames, components), len(components))

    def reduce(
        self, separation: float, position_angle: float, fluxes: Sequence[float], components: Sequence[int]
    ) -> Array:
        planet = self.scene.injector.planet(separation, position_angle)
        if self.scene.reduction.combine == "median":
            by_flux = (subtract(self.modes, self.data + flux * planet, components) for flux in fluxes)
            return self.combiner.combine_planets(chain.from_iterable(by_flux), fluxes, components)
        # No mode depends on the planet, so a mean residual is linear in its flux, and one planet serves all fluxes.
        # That saves 55% of the time for the planets of the benchmark's tutorial job.
        unit_planet = self._residuals_of(planet, components)[:, None]
        planet_free = np.array([self.planet_free[n_components] for n_components in components])[:, None]
        return planet_free + np.array(fluxes, np.float32)[:, None, None] * unit_planet

    def residual_frames(self, cube: Array, chosen: Array, components: Sequence[int]) -> Iterator[Array]:
        return (frames[chosen] for frames in subtract(self.modes, self.data, components))

    def shared_images(self, region: Array) -> list[Patch]:
        """Return the frames less all modes, followed by the modes, on the pixels of the flat mask ``region``."""
        # Fewer components add some modes back, so float32 never has to cancel bright speckles.
        modes = self.modes[:, region]
        residual_frames = self.data[:, region] - self.coefficients @ modes
        return [Patch(self.scene.side, np.flatnonzero(region), np.vstack([residual_frames, modes]))]

    def mixture(self, region: Array, track: Patch, fluxes: Sequence[float], components: Sequence[int]) -> Mixture:
        """Return the weights (n_components, flux, frame, image) on `shared_images`, and on the planet's ``track``."""
        n_frames = len(track)
        unit_coefficients = track.values @ self.modes[:, track.pixels].T  # (frame, component)
        planet_coefficients = np.array(fluxes)[:, None, None] * unit_coefficients
        is_subtracted = np.arange(len(self.modes)) < np.array(components)[:, None]
        # A subtracted mode takes away its part of the planet. Any other mode is given back to the frame.
        on_modes = np.where(is_subtracted[:, None, None], -planet_coefficients, self.coefficients)
        on_frames = diagonal_weights(np.ones(len(fluxes)), components, n_frames)
        on_track = diagonal_weights(fluxes, components, n_frames)
        return Mixture(shared=[np.concatenate([on_frames, on_modes], axis=-1)], own=[(track, on_track)])


def prepare(scene: Scene, cube: Array, components: Sequence[int], reference: Array | None) -> Reducer:
    """Decompose the reference library (frame, y, x), and return the engine's reducer for the cube."""
    assert reference is not None
    modes = np.linalg.svd(scene.filter.matrix(reference), full_matrices=False).Vh
    modes = modes[: max(components)].copy()  # the copy lets the other modes be freed
    if scene.reduction.engine == "direct":
        return Direct(scene, cube, partial(subtract, modes))
    return FastRdi(scene, cube, modes, components)


ALGORITHM = Algorithm(prepare=prepare, cost=as_one_pass, needs_rotation=False, reference="needed", absorbs=False)
