"""This module fits sources that are nearly subtracted already, by their linear forward models.

Once a source is out of the frames, PCA can no longer absorb it, and what is left responds linearly to a change of its
parameters p: its separation, its position along the ring, and its flux in each channel. With the residual r near the
sources, and the response J = dr/dp of a faint fake planet at each, both in units of the noise,

    step = argmin |r - J step|^2

corrects all sources of a group together. The same solution for the residual at another position angle is the error that
the noise there would have caused. Lengths are in px, and fluxes are relative to the star.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..imaging.geometry import locate, middle, sky_position
from ..imaging.regions import Region
from ..types import Array, Point
from .ridges import MAD_TO_SIGMA

#: It takes flat pixels, a separation, a position angle and the fluxes (planet, channel) of fake planets there, and
#: gives the residuals (planet, channel, pixel).
Respond = Callable[[Array, float, float, Array], Array]

N_POSITION = 2  # a source's parameters are its separation and its arc along the ring, and then its fluxes
_PROBE_HEIGHT = 3  # times the noise; a fake planet this faint acts linearly, and is far above float32 rounding
_PROBE_SHIFT = 0.03  # FWHM, for the derivatives by position; it is short beside the PSF, and long beside rounding
_LOCAL_NOISE = 3  # FWHM along the ring to each side, over which the noise counts as that of one position
_RIPPLE_WIDTH = 1.5  # FWHM to each side of a source's ring; its core and first dark ring lie within that
_UNEVEN_NOISE = 1.5  # the factor by which noise beside a good fit may exceed its ring's, as in a wind-driven halo
_LEAST_VALID = 0.7  # of a trial's pixels; with fewer it lies on a mask
_OUTLIER = 5  # times the trials' robust scatter; a trial beyond that lies on another source


class Companion(NamedTuple):
    """A Companion is a point source as it is subtracted from the frames."""

    separation: float  # px
    position_angle: float  # degrees
    fluxes: tuple[float, ...]  # in each channel

    def position(self, side: int) -> Point:
        """Return its (x, y) in a residual of ``side`` px."""
        return locate(side, self.separation, self.position_angle)

    def distance_to(self, separation: float, position_angle: float) -> float:
        """Return the px to another position."""
        return math.dist(self.position(1), locate(1, separation, position_angle))

    def shares_track(self, separation: float, position_angle: float, fwhm: float, rotation: float) -> bool:
        """Say whether a position is on the arc of this source's ripples, in a field that rotates so many degrees."""
        degrees_apart = abs((position_angle - self.position_angle + 180) % 360 - 180)
        margin = math.degrees(_RIPPLE_WIDTH * fwhm / self.separation)
        return abs(separation - self.separation) < _RIPPLE_WIDTH * fwhm and degrees_apart < rotation + margin


