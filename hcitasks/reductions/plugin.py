"""This module runs a user's own function as the algorithm, and checks what it returns.

The function takes a cube ([channel,] frame, y, x) and its angles. It returns a finished residual (y, x), or residual
frames ([channel,] frame, y, x), which are then derotated and combined here. ``data`` is a cube with flat pixels.
"""

import copy
import math
import pickle
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from ..errors import InputError
from ..imaging.geometry import middle
from ..types import Array
from .algorithm import Algorithm, ChannelResiduals, MultiChannel, Reducer, reduce_for_angles
from .band_scene import BandScene
from .combiner import Combiner
from .cost import as_textbook_pca
from .scene import Plugin, Scene
from .subprocesses import allow_subprocesses

_DIMMING = 0.25  # the factor by which frames are dimmed for a test; a power of two, so that it changes no rounding
_NOT_A_FLUX = 0.4  # how far from 1 the exponent has to be; a square root, at 0.5, is the nearest in common use
_CENTRED = 1e-6  # px from the middle of the field, within which the star counts as centred
_PLANET_FREE = "the planet-free cube"  # its name in error messages


def _is_finished(result: Array) -> bool:
    """Say whether a result is a finished residual (y, x), and not residual frames."""
    return result.ndim == 2


def _has_channels(result: Array) -> bool:
    """Say whether a result holds the residual frames of each channel (channel, frame, y, x)."""
    return result.ndim == 4


