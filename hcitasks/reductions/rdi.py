"""Reference-star PCA takes its components from another star's frames, so it needs no field rotation.

Nothing is centred. The science frames' mean would hold the planet when the field stands still, and
the reference's mean would not follow a difference in brightness; the first component does.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from ..imaging.patches import Patch
from ..types import Array
from .algorithm import Algorithm, Reducer
from .cost import as_one_pass
from .fast.rings import Mixture, RingReducer, diagonal
from .framewise import Direct
from .scene import Scene


def subtract(components: Array, data: Array, counts: Sequence[int]) -> Iterator[Array]:
    """Yield, for each count, the frames less their projection on the reference library's leading components."""
    for count in counts:
        yield data - (data @ components[:count].T) @ components[:count]


class FastRdi(RingReducer):
    """FastRdi makes each residual frame from the frame, the planet and the reference library's fixed components."""

    def __init__(self, scene: Scene, cube: Array, components: Array, counts: Sequence[int]) -> None:
        self.scene = scene
        self.data = scene.filter.matrix(cube)
        self.components = components
        self.loads = self.data @ components.T
        if scene.reduction.combine == "mean":
            self.planet_free = dict(zip(counts, self._reduced(self.data, counts), strict=True))

    def _reduced(self, frames: Array, counts: Sequence[int]) -> Array:
        return self.combiner.combine_all(subtract(self.components, frames, counts), len(counts))

    def reduce(self, separation: float, position_angle: float, fluxes: Sequence[float], counts: Sequence[int]) -> Array:
        planet = self.scene.injector.planet(separation, position_angle)
        if self.scene.reduction.combine == "median":
            source = (frames for f in fluxes for frames in subtract(self.components, self.data + f * planet, counts))
            return self.combiner.combine_planets(source, fluxes, counts)
        # No component sees the planet, so a mean residual is linear in its flux, and one planet serves all fluxes.
        # That saves 55% of the time of the tutorial job's planets.
        free = np.array([self.planet_free[count] for count in counts])
        return free[:, None] + np.array(fluxes, np.float32)[:, None, None] * self._reduced(planet, counts)[:, None]

    def residual_frames(self, cube: Array, chosen: Array, counts: Sequence[int]) -> Iterator[Array]:
        return (frames[chosen] for frames in subtract(self.components, self.data, counts))

    def shared(self, band: Array) -> list[Patch]:
        # All components are subtracted here and lower counts add some back, so float32 never cancels bright speckles.
        components = self.components[:, band]
        images = np.vstack([self.data[:, band] - self.loads @ components, components])
        return [Patch(self.scene.side, np.flatnonzero(band), images)]

    def mixture(self, band: Array, track: Patch, fluxes: Sequence[float], counts: Sequence[int]) -> Mixture:
        removed = (np.arange(len(self.components)) < np.array(counts)[:, None])[:, None, None]
        planet = np.array(fluxes)[:, None, None] * (track.values @ self.components[:, track.pixels].T)
        # A component within the count takes away its share of the planet. One beyond it is given back to the frame.
        weights = [diagonal(np.ones(len(fluxes)), counts, len(track)), np.where(removed, -planet, self.loads)]
        return Mixture([np.concatenate(weights, axis=-1)], [(track, diagonal(fluxes, counts, len(track)))])


def prepare(scene: Scene, cube: Array, counts: Sequence[int], reference: Array | None) -> Reducer:
    assert reference is not None
    components = np.linalg.svd(scene.filter.matrix(reference), full_matrices=False)[2][: max(counts)].copy()
    if scene.reduction.engine == "direct":
        return Direct(scene, cube, partial(subtract, components))
    return FastRdi(scene, cube, components, counts)


ALGORITHM = Algorithm(prepare=prepare, cost=as_one_pass, needs_rotation=False, reference="needed", absorbs=False)
