"""An `Algorithm` holds all that is special to one way of subtracting the star, and a `Reducer` is one at work.

Throughout this folder, separations are in px, angles in degrees, and a fake planet's flux is relative to the star's.
``components`` lists numbers of principal components in ascending order, and is the axis ``n_components`` of a result.
A residual is a derotated and combined image, and residual frames are the frames before that, with the star subtracted.
"""

import copy
import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import sparse

from ..imaging.derotation import node_weights
from ..imaging.geometry import middle
from ..types import Array, Setting
from .combiner import Combiner
from .cost import Size, Work
from .scene import Reduction, Scene

_NODE_STEP = 0.25  # px at the edge, between the angles onto which a long sequence is gathered; less is slower
_BATCH = 2**24  # values of the cube that are subtracted at once, which bounds the memory

#: Takes a separation, a position angle and fluxes (planet, channel), and gives residuals (planet, channel, pixel).
ChannelResiduals = Callable[[float, float, Array], Array]


class Reducer(ABC):
    """A Reducer is an algorithm made ready for one observation. It is built once and shared by every planet."""

    scene: Scene
    #: Whether `residual_frames` works on the chosen frames alone, so that a long cube can be taken in batches.
    frames_alone = False

    @cached_property
    def combiner(self) -> Combiner:
        return Combiner(self.scene)

    @abstractmethod
    def reduce(
        self, separation: float, position_angle: float, fluxes: Sequence[float], components: Sequence[int]
    ) -> Array:
        """Return residuals (n_components, flux, y, x), each with one fake planet at this position.

        A flux of zero gives the planet-free residual.
        """

    def reduce_on(
        self,
        pixels: Array,
        separation: float,
        angles: Sequence[float],
        fluxes: Sequence[float],
        components: Sequence[int],
    ) -> Array:
        """Return residuals (angle, n_components, flux, pixel) for several position angles, at some flat pixels only."""
        residuals = []
        for angle in angles:
            images = self.reduce(separation, angle, fluxes, components)
            residuals.append(images.reshape(len(components), len(fluxes), -1)[..., pixels])
        return np.array(residuals)

    @abstractmethod
    def residual_frames(self, cube: Array, chosen: Array, components: Sequence[int]) -> Iterator[Array]:
        """Yield the planet-free residual frames (frame, pixel) with the indices ``chosen``, for each of ``components``.

        ``cube`` is the one that the reducer was made for. It yields nothing if the algorithm does not show its frames.
        """

    def by_channel(self, pixels: Array, n_components: int) -> ChannelResiduals | None:
        """Return a function for each channel's residual at some flat pixels, with which a spectrum is fitted.

        It is None if the algorithm does not show its channels.
        """
        return None

    def flux_exponent(self, n_components: int) -> float:
        """Return the power of the frames' flux that a residual grows with: 1 for a flux, and 0 for a ratio."""
        return 1.0

    def planet_free_residual(self, components: Sequence[int]) -> Array:
        """Return the planet-free residual (n_components, y, x)."""
        return self.reduce(0, 0, [0.0], components)[:, 0]

    def residuals_for_angles(self, cube: Array, angle_sets: Array, components: Sequence[int]) -> Array:
        """Return planet-free residuals (set, n_components, y, x) that are derotated by other parallactic angles.

        ``angle_sets`` is (set, frame). By default the `residual_frames` are derotated and combined. A reducer that
        derotates in its own way returns `reduce_for_angles` instead.
        """
        scene = self.scene
        arc = np.radians(np.ptp(angle_sets)) * middle(scene.side)  # px that the edge of the field moves
        n_nodes = math.ceil(arc / _NODE_STEP) + 2
        if scene.reduction.combine == "mean" and len(cube) > n_nodes:
            return _gathered_means(self, cube, angle_sets, components, n_nodes)
        residuals = []
        for angles in angle_sets:
            frames = self.residual_frames(cube, np.arange(len(cube)), components)
            combiner = Combiner(replace(scene, angles=angles))
            residuals.append(combiner.combine_all(frames, len(components)))
        return np.array(residuals)


