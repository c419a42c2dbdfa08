"""An `Algorithm` holds all that is special to one way of subtracting the star, and a `Reducer` is one at work."""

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

from ..imaging.derotation import gathering
from ..imaging.geometry import middle
from ..types import Array, Setting
from .combiner import Combiner
from .cost import Size, Work
from .scene import Reduction, Scene

_NODE_STEP = 0.25  # px at the edge, between the angles onto which a long sequence is gathered; less is slower
_BATCH = 2**24  # values of the cube that are subtracted at once, which bounds the memory

#: Takes a place (px, degrees) and fluxes (planet, channel), and gives each channel's residual (planet, channel, pixel).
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
    def reduce(self, separation: float, position_angle: float, fluxes: Sequence[float], counts: Sequence[int]) -> Array:
        """Return residuals (count, flux, y, x), each with one planet at this place (px, degrees).

        Fluxes are relative to the star, and zero gives the planet-free residual. Counts are numbers of components.
        """

    def reduce_on(
        self, pixels: Array, separation: float, angles: Sequence[float], fluxes: Sequence[float], counts: Sequence[int]
    ) -> Array:
        """Return residuals (angle, count, flux, pixel) for several position angles, at some flat pixels only."""
        wholes = (self.reduce(separation, angle, fluxes, counts) for angle in angles)
        return np.array([whole.reshape(len(counts), len(fluxes), -1)[..., pixels] for whole in wholes])

    @abstractmethod
    def residual_frames(self, cube: Array, chosen: Array, counts: Sequence[int]) -> Iterator[Array]:
        """Yield for each count the ``chosen`` planet-free frames after subtraction, as (frame, pixel).

        It yields nothing if the algorithm does not show them.
        """

    def by_channel(self, pixels: Array, count: int) -> ChannelResiduals | None:
        """Return a function for each channel's residual at some flat pixels, with which a spectrum is fitted.

        It is None if the algorithm does not show its channels.
        """
        return None

    def flux_exponent(self, count: int) -> float:
        """Return the power of the frames' flux that a residual grows with: 1 for a flux, and 0 for a ratio."""
        return 1.0

    def planet_free_residual(self, counts: Sequence[int]) -> Array:
        """Return the planet-free residual (count, y, x)."""
        return self.reduce(0, 0, [0.0], counts)[:, 0]

    def residuals_for_angles(self, cube: Array, angle_sets: Array, counts: Sequence[int]) -> Array:
        """Return the planet-free residuals (set, count, y, x), each derotated by one of ``angle_sets`` (set, frame)."""
        scene = self.scene
        arc = np.radians(np.ptp(angle_sets)) * middle(scene.side)  # px that the edge of the field moves
        nodes = np.linspace(angle_sets.min(), angle_sets.max(), math.ceil(arc / _NODE_STEP) + 2)
        if scene.reduction.combine == "mean" and len(cube) > len(nodes):
            return _gathered(self, cube, counts, angle_sets, nodes)
        every = np.arange(len(cube))
        combiners = (Combiner(replace(scene, angles=angles)) for angles in angle_sets)
        return np.array([c.combine_all(self.residual_frames(cube, every, counts), len(counts)) for c in combiners])


def _gathered(reducer: Reducer, cube: Array, counts: Sequence[int], angles: Array, nodes: Array) -> Array:
    """Share the residual frames out among the angles ``nodes``, and derotate only those, for the same mean."""
    matrix = sparse.hstack([gathering(wrong, nodes) for wrong in angles], format="csr") * (len(nodes) / len(cube))
    out = np.zeros((len(counts), len(angles) * len(nodes), cube[0].size), np.float32)
    for chosen in np.array_split(np.arange(len(cube)), -(-cube.size // _BATCH) if reducer.frames_alone else 1):
        for total, frames in zip(out, reducer.residual_frames(cube, chosen, counts), strict=True):
            total += matrix[chosen].T @ frames.astype(np.float32)
    sets = out.reshape(-1, len(nodes), cube[0].size)
    images = Combiner(replace(reducer.scene, angles=nodes)).combine_all(iter(sets), len(sets))
    return images.reshape(len(counts), -1, *images.shape[1:]).swapaxes(0, 1)


def reduce_for_angles(reducer: Reducer, angle_sets: Array, counts: Sequence[int]) -> Array:
    """Return `Reducer.residuals_for_angles` for a reducer that derotates in its own way, from copies of it."""
    residuals = []
    for angles in angle_sets:
        other = copy.copy(reducer)
        other.scene = replace(reducer.scene, angles=angles)
        for name, member in inspect.getmembers(type(reducer)):
            if isinstance(member, cached_property):
                vars(other).pop(name, None)
        residuals.append(other.planet_free_residual(counts))
    return np.array(residuals)


#: Takes a scene, its cube, the ascending component counts and any reference library.
Prepare = Callable[..., Reducer]
#: Estimates the time and memory of an algorithm for a cube of some size.
Pricing = Callable[[Size, Reduction], Work]


@dataclass(frozen=True)
class AllChannels:
    """AllChannels says how an algorithm takes all channels of a spectral cube at once."""

    prepare: Prepare  # its scene is a `BandScene`, and its cubes have the channel first
    cost: Pricing  # its frames are those of all channels
    magnifies: bool  # it scales the channels by wavelength, and so gets a `MagnifiedScene`


@dataclass(frozen=True, kw_only=True)
class Algorithm:
    """An Algorithm tells the rest of the package how to run it, what it needs, and what it costs."""

    prepare: Prepare  # for one channel
    cost: Pricing
    together: AllChannels | None = None  # without it, channels can only be reduced one by one
    settings: Mapping[str, Setting] = field(default_factory=dict)  # its own keys of [reduction]
    counted: bool = True  # it has a number of components
    needs_rotation: bool = True
    reference: Literal["ignored", "optional", "needed"] = "ignored"  # another star's frames
    absorbs: bool = True  # its model of the star can take in a bright source whole, which misleads a fit
    built_in: bool = True  # false for a plug-in, whose code is unknown and may not even be there later
    #: Stored with its residuals. Raise it when a correction makes some wrong, and say which in ``oldest_revision``.
    revision: int = 2
    #: Takes the settings and a component count, and gives the first revision whose residuals are right.
    oldest_revision: Callable[[Reduction, int], int] = lambda reduction, count: 1