class PluginReducer(Reducer):
    """A PluginReducer calls the user's function on the frames of one channel, once for each fake planet."""

    def __init__(self, scene: Scene, cube: Array, components: Sequence[int], reference: Array | None) -> None:
        assert isinstance(scene.reduction.algorithm, Plugin)
        self.scene = scene
        self.plugin = scene.reduction.algorithm
        self.data = scene.filter.matrix(cube)
        self.reference = None if reference is None else scene.filter.matrix(reference).reshape(reference.shape)

    @property
    def channels(self) -> list[Scene]:
        return [self.scene]

    @cached_property
    def channel_combiners(self) -> list[Combiner]:
        return [Combiner(channel) for channel in self.channels]

    def _optional_arguments(self) -> dict[str, object]:
        """Return what the function asks for by the names of its parameters, besides the cube and its angles."""
        scene = self.scene
        offered = {"star_center": scene.star, "fwhm": scene.fwhm, "reference": self.reference, "psf": scene.psf}
        has_channel_axis = self.data.ndim == 3
        if has_channel_axis:
            offered["psf"] = np.array([channel.psf for channel in self.channels])
        if self.channels[0].wavelength:
            offered["wavelengths"] = np.array([channel.wavelength for channel in self.channels])
        return {name: copy.copy(value) for name, value in offered.items() if name in self.plugin.parameters}

    def _call(self, data: Array, label: str, **component_argument: int | list[int]) -> Array:
        """Call the function once on frames ([channel,] frame, pixel). ``label`` names them in an error message."""
        scene = self.scene
        # The function may write to anything that it gets, keeps or returns, so every call has its own copy of each.
        arguments = self._optional_arguments() | component_argument
        cube = data.reshape(*data.shape[:-1], scene.side, scene.side).copy()
        allow_subprocesses()
        try:
            function, options = pickle.loads(self.plugin.code)
            result = function(cube, scene.angles.copy(), **(arguments | options))
            return np.array(result, float)
        except (Exception, SystemExit) as error:
            raise InputError(
                f"The algorithm {self.plugin.name} failed on {label}: {type(error).__name__}: {error}. "
                "Fix it and run again; finished residuals are kept."
            ) from error

    def _results(self, data: Array, components: Sequence[int], label: str) -> list[Array]:
        """Return the function's result for each of ``components``, or raise an error if it cannot be used."""
        if "components" in self.plugin.parameters:
            results = self._call(data, label, components=list(components))
        elif "n_components" in self.plugin.parameters:
            results = np.array([self._call(data, label, n_components=n_components) for n_components in components])
        else:
            results = np.array([self._call(data, label) for _ in components])
        problem = self._shape_problem(results.shape, len(components)) or self._content_problem(results)
        if problem:
            raise InputError(
                f"For {label}, the algorithm {self.plugin.name} returned {problem}; finished residuals are kept."
            )
        return list(results)

    def _shape_problem(self, shape: tuple[int, ...], n_results: int) -> str | None:
        """Describe what is wrong with the shape of ``n_results`` stacked results, or return None."""
        side = self.scene.side
        *channel_axis, n_frames, _ = self.data.shape
        residual_shape: tuple[int, ...] = (n_results, side, side)
        cube_shape: tuple[int, ...] = (n_results, *channel_axis, n_frames, side, side)
        if shape in (residual_shape, cube_shape, (n_results, n_frames, side, side)):
            return None
        if "components" not in self.plugin.parameters:  # the first axis is not the function's own
            shape = shape[1:]
            residual_shape = residual_shape[1:]
            cube_shape = cube_shape[1:]
        return f"shape {shape}. Return a residual {residual_shape} or residual frames {cube_shape}"

    def _content_problem(self, results: Array) -> str | None:
        """Describe why stacked results of an allowed shape cannot be used, or return None."""
        scene = self.scene
        are_finished = _is_finished(results[0])
        if self.plugin.is_map and not are_finished:
            return f"frames, though detection_map is set. Return one map {(scene.side, scene.side)}, or remove that key"
        if not np.isfinite(results[..., scene.valid]).any():
            return "no finite value. Check what it does with such a planet"
        centre = middle(scene.side)
        is_off_centre = math.dist(scene.star, (centre, centre)) > _CENTRED
        if are_finished and is_off_centre and "star_center" not in self.plugin.parameters:
            return (
                f"a finished residual, but cannot know that the star is off the middle, at {scene.star}. "
                "Give it a star_center parameter, or return residual frames"
            )
        return None

    def _channel_residuals(self, frames: Array) -> Array:
        """Derotate and combine residual frames into (channel, y, x). Frames without a channel axis stand for all."""
        frames_shape = frames.shape[-3:]  # (frame, y, x)
        cubes = np.broadcast_to(np.nan_to_num(frames), (len(self.channels), *frames_shape))
        pairs = zip(self.channel_combiners, cubes, strict=True)
        return np.array([combiner.combine(cube * combiner.scene.used) for combiner, cube in pairs])

    def _residual(self, result: Array) -> Array:
        """Convert one of the `_results` to a residual (y, x) that is NaN off the valid pixels."""
        if _is_finished(result):
            return np.where(self.scene.valid, result, np.nan).astype(np.float32)
        return self._merged(self._channel_residuals(result))

    def _merged(self, residuals: Array) -> Array:
        """Merge the channels' residuals (channel, y, x) into one."""
        return residuals.squeeze(0)

    def _label(self, separation: float, position_angle: float, flux: float) -> str:
        """Name a fake planet for an error message."""
        if not flux:
            return _PLANET_FREE
        contrast = -2.5 * math.log10(abs(flux))
        return (
            f"the planet at {separation / self.scene.fwhm:.4g} FWHM and position angle {position_angle:g}, "
            f"injected at {contrast:.4g} mag"
        )

    def reduce(
        self, separation: float, position_angle: float, fluxes: Sequence[float], components: Sequence[int]
    ) -> Array:
        planet = self.scene.injector.planet(separation, position_angle)
        residuals = []
        for flux in fluxes:
            label = self._label(separation, position_angle, flux)
            residuals.append(
                [self._residual(result) for result in self._results(self.data + flux * planet, components, label)]
            )
        return np.array(residuals).swapaxes(0, 1)

    def residuals_for_angles(self, cube: Array, angle_sets: Array, components: Sequence[int]) -> Array:
        return reduce_for_angles(self, angle_sets, components)

    def _scatter(self, factor: float, n_components: int) -> float:
        """Return the scatter of the planet-free residual, with all frames scaled by ``factor``."""
        scaled = copy.copy(self)
        scaled.reference = None if self.reference is None else self.reference * factor
        (result,) = scaled._results(self.data * factor, [n_components], _PLANET_FREE)
        residual = self._residual(result)
        return float(np.std(residual[np.isfinite(residual)], dtype=float))

    def flux_exponent(self, n_components: int) -> float:
        """Measure the exponent by dimming the frames: a flux dims with them, and a signal-to-noise map does not.

        The residual's scatter is taken to follow ``factor ** exponent``. An exponent other than 1 is returned only if
        a second, stronger dimming confirms it.
        """
        if self.plugin.is_map:
            return 0.0
        # A function with thresholds of its own follows no power, or refuses such frames. It is taken to give fluxes.
        with suppress(InputError, ZeroDivisionError, ValueError):
            undimmed = self._scatter(1, n_components)
            exponent = math.log(self._scatter(_DIMMING, n_components) / undimmed, _DIMMING)
            if abs(exponent - 1) > _NOT_A_FLUX:
                second = math.log(self._scatter(_DIMMING**2, n_components) / undimmed, _DIMMING**2)
                if abs(second - exponent) < _NOT_A_FLUX / 2 and abs(second - 1) > _NOT_A_FLUX:
                    return exponent
        return 1.0

    def residual_frames(self, cube: Array, chosen: Array, components: Sequence[int]) -> Iterator[Array]:
        """Yield the function's residual frames with the indices ``chosen``, or nothing if it returns none."""
        if self.plugin.is_map:
            return
        for result in self._results(self.data, components, _PLANET_FREE):
            if not _is_finished(result):
                frames = np.nan_to_num(result[..., chosen, :, :])
                yield self._collapsed(frames).reshape(len(chosen), -1)

    def _collapsed(self, frames: Array) -> Array:
        """Average residual frames over their channel axis, if they have one."""
        return frames