def _gathered_means(reducer: Reducer, cube: Array, angle_sets: Array, components: Sequence[int], n_nodes: int) -> Array:
    """Return `Reducer.residuals_for_angles` for the mean of a long sequence, by derotating only ``n_nodes`` images.

    The nodes are evenly spaced angles. Each residual frame is divided linearly between the two nodes around its own
    angle, which keeps the derotated mean.
    """
    nodes = np.linspace(angle_sets.min(), angle_sets.max(), n_nodes)
    n_pixels = reducer.scene.side**2
    # The weights are (frame, set x node), and scaled so that the mean over the nodes is the mean over the frames.
    weights = sparse.hstack([node_weights(angles, nodes) for angles in angle_sets], format="csr")
    weights = weights * (n_nodes / len(cube))
    gathered = np.zeros((len(components), len(angle_sets) * n_nodes, n_pixels), np.float32)
    n_batches = math.ceil(cube.size / _BATCH) if reducer.frames_alone else 1
    for chosen in np.array_split(np.arange(len(cube)), n_batches):
        for total, frames in zip(gathered, reducer.residual_frames(cube, chosen, components), strict=True):
            total += weights[chosen].T @ frames.astype(np.float32)
    node_cubes = gathered.reshape(-1, n_nodes, n_pixels)
    combiner = Combiner(replace(reducer.scene, angles=nodes))
    residuals = combiner.combine_all(iter(node_cubes), len(node_cubes))
    return residuals.reshape(len(components), len(angle_sets), *residuals.shape[1:]).swapaxes(0, 1)


def reduce_for_angles(reducer: Reducer, angle_sets: Array, components: Sequence[int]) -> Array:
    """Return `Reducer.residuals_for_angles` from shallow copies of a reducer, each with other angles in its scene.

    The reducer must keep whatever depends on the angles in cached properties, which the copies compute again.
    """
    residuals = []
    for angles in angle_sets:
        other = copy.copy(reducer)
        other.scene = replace(reducer.scene, angles=angles)
        for name, member in inspect.getmembers(type(reducer)):
            if isinstance(member, cached_property):
                vars(other).pop(name, None)
        residuals.append(other.planet_free_residual(components))
    return np.array(residuals)


#: Takes a scene, its cube, the ascending numbers of components and any reference library.
Prepare = Callable[..., Reducer]
#: Estimates the time and memory of an algorithm for a cube of some size.
CostModel = Callable[[Size, Reduction], Work]


@dataclass(frozen=True)
class MultiChannel:
    """MultiChannel says how an algorithm takes all channels of a spectral cube at once."""

    prepare: Prepare  # its scene is a `BandScene`, and its cubes have the channel first
    cost: CostModel  # its frames are those of all channels
    magnifies: bool  # it scales the channels by wavelength, and so gets a `MagnifiedScene`


@dataclass(frozen=True, kw_only=True)
class Algorithm:
    """An Algorithm tells the rest of the package how to run it, what it needs, and what it costs."""

    prepare: Prepare  # for one channel
    cost: CostModel
    multi_channel: MultiChannel | None = None  # without it, channels can only be reduced one by one
    settings: Mapping[str, Setting] = field(default_factory=dict)  # its own keys of [reduction]
    has_components: bool = True  # it has a number of components
    needs_rotation: bool = True
    reference: Literal["ignored", "optional", "needed"] = "ignored"  # another star's frames
    absorbs: bool = True  # its model of the star can take in a bright source whole, which misleads a fit
    built_in: bool = True  # false for a plug-in, whose code is unknown and may not even be there later
    #: Stored with its residuals. Raise it when a correction makes some wrong, and say which in ``oldest_revision``.
    revision: int = 2
    #: Takes the settings and a number of components, and gives the first revision whose residuals are right.
    oldest_revision: Callable[[Reduction, int], int] = lambda reduction, n_components: 1
