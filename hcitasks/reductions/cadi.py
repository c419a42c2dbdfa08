"""Classical ADI subtracts the median frame from every frame. It has no components, so ``components`` is always [0]."""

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
from .fast.rings import Mixture, RingReducer, diagonal_weights
from .framewise import Batched, Direct
from .scene import Scene

_QUICK_SAMPLES = 2**24  # frames times pixels that `of_some_frames` aims at; a judgement of what is quick
_FEWEST_FRAMES, _MOST_FRAMES = 12, 32  # that it takes, whatever the size of the field


def _median_frame(frames: Array) -> Array:
    """Return the median over frames (frame, pixel). It works on a copy, which `median_of_rows` may reorder."""
    return median_of_rows(np.array(frames.T, order="C"))


def _less_median(frames: Array) -> Array:
    return frames - _median_frame(frames)


def subtract(data: Array, components: Sequence[int]) -> Iterator[Array]:
    yield _less_median(data)


class FastCadi(RingReducer):
    """FastCadi subtracts the planet-free median once. For a ring, it takes it again only on the planet's track."""

    def __init__(self, scene: Scene, cube: Array) -> None:
        self.scene = scene
        self.data = _less_median(scene.filter.matrix(cube))

    def reduce(
        self, separation: float, position_angle: float, fluxes: Sequence[float], components: Sequence[int]
    ) -> Array:
        planet = self.scene.injector.planet(separation, position_angle)
        source = (_less_median(self.data + flux * planet) for flux in fluxes)
        return self.combiner.combine_planets(source, fluxes, components)

    def residual_frames(self, cube: Array, chosen: Array, components: Sequence[int]) -> Iterator[Array]:
        yield _less_median(self.data)[chosen]

    def shared_images(self, region: Array) -> list[Patch]:
        """Return the planet-free residual frames on the pixels of the flat mask ``region``."""
        return [Patch(self.scene.side, np.flatnonzero(region), self.data[:, region])]

    def mixture(self, region: Array, track: Patch, fluxes: Sequence[float], components: Sequence[int]) -> Mixture:
        """Return the weights (1, flux, frame, image) that sum images to the residual frames on ``region``.

        A residual frame is the planet-free one, plus the flux times that frame of the planet's ``track``, less the
        shift of the median. So the planet's own images are its frames, followed by one shift for each flux.
        """
        n_frames = len(track)
        n_fluxes = len(fluxes)
        track = track.within(region)
        planet_free = self.data[:, track.pixels]
        shifts = np.array([_median_frame(planet_free + flux * track.values) for flux in fluxes])
        own_images = replace(track, values=np.vstack([track.values, shifts]))
        on_track = diagonal_weights(fluxes, components, n_frames)
        on_shifts = np.broadcast_to(-np.eye(n_fluxes)[:, None], (1, n_fluxes, n_frames, n_fluxes))
        own_weights = np.concatenate([on_track, on_shifts], axis=-1)
        on_frames = diagonal_weights(np.ones(n_fluxes), components, n_frames)
        return Mixture(shared=[on_frames], own=[(own_images, own_weights)])


def prepare(scene: Scene, cube: Array, components: Sequence[int], reference: Array | None) -> Reducer:
    if scene.reduction.engine == "direct":
        return Direct(scene, cube, subtract)
    return FastCadi(scene, cube)


ALGORITHM = Algorithm(prepare=prepare, cost=as_one_pass, has_components=False, absorbs=False)


def of_some_frames(scene: BandScene, cube: Array, *, in_parts: bool = False) -> Reducer:
    """Return a quick reducer of a few frames, in which even the brightest source keeps its shape, unlike under PCA.

    ``in_parts`` says that it will be asked for small regions, and not for whole images.
    """
    n_frames = int(np.clip(_QUICK_SAMPLES // scene.side**2, _FEWEST_FRAMES, _MOST_FRAMES))
    chosen = spread_over_angles(scene.angles, n_frames)
    reduction = replace(scene.reduction, engine="fast", combine="mean")
    short_scene = BandScene.like(scene.of_frames(chosen), reduction=reduction)
    if not (
        scene.is_spectral or in_parts
    ):  # its planets are made whole, for which FastCadi's first subtraction gains nothing
        return Batched(short_scene.channels[0], cube[chosen], subtract)
    return each_channel(prepare, short_scene, cube[..., chosen, :, :], [0], None)
