"""Classical ADI subtracts the median frame from every frame."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..imaging.derotation import spread_over_angles
from ..imaging.medians import median_of_rows
from ..imaging.patches import Patch
from ..types import Array
from .algorithm import Algorithm, Reducer
from .band_scene import BandScene
from .by_channel import each_channel
from .cost import as_one_pass
from .fast.rings import Mixture, RingReducer, diagonal
from .framewise import Batched, Direct
from .scene import Scene


def subtract(data: Array, counts: Sequence[int]) -> Iterator[Array]:
    yield data - median_of_rows(np.array(data.T, order="C"))


class FastCadi(RingReducer):
    """FastCadi subtracts the planet-free median once, and takes it again only on the pixels of a planet's track."""

    def __init__(self, scene: Scene, cube: Array) -> None:
        self.scene = scene
        self.data = next(subtract(scene.filter.matrix(cube), [0]))

    def reduce(self, separation: float, position_angle: float, fluxes: Sequence[float], counts: Sequence[int]) -> Array:
        planet = self.scene.injector.planet(separation, position_angle)
        source = (next(subtract(self.data + flux * planet, counts)) for flux in fluxes)
        return self.combiner.combine_planets(source, fluxes, counts)

    def residual_frames(self, cube: Array, chosen: Array, counts: Sequence[int]) -> Iterator[Array]:
        yield next(subtract(self.data, counts))[chosen]

    def shared(self, band: Array) -> list[Patch]:
        return [Patch(self.scene.side, np.flatnonzero(band), self.data[:, band])]

    def mixture(self, band: Array, track: Patch, fluxes: Sequence[float], counts: Sequence[int]) -> Mixture:
        track, frames = track.within(band), len(track)
        free = self.data[:, track.pixels]
        medians = np.array([median_of_rows(np.array((free + f * track.values).T, order="C")) for f in fluxes])
        # The planet's own images are its frames and each flux's shift of the median, which every frame loses.
        taken = np.broadcast_to(-np.eye(len(fluxes))[:, None], (1, len(fluxes), frames, len(fluxes)))
        own = replace(track, values=np.vstack([track.values, medians]))
        weights = np.concatenate([diagonal(fluxes, counts, frames), taken], axis=-1)
        return Mixture([diagonal(np.ones(len(fluxes)), counts, frames)], [(own, weights)])


def prepare(scene: Scene, cube: Array, counts: Sequence[int], reference: Array | None) -> Reducer:
    return Direct(scene, cube, subtract) if scene.reduction.engine == "direct" else FastCadi(scene, cube)


ALGORITHM = Algorithm(prepare=prepare, cost=as_one_pass, counted=False, absorbs=False)


def of_some_frames(scene: BandScene, cube: Array) -> Reducer:
    """Return a quick reduction in which even the brightest source keeps its shape, as it does not under PCA."""
    chosen = spread_over_angles(scene.angles, int(np.clip(2**24 // scene.side**2, 12, 32)))  # 2**24 samples are quick
    plain = BandScene.like(scene.of_frames(chosen), reduction=replace(scene.reduction, engine="fast", combine="mean"))
    if not scene.is_spectral:  # its planets are made whole, for which FastCadi's first subtraction gains nothing
        return Batched(plain.channels[0], cube[chosen], subtract)
    return each_channel(prepare, plain, cube[:, chosen], [0], None)
