"""This module runs a user's own function as the algorithm, and checks what it returns."""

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
from .algorithm import Algorithm, AllChannels, ChannelResiduals, Reducer, reduce_for_angles
from .band_scene import BandScene
from .combiner import Combiner
from .cost import as_textbook_pca
from .scene import Plugin, Scene
from .subprocesses import allow_subprocesses

_DIMMED = 0.25  # the factor with which frames are tried; a power of two, so that it changes no rounding
_NOT_A_FLUX = 0.4  # how far from 1 the exponent has to be; a square root, at 0.5, is the nearest in common use


class PluginReducer(Reducer):
    """A PluginReducer calls the user's function on the frames of one channel, once for each planet."""

    def __init__(self, scene: Scene, cube: Array, counts: Sequence[int], reference: Array | None) -> None:
        assert isinstance(scene.reduction.algorithm, Plugin)
        self.scene = scene
        self.plugin = scene.reduction.algorithm
        self.data = scene.filter.matrix(cube)
        self.reference = None if reference is None else scene.filter.matrix(reference).reshape(reference.shape)

    @property
    def channels(self) -> list[Scene]:
        return [self.scene]

    @cached_property
    def combiners(self) -> list[Combiner]:
        return [Combiner(part) for part in self.channels]

    def residuals_for_angles(self, cube: Array, angle_sets: Array, counts: Sequence[int]) -> Array:
        return reduce_for_angles(self, angle_sets, counts)

    def _call(self, data: Array, planet: str, **counts: int | list[int]) -> Array:
        """Call the function once on frames ([channel,] frame, pixel). ``planet`` names them in an error message."""
        scene, plugin = self.scene, self.plugin
        known = {"star_center": scene.star, "fwhm": scene.fwhm, "reference": self.reference}
        known["psf"] = np.array([part.psf for part in self.channels]) if data.ndim == 3 else scene.psf
        if self.channels[0].wavelength:
            known["wavelengths"] = np.array([part.wavelength for part in self.channels])
        # The function may write to anything that it gets, keeps or returns, so every call has its own copy of each.
        arguments = {name: copy.copy(value) for name, value in known.items() if name in plugin.parameters}
        cube = data.reshape(*data.shape[:-1], scene.side, scene.side).copy()
        allow_subprocesses()
        try:
            function, options = pickle.loads(plugin.code)
            return np.array(function(cube, scene.angles.copy(), **{**arguments, **counts, **options}), float)
        except (Exception, SystemExit) as error:
            raise InputError(
                f"The algorithm {plugin.name} failed on {planet}: {type(error).__name__}: {error}. "
                "Mend it and run again; finished residuals are kept."
            ) from error

    def _results(self, data: Array, counts: Sequence[int], planet: str) -> list[Array]:
        """Return the function's result for each count, a finished residual or residual frames, and refuse any other."""
        side, stacked = self.scene.side, "components" in self.plugin.parameters
        if stacked:
            results = self._call(data, planet, components=list(counts))
        else:
            each = ({"n_components": k} if "n_components" in self.plugin.parameters else {} for k in counts)
            results = np.array([self._call(data, planet, **count) for count in each])
        shapes = [(len(counts), *axes, side, side) for axes in ((), data.shape[-2:-1], data.shape[:-1])]
        problem = ""
        if results.shape not in shapes:
            image, _, frames = (shape[not stacked :] for shape in shapes)
            problem = f"shape {results.shape[not stacked :]}. Return a residual {image} or residual frames {frames}"
        elif self.plugin.is_map and results.ndim > 3:
            problem = f"frames, though detection_map is set. Return one map {(side, side)}, or remove that key"
        elif not np.isfinite(results[..., self.scene.valid]).any():
            problem = "no finite value. Check what it does with such a planet"
        elif (
            results.ndim == 3
            and "star_center" not in self.plugin.parameters
            and math.dist(self.scene.star, [middle(side)] * 2) > 1e-6
        ):
            problem = (
                f"a finished residual, but cannot know that the star is off the middle, at {self.scene.star}. "
                "Give it a star_center parameter, or return residual frames"
            )
        if problem:
            raise InputError(
                f"For {planet}, the algorithm {self.plugin.name} returned {problem}; finished residuals are kept."
            )
        return list(results)

    def _each(self, frames: Array) -> Array:
        """Derotate and combine residual frames into (channel, y, x). Frames without a channel axis stand for all."""
        frames = np.broadcast_to(np.nan_to_num(frames), (len(self.combiners), *frames.shape[-3:]))
        return np.array([part.combine(own * part.scene.used) for part, own in zip(self.combiners, frames, strict=True)])

    def _residual(self, result: Array) -> Array:
        """Turn one of the `_results` into a residual (y, x) that is NaN off the valid pixels."""
        if result.ndim == 2:
            return np.where(self.scene.valid, result, np.nan).astype(np.float32)
        return self._merged(self._each(result))

    def _merged(self, residuals: Array) -> Array:
        """Merge the channels' residuals (channel, y, x) into one."""
        return residuals[0]

    def reduce(self, separation: float, position_angle: float, fluxes: Sequence[float], counts: Sequence[int]) -> Array:
        planet = self.scene.injector.planet(separation, position_angle)
        out = []
        for flux in fluxes:
            name = "the planet-free cube"
            if flux:
                name = (
                    f"the planet at {separation / self.scene.fwhm:.4g} FWHM and position angle {position_angle:g}, "
                    f"injected at {-2.5 * math.log10(abs(flux)):.4g} mag"
                )
            out.append([self._residual(r) for r in self._results(self.data + flux * planet, counts, name)])
        return np.array(out).swapaxes(0, 1)

    def _spread(self, factor: float, count: int) -> float:
        """Return the scatter of the planet-free residual, with all frames scaled by ``factor``."""
        scaled = copy.copy(self)
        scaled.reference = None if self.reference is None else self.reference * factor
        residual = self._residual(scaled._results(self.data * factor, [count], "the planet-free cube")[0])
        return float(np.std(residual[np.isfinite(residual)], dtype=float))

    def flux_exponent(self, count: int) -> float:
        """Measure the exponent by dimming the frames: a flux dims with them, and a signal-to-noise map does not."""
        if self.plugin.is_map:
            return 0.0
        # A function with levels of its own follows no power, or refuses such frames. It is taken to give fluxes.
        with suppress(InputError, ZeroDivisionError, ValueError):
            whole = self._spread(1, count)
            exponent = math.log(self._spread(_DIMMED, count) / whole, _DIMMED)
            if abs(exponent - 1) > _NOT_A_FLUX:
                again = math.log(self._spread(_DIMMED**2, count) / whole, _DIMMED**2)
                if abs(again - exponent) < _NOT_A_FLUX / 2 and abs(again - 1) > _NOT_A_FLUX:
                    return exponent
        return 1.0

    def residual_frames(self, cube: Array, chosen: Array, counts: Sequence[int]) -> Iterator[Array]:
        results = [] if self.plugin.is_map else self._results(self.data, counts, "the planet-free cube")
        frames = (np.nan_to_num(r[..., chosen, :, :]) for r in results if r.ndim > 2)
        return (self._collapsed(each).reshape(len(chosen), -1) for each in frames)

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
        return np.tensordot(self.scene.band.weights, frames, 1) if frames.ndim == 4 else frames

    def by_channel(self, pixels: Array, count: int) -> ChannelResiduals | None:
        def residuals(separation: float, position_angle: float, fluxes: Array) -> Array:
            planet = self.scene.injector.planet(separation, position_angle)
            frames = (
                self._results(self.data + f[:, None, None] * planet, [count], "a fitted planet")[0] for f in fluxes
            )
            return np.array([self._each(own).reshape(len(own), -1)[:, pixels] for own in frames])

        return residuals if self._results(self.data, [count], "the planet-free cube")[0].ndim == 4 else None


def algorithm(plugin: Plugin) -> Algorithm:
    """Describe a user's function. Nothing is known of its cost, so it is priced as textbook PCA."""
    return Algorithm(
        prepare=PluginReducer,
        cost=as_textbook_pca,
        together=AllChannels(BandPluginReducer, as_textbook_pca, magnifies=False),
        counted=bool({"n_components", "components"} & set(plugin.parameters)),
        needs_rotation=False,
        reference="optional" if "reference" in plugin.parameters else "ignored",
        built_in=False,
    )
