"""What every reduction works with."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..imaging import derotation, injection
from ..imaging.dimming import Dimming
from ..imaging.geometry import inscribed, polar_pixels
from ..imaging.patches import Patch, numbered
from ..imaging.psf import SIGMA_TO_FWHM
from ..types import Array, Point, Record

_LEAST_COVERAGE = 0.5
_BLUR_REACH = 2.6  # FWHM, at which a Gaussian is below 1e-8


@dataclass(frozen=True)
class Plugin:
    name: str
    code: bytes  # the pickled function, so that workers need not import it
    fingerprint: str  # changes when its code does
    parameters: tuple[str, ...]

    @property
    def counted(self) -> bool:
        return bool({"n_components", "components"} & set(self.parameters))


@dataclass(frozen=True)
class Reduction:
    """The settings that decide a residual, lengths in px."""

    algorithm: str | Plugin = "pca"
    engine: str = "fast"
    combine: str = "mean"
    mask_radius: float = 0.0
    high_pass: float | None = None
    options: Record = field(default_factory=dict)

    @property
    def name(self) -> str:
        return str(getattr(self.algorithm, "name", self.algorithm))


@dataclass(frozen=True)
class Scene:
    """An observation without its frames."""

    angles: Array  # degrees
    star: Point  # (x, y) in the field
    good: Array  # (y, x): the frame pixels that hold data
    psf: Array  # scaled and centred
    fwhm: float
    reduction: Reduction
    dimming: Dimming = field(default_factory=Dimming)
    by_rings: bool = False  # planets will be asked for on their rings only, so whole images need not be quick

    @property
    def side(self) -> int:
        return len(self.good)

    @cached_property
    def radius(self) -> Array:
        """Of each frame pixel from the star, flat."""
        return polar_pixels(self.side, self.star)[0].ravel().astype(np.float32)

    @cached_property
    def used(self) -> Array:
        """The frame pixels that take part."""
        return self.good & (polar_pixels(self.side, self.star)[0] >= self.reduction.mask_radius)

    @cached_property
    def coverage(self) -> Array:
        """Per residual pixel, the share of frames that see it; zero outside the circle and the mask."""
        inside = inscribed(self.side) & (polar_pixels(self.side)[0] >= self.reduction.mask_radius)
        share = inside.astype(float)
        if not self.good.all():
            share[inside] = derotation.coverage(self.good, self.angles, self.star, inside)
        return share

    @cached_property
    def valid(self) -> Array:
        """The residual pixels that get a value."""
        return self.coverage >= _LEAST_COVERAGE

    @cached_property
    def _blur(self) -> tuple[Array, Array]:
        """The high-pass filter's matrix along one axis, and the weight of each blurred pixel."""
        assert self.reduction.high_pass
        offsets = np.subtract.outer(np.arange(self.side), np.arange(self.side))
        blur = np.exp(-0.5 * (offsets * SIGMA_TO_FWHM / self.reduction.high_pass) ** 2)
        blur[blur < 1e-12] = 0
        # Dividing by the blurred mask keeps edges and holes from being read as dark sky.
        return blur, self.used / np.maximum(blur @ self.used @ blur, 1e-12)

    def _filtered(self, frames: Array, rows: slice = slice(None), columns: slice = slice(None)) -> Array:
        """Of frames that are zero outside a box, and given within it."""
        frames = frames * self.used[rows, columns].astype(float)
        if self.reduction.high_pass:
            blur, weight = self._blur
            frames -= (blur[rows, rows] @ frames @ blur[columns, columns]) * weight[rows, columns]
        return frames

    def matrix(self, frames: Array) -> Array:
        """Frames as float64 (frame, pixel), high-pass filtered if asked, and zero where unused."""
        return self._filtered(frames).reshape(len(frames), -1)

    def track(self, separation: float, position_angle: float) -> Patch:
        """`planet` in the frames, on the pixels that it touches."""
        places = injection.track(self.star, separation, position_angle, self.angles)
        shares = self.dimming.in_frames(separation, position_angle, self.angles)
        spread = math.ceil(_BLUR_REACH * (self.reduction.high_pass or 0))
        line = np.arange(self.side)
        boxes = []
        for stamp, x, y in injection.stamps(self.psf, places, shares):
            rows, own_rows = injection.overlap(y - spread, len(stamp) + 2 * spread, self.side)
            columns, own_columns = injection.overlap(x - spread, len(stamp) + 2 * spread, self.side)
            box = self._filtered((np.pad(stamp, spread) if spread else stamp)[own_rows, own_columns], rows, columns)
            boxes.append(((line[rows, None] * self.side + line[columns]).ravel(), box.ravel()))
        pixels, table = numbered(np.concatenate([where for where, _ in boxes]), self.side**2)
        values = np.zeros((len(boxes), len(pixels)))
        for row, (where, box) in zip(values, boxes, strict=True):
            row[table[where] - 1] = box
        return Patch(self.side, pixels, values)

    def planet(self, separation: float, position_angle: float, angles: Array | None = None) -> Array:
        """The `matrix` of a planet as bright as the star: in the frames, or at other ``angles`` under a clear sky."""
        dimming = self.dimming.in_frames if angles is None else self.dimming.transmission
        angles = self.angles if angles is None else angles
        frames = np.zeros((len(angles), self.side, self.side))
        places = injection.track(self.star, separation, position_angle, angles)
        injection.add_psf(frames, self.psf, places, dimming(separation, position_angle, angles))
        return self.matrix(frames)

    def of_frames(self, chosen: Array) -> "Scene":
        return replace(self, angles=self.angles[chosen], dimming=self.dimming.of_frames(chosen))

    def images(self, pixels: Array, *, rescale: bool = True) -> Array:
        """Valid pixels (..., pixel) as float32 residuals, NaN elsewhere.

        ``rescale`` undoes what a mean loses to frames in which a pixel has no data.
        """
        out = np.full((*pixels.shape[:-1], self.side, self.side), np.nan, np.float32)
        out[..., self.valid] = pixels / self.coverage[self.valid] if rescale else pixels
        return out


class Reducer(ABC):
    """An algorithm made ready for one observation. It is built once and shared by every planet."""

    scene: Scene
    #: Whether `residual_frames` costs no more than the frames that are chosen.
    frames_alone = False

    @abstractmethod
    def reduce(self, separation: float, position_angle: float, fluxes: Sequence[float], counts: Sequence[int]) -> Array:
        """Residuals (count, flux, y, x), with one planet at a time at this place (px, degrees).

        Fluxes are relative to the star. Zero gives the planet-free residual.
        """

    def reduce_on(
        self, pixels: Array, separation: float, angles: Sequence[float], fluxes: Sequence[float], counts: Sequence[int]
    ) -> Array:
        """The same for several position angles, at some flat pixels only: (angle, count, flux, pixel)."""
        wholes = (self.reduce(separation, angle, fluxes, counts) for angle in angles)
        return np.array([whole.reshape(len(counts), len(fluxes), -1)[..., pixels] for whole in wholes])

    @abstractmethod
    def residual_frames(self, cube: Array, chosen: Array, counts: Sequence[int]) -> Iterator[Array]:
        """Per count, the ``chosen`` planet-free frames after subtraction, as (frame, pixel).

        Yields nothing if the algorithm does not show them.
        """