@dataclass(frozen=True)
class ForwardFit:
    """A ForwardFit is the linear problem of a ``group`` of sources that overlap, and that have been subtracted.

    ``area`` holds the sources, and the part of their ring from which the noise and the trials come. ``residual`` is
    (channel, pixel of the area). It has one channel if the reduction does not show its channels.
    """

    group: Sequence[Companion]
    respond: Respond
    area: Region
    residual: Array
    psf_peaks: Array  # (channel,)
    fwhm: float

    @cached_property
    def distances(self) -> Array:
        """Return each pixel's distance to the nearest source."""
        return np.min([self.area.distances(source.position(self.area.side)) for source in self.group], axis=0)

    @cached_property
    def is_near(self) -> Array:
        """Say which pixels of the area are fitted."""
        return self.distances <= self.fwhm

    def _noise_beside(self, rotation: float) -> Array:
        """Return the robust noise (channel,) on the ring beside the sources, if they were rotated by some degrees.

        It is infinite in a channel that does not see that part of the ring.
        """
        side = self.area.side
        positions = [locate(side, each.separation, each.position_angle + rotation) for each in self.group]
        distances = np.min([self.area.distances(position) for position in positions], axis=0)
        is_on_ring = np.abs(self.area.separations - self.group[0].separation) <= self.fwhm
        is_beside = is_on_ring & (distances > self.fwhm) & (distances <= (1 + _LOCAL_NOISE) * self.fwhm)
        noise = []
        for channel in self.residual[:, is_beside]:
            sizes = np.abs(channel[np.isfinite(channel)])
            noise.append(MAD_TO_SIGMA * np.median(sizes) if sizes.any() else np.inf)
        return np.array(noise)

    @cached_property
    def noise(self) -> Array:
        """Return the noise (channel, 1) at the sources."""
        return self._noise_beside(0)[:, None]

    @cached_property
    def sees_sources(self) -> Array:
        """Say which channels have most of the sources' pixels, and a noise."""
        is_valid = np.isfinite(self.residual[:, self.is_near])
        return (2 * is_valid.sum(axis=1) > is_valid.shape[1]) & np.isfinite(self.noise.ravel())

    def inflation(self, rotations: Array) -> float:
        """Return the factor by which the ripples of a poor fit raise the noise beside it, judged at some rotations."""
        elsewhere = np.median([self._noise_beside(rotation) for rotation in rotations], axis=0)
        ratios = self.noise.ravel()[self.sees_sources] / elsewhere[self.sees_sources]
        return max(float(np.median(ratios)) / _UNEVEN_NOISE, 1)

    def _in_noise_units(self, values: Array) -> Array:
        """Divide values (..., channel, pixel) by the noise, and flatten the channels. What is not seen becomes 0."""
        scaled = np.nan_to_num(values / self.noise) * self.sees_sources[:, None]
        return scaled.reshape(*values.shape[:-2], -1)

    def _jacobian_of(self, source: Companion) -> Array:
        """Return the response (parameter, channel x fitted pixel) to one source's parameters, in units of the noise."""
        pixels = self.area.pixels[self.is_near]
        n_channels = len(self.residual)
        fluxes = np.array(source.fluxes[:n_channels])
        probes = _PROBE_HEIGHT * np.where(self.sees_sources, self.noise.ravel(), self.noise.min()) / self.psf_peaks
        dimming = np.median(probes) / np.abs(fluxes).max()  # takes the source to a probe with its own spectrum
        rows = np.vstack([np.zeros(n_channels), dimming * fluxes, np.diag(probes)])
        empty, centred, *probed = self.respond(pixels, source.separation, source.position_angle, rows)
        shift = _PROBE_SHIFT * self.fwhm
        rotated = source.position_angle + math.degrees(shift / source.separation)
        shifted = [
            self.respond(pixels, source.separation + shift, source.position_angle, dimming * fluxes[None])[0],
            self.respond(pixels, source.separation, rotated, dimming * fluxes[None])[0],
        ]
        by_position = (np.array(shifted) - centred) / (dimming * shift)
        by_flux = (np.array(probed) - empty) / probes[:, None, None]
        return self._in_noise_units(np.concatenate([by_position, by_flux]))

    @cached_property
    def jacobian(self) -> Array:
        """Return J as (source, parameter, channel x fitted pixel)."""
        return np.array([self._jacobian_of(source) for source in self.group])

    @cached_property
    def models(self) -> Array:
        """Return the light (source, channel x fitted pixel) that each source has in the residual, over the noise."""
        fluxes = np.array([source.fluxes[: len(self.residual)] for source in self.group])
        return np.einsum("sc,scp->sp", fluxes, self.jacobian[:, N_POSITION:])

    @cached_property
    def _inverse(self) -> Array:
        """Return the matrix that takes a residual in units of the noise to the least-squares step."""
        rows = self.jacobian.reshape(-1, self.jacobian.shape[-1])
        norms = np.linalg.norm(rows, axis=1, keepdims=True)  # the parameters' units differ by many powers of ten
        norms[norms == 0] = 1
        return np.linalg.pinv((rows / norms).T, rcond=1e-6) / norms

    @cached_property
    def left(self) -> Array:
        """Return the residual (channel x fitted pixel) at the sources, in units of the noise."""
        return self._in_noise_units(self.residual[:, self.is_near])

    def step(self) -> tuple[Array, float]:
        """Return the correction (source, parameter), and by how much it lowers the sum of squares of `left`."""
        step = (self._inverse @ self.left).reshape(len(self.group), -1)
        explained = np.einsum("sq,sqp->p", step, self.jacobian)
        return step, float(explained @ explained)

    def _rotated_residual(self, rotations: Array) -> Array:
        """Return the residual (rotation, channel, fitted pixel) at the sources' pixels, rotated by some degrees."""
        area = self.area
        centre = middle(area.side) * (1 + 1j)
        near = area.where(self.is_near)
        points = centre + np.exp(1j * np.radians(rotations))[:, None] * (near.x + 1j * near.y - centre)
        left_edge, bottom_edge = area.x.min(), area.y.min()
        coordinates = [points.imag - bottom_edge, points.real - left_edge]
        samples = []
        for channel in self.residual:
            box = np.full((np.ptp(area.y) + 1, np.ptp(area.x) + 1), np.nan)
            box[area.y - bottom_edge, area.x - left_edge] = channel
            is_valid = ndimage.map_coordinates(np.isfinite(box), coordinates, order=0)
            samples.append(np.where(is_valid, ndimage.map_coordinates(np.nan_to_num(box), coordinates), np.nan))
        return np.stack(samples, axis=1)

    def trial_errors(self, rotations: Array) -> Array:
        """Return the errors (trial, source, parameter) that the noise causes at these rotations in degrees.

        Each trial is scaled from its local noise to that of the sources. Trials on a mask or a source are left out.
        """
        samples = self._rotated_residual(rotations)
        errors = []
        for rotation, sample in zip(rotations, samples, strict=True):
            valid_fraction = np.isfinite(sample[self.sees_sources]).mean()
            with np.errstate(invalid="ignore"):  # a channel that is not seen has an infinite noise
                ratios = (self.noise.ravel() / self._noise_beside(rotation))[self.sees_sources]
            if valid_fraction >= _LEAST_VALID and np.median(ratios) > 0:
                errors.append(np.median(ratios) * self._inverse @ self._in_noise_units(sample))
        trials = np.reshape(errors, (len(errors), *self.jacobian.shape[:2]))
        if len(trials) < 2:
            return trials
        sizes = np.linalg.norm(np.einsum("tsq,sqp->tp", trials, self.jacobian), axis=1)
        return trials[sizes <= _OUTLIER * np.median(sizes)]

    def highest_neighbour(self, nearest: float, furthest: float) -> tuple[float, float, float]:
        """Return the separation, position angle and height of the highest pixel at some px from the sources.

        The height is in units of the noise, as the mean over the channels.
        """
        heights = np.nan_to_num(self.residual / self.noise)[self.sees_sources].mean(axis=0)
        heights[(self.distances < nearest) | (self.distances > furthest)] = 0
        top = heights.argmax()
        separation, position_angle = sky_position(self.area.side, self.area.x[top], self.area.y[top])
        return float(separation), float(position_angle), float(heights[top])
