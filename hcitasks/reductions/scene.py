"""A scene is an observation without its frames: all that an algorithm needs to know besides them."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..imaging import derotation
from ..imaging.dimming import Dimming
from ..imaging.geometry import inscribed, polar_pixels
from ..types import Array, Point, Record
from .filtering import FrameFilter
from .injector import Injector

_LEAST_COVERAGE = 0.5  # of the frames; a residual pixel that fewer see would be far noisier than the rest of its ring


@dataclass(frozen=True)
class Plugin:
    """A Plugin is a user's function, packed for workers."""

    name: str
    code: bytes  # the pickled function and its options, so that workers need not import them
    fingerprint: str  # changes when either does
    parameters: tuple[str, ...]  # the names of the function's parameters, which say what it is given
    is_map: bool = False  # it is declared to return a detection map


@dataclass(frozen=True)
class Reduction:
    """A Reduction holds the settings of the [reduction] table that decide a residual, with lengths in px."""

    algorithm: str | Plugin = "pca"
    engine: str = "fast"
    combine: str = "mean"
    mask_radius: float = 0.0
    high_pass: float | None = None
    options: Record = field(default_factory=dict)  # the values of a built-in algorithm's own keys
    spectral: str = "asdi"

    @property
    def name(self) -> str:
        return self.algorithm.name if isinstance(self.algorithm, Plugin) else self.algorithm


@dataclass(frozen=True)
class Scene:
    """A Scene holds the geometry of one wavelength channel, and makes its filter, injector and masks from that."""

    angles: Array  # parallactic, in degrees
    star: Point  # (x, y) in the field
    good: Array  # (y, x): the frame pixels that hold data
    psf: Array  # of a planet as bright as the star, centred
    fwhm: float  # px
    reduction: Reduction
    dimming: Dimming = field(default_factory=Dimming)
    by_rings: bool = False  # planets will be asked for on their rings only, so whole images need not be quick
    wavelength: float | None = None  # micrometres, if it is a channel of a spectral cube

    @classmethod
    def like(cls, other: "Scene", **changes: Any) -> Self:
        """Make a scene of this class from the fields of another, with some changed."""
        kept = [item.name for item in fields(cls) if item.name not in changes]
        return cls(**{name: getattr(other, name) for name in kept}, **changes)

    def of_frames(self, chosen: Array) -> Self:
        """Return the scene of the frames with the indices ``chosen``."""
        return replace(self, angles=self.angles[chosen], dimming=self.dimming.of_frames(chosen))

    @property
    def side(self) -> int:
        return self.good.shape[-1]

    @cached_property
    def radius(self) -> Array:
        """Return each frame pixel's distance from the star in px, flat."""
        radius, _ = polar_pixels(self.side, self.star)
        return radius.ravel().astype(np.float32)

    @cached_property
    def used(self) -> Array:
        """Return the mask of the frame pixels that take part: those with data, outside ``mask_radius``."""
        radius, _ = polar_pixels(self.side, self.star)
        return self.good & (radius >= self.reduction.mask_radius)

    @cached_property
    def filter(self) -> FrameFilter:
        return FrameFilter(self.used, self.reduction.high_pass)

    @cached_property
    def injector(self) -> Injector:
        return Injector(self.psf, self.star, self.angles, self.dimming, self.filter)

    @property
    def annulus(self) -> Array:
        """Return the mask of the residual pixels between ``mask_radius`` and the circle that every frame covers."""
        radius, _ = polar_pixels(self.side)
        return inscribed(self.side) & (radius >= self.reduction.mask_radius)

    @cached_property
    def coverage(self) -> Array:
        """Return the fraction of the frames that have data at each residual pixel. It is zero off the `annulus`."""
        inside = self.annulus
        fraction = inside.astype(float)
        if not self.good.all():
            fraction[inside] = derotation.coverage(self.good, self.angles, self.star, inside)
        return fraction

    @cached_property
    def valid(self) -> Array:
        """Return the mask of the residual pixels that get a value."""
        return self.coverage >= _LEAST_COVERAGE - 1e-12  # exactly half may be rounded down

    def images(self, values: Array, *, rescale: bool = True) -> Array:
        """Lay the values (..., pixel) of the `valid` pixels out as float32 residuals, which are NaN elsewhere.

        ``rescale`` undoes what a mean loses to frames in which a pixel has no data.
        """
        images = np.full((*values.shape[:-1], self.side, self.side), np.nan, np.float32)
        images[..., self.valid] = values / self.coverage[self.valid] if rescale else values
        return images