class BandPluginReducer(PluginReducer):
    """A BandPluginReducer gives the function all channels at once, as the first axis of its cube."""

    scene: BandScene

    @property
    def channels(self) -> list[Scene]:
        return self.scene.channels

    def _merged(self, residuals: Array) -> Array:
        return self.scene.merged(residuals[self.scene.band.weights > 0])

    def _collapsed(self, frames: Array) -> Array:
        return np.tensordot(self.scene.band.weights, frames, 1) if _has_channels(frames) else frames

    def by_channel(self, pixels: Array, n_components: int) -> ChannelResiduals | None:
        """Return a function for each channel's residual, or None unless the plug-in returns each channel's frames."""
        (planet_free,) = self._results(self.data, [n_components], _PLANET_FREE)
        if not _has_channels(planet_free):
            return None

        def residuals(separation: float, position_angle: float, fluxes: Array) -> Array:
            """Return residuals (planet, channel, pixel) for fake planets with ``fluxes`` (planet, channel)."""
            planet = self.scene.injector.planet(separation, position_angle)
            by_planet = []
            for spectrum in fluxes:
                (frames,) = self._results(
                    self.data + spectrum[:, None, None] * planet, [n_components], "a fitted planet"
                )
                images = self._channel_residuals(frames)
                by_planet.append(images.reshape(len(images), -1)[:, pixels])
            return np.array(by_planet)

        return residuals


def algorithm(plugin: Plugin) -> Algorithm:
    """Describe a user's function. Nothing is known of its cost, so that of textbook PCA is assumed."""
    return Algorithm(
        prepare=PluginReducer,
        cost=as_textbook_pca,
        multi_channel=MultiChannel(BandPluginReducer, as_textbook_pca, magnifies=False),
        has_components="n_components" in plugin.parameters or "components" in plugin.parameters,
        needs_rotation=False,
        reference="optional" if "reference" in plugin.parameters else "ignored",
        built_in=False,
    )
