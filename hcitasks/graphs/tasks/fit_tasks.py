"""These tasks fit companions: first each by negative injection, and then those that overlap together, with errors.

A ``reducer`` is the run's algorithm, made ready for frames from which the companions known so far are subtracted. A
``guide`` is a quick reduction of those frames that cannot absorb a bright source. Lengths are in px, and fluxes are
relative to the star. Each task returns named arrays, so that it can be stored.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...imaging.blas import one_thread
from ...imaging.geometry import in_sector, locate, rotation, sector_width, sky_position
from ...imaging.regions import Region
from ...reductions import algorithm_of, asdi, cadi
from ...reductions.algorithm import Reducer
from ...reductions.band_scene import BandScene, MagnifiedScene
from ...statistics.forward_fit import N_POSITION, Companion, ForwardFit, Respond
from ...statistics.negative_injection import Solution, SubtractPlanet, negative_injection, with_spectrum
from ...statistics.ridges import ridge_heights
from ...types import Array, Sector
from .residual_tasks import decompose

#: FWHM within which sources are fitted together. Further apart, neither has light in the other's fitted pixels.
OVERLAP = 2.5
#: FWHM from which two sources can be told from one whose PSF is a little longer than the star's.
RESOLVED = 0.7
_DISC = 3.5  # FWHM around a source within which residuals are made, where whole ones would be slow
_LEAST_ROTATION = 1  # degrees; with less, classical ADI subtracts the whole source
_FEW_COMPONENTS = 2  # with so few, a bright source at 2 FWHM still shows in the residual
_CLEARANCE = 2  # FWHM from a source to a trial; chosen to be clear of what the fit leaves
_TRIAL_SPACING = 2.5  # FWHM between trials at most. That makes them independent, and more would only cost time
_TRIAL_ANGLES = 721  # that a trial may have: every half degree of a whole circle
_LIKE_TRANSMISSION = 1.25  # the factor within which a trial's transmission counts as the source's
_OPAQUE = 1e-9  # stands for a transmission of 0, which has no logarithm


@dataclass(frozen=True)
class Fitter:
    """A Fitter holds what the tasks of all fits in one observation share."""

    scene: BandScene  # with a flat spectrum, so that a flux is relative to the star in each channel
    n_components: int
    sector: Sector | None
    trials: int

    @one_thread()
    def guide(self, cube: Array) -> Reducer | None:
        """Return classical ADI of some frames, or None if the algorithm needs no guide or the field stands still."""
        if algorithm_of(self.scene.reduction).absorbs and rotation(self.scene.angles) >= _LEAST_ROTATION:
            return cadi.of_some_frames(self.scene, cube, in_parts=self.scene.by_rings)
        return None

    def _area(self, separation: float, position_angle: float) -> Region:
        """Return the pixels on which a first fit makes residuals."""
        scene = self.scene
        is_local = scene.by_rings or len(scene.channels) > 1
        radius = _DISC * scene.fwhm if is_local else 2 * scene.side
        return Region.around(scene.valid, locate(scene.side, separation, position_angle), radius)

    def _subtractor(self, reducer: Reducer, n_components: int, area: Region) -> SubtractPlanet:
        """Return the function that gives a reducer's residuals on an area, with a planet subtracted."""
        is_whole = len(area.pixels) == np.count_nonzero(self.scene.valid)

        def subtract(separation: float, position_angle: float, fluxes: list[float]) -> Array:
            negative = [-flux for flux in fluxes]
            if is_whole:
                images = reducer.reduce(separation, position_angle, negative, [n_components])
                return images.reshape(len(fluxes), -1)[:, area.pixels]
            return reducer.reduce_on(area.pixels, separation, [position_angle], negative, [n_components])[0, 0]

        return subtract

    def _one_flux(self, start: tuple[float, float], reducer: Reducer, guide: Reducer | None, *cubes: Array) -> Solution:
        """Fit a position and one flux. Where that fails, try reductions that absorb less of a bright source."""
        scene = self.scene
        area = self._area(*start)
        guided = self._subtractor(guide, 0, area) if guide else None

        def fitted(subtract: SubtractPlanet, plain: SubtractPlanet | None) -> Solution:
            return negative_injection(subtract, plain, area, scene.psf, start, scene.fwhm)

        found = fitted(self._subtractor(reducer, self.n_components, area), guided)
        if found.converged or not guided:
            return found
        if len(scene.channels) > 1:  # a bright source with another spectrum stays absorbed by any number of components
            rough = fitted(guided, None)
        elif self.n_components > _FEW_COMPONENTS:
            few = decompose(scene, [_FEW_COMPONENTS], *cubes)
            rough = fitted(self._subtractor(few, _FEW_COMPONENTS, area), guided)
        else:
            return found
        return rough if rough.converged else found

    @one_thread()
    def first_fit(
        self, start: tuple[float, float], reducer: Reducer, guide: Reducer | None, *cubes: Array
    ) -> dict[str, Array]:
        """Fit a source near ``start`` (px, degrees) by negative injection, and then its spectrum if it has one.

        ``cubes`` are the frames and any reference library. The fluxes are NaN if no planet improves on none.
        """
        scene = self.scene
        separation, _ = start
        moves_less_than_fwhm = math.radians(rotation(scene.angles)) * separation < scene.fwhm
        if isinstance(scene, MagnifiedScene) and moves_less_than_fwhm:  # only the wavelengths can reveal it
            guide = asdi.of_some_frames(scene, cubes[0])
        found = self._one_flux(start, reducer, guide, *cubes)
        if len(scene.channels) > 1 and not math.isnan(found.flux):
            if Companion(*start, ()).distance_to(found.separation, found.position_angle) > scene.fwhm:
                found = Solution(*start, found.flux)  # it has left the source
            found = with_spectrum(
                found,
                lambda pixels: reducer.by_channel(pixels, self.n_components),
                (lambda pixels: guide.by_channel(pixels, 0)) if guide else None,
                scene.band,
                Region(scene.side, np.flatnonzero(scene.valid)),
                scene.fwhm,
            )
        fluxes = np.full(len(scene.channels), found.flux)
        if found.spectrum is not None and found.flux > 0:
            fluxes = scene.band.filled(found.spectrum)
        position = np.array([found.separation, found.position_angle])
        return {"position": position, "fluxes": fluxes, "converged": np.array(found.converged)}

    def _transmission(self, separation: float, position_angle: float) -> float:
        """Return the coronagraph's transmission at a position, as the mean over the frames."""
        return float(self.scene.dimming.transmission(separation, position_angle, self.scene.angles).mean())

    def _trial_rotations(self, group: Sequence[Companion]) -> Array:
        """Return the degrees by which the trials are rotated from a group of sources.

        They lie in the sector and clear of the sources, and where the transmission is like theirs.
        """
        source = group[0]
        degrees_per_fwhm = math.degrees(self.scene.fwhm / source.separation)
        extent = max(source.distance_to(*other[:2]) for other in group) / self.scene.fwhm
        # The bound leaves at least half of the angles, however near the star or narrow the sector.
        width = sector_width(self.sector) if self.sector else 360
        clearance = min((_CLEARANCE + extent) * degrees_per_fwhm, width / 4)
        reach = min(clearance + _TRIAL_SPACING * degrees_per_fwhm * self.trials / 2, 180)
        rotations = np.linspace(-reach, reach, _TRIAL_ANGLES)
        rotations = rotations[
            (np.abs(rotations) >= clearance) & in_sector(source.position_angle + rotations, self.sector)
        ]
        if self.scene.dimming.map is not None:
            own = self._transmission(source.separation, source.position_angle)
            others = np.array([self._transmission(source.separation, source.position_angle + r) for r in rotations])
            differences = np.abs(np.log(np.maximum(others, _OPAQUE) / max(own, _OPAQUE)))
            allowed = max(math.log(_LIKE_TRANSMISSION), np.quantile(differences, 0.1))  # the best tenth, at least
            rotations = rotations[differences <= allowed]
        return rotations[((np.arange(self.trials) + 0.5) / self.trials * len(rotations)).astype(int)]

    def _area_of(self, group: Sequence[Companion], rotations: Array) -> Region:
        """Return the pixels around a group of sources, and the part of their ring that the trials read."""
        scene = self.scene
        discs = []
        for source in group:
            discs.append(Region.around(scene.valid, source.position(scene.side), (OVERLAP + 0.5) * scene.fwhm).pixels)
            for degrees in (0, *rotations):
                centre = locate(scene.side, source.separation, source.position_angle + degrees)
                beside = Region.around(scene.valid, centre, (_DISC + 0.5) * scene.fwhm)
                discs.append(beside.pixels[np.abs(beside.separations - source.separation) <= scene.fwhm + 3])
        area = Region(scene.side, np.unique(np.concatenate(discs)))
        _, angles = sky_position(scene.side, area.x, area.y)
        return area.where(in_sector(angles, self.sector))

    def _responder(self, reducer: Reducer, pixels: Array) -> tuple[Respond, Array]:
        """Return the function that gives a reducer's residuals with fake planets, and each channel's PSF peak."""
        scene, n_components = self.scene, self.n_components

        def by_channel(pixels: Array, separation: float, position_angle: float, fluxes: Array) -> Array:
            residuals = reducer.by_channel(pixels, n_components)
            assert residuals
            return residuals(separation, position_angle, fluxes)

        def combined(pixels: Array, separation: float, position_angle: float, fluxes: Array) -> Array:
            values = reducer.reduce_on(pixels, separation, [position_angle], fluxes.ravel().tolist(), [n_components])
            return values.reshape(len(fluxes), 1, -1).astype(float)

        if len(scene.channels) > 1 and reducer.by_channel(pixels, n_components):
            return by_channel, scene.band.psfs.max(axis=(1, 2))
        return combined, scene.psf.max()[None]

    def _transmission_change(self, source: Companion) -> float:
        """Return the logarithm of the transmission half a FWHM outside a source, over that half a FWHM inside it."""
        outer = self._transmission(source.separation + self.scene.fwhm / 2, source.position_angle)
        inner = self._transmission(source.separation - self.scene.fwhm / 2, source.position_angle)
        return math.log(max(outer, _OPAQUE) / max(inner, _OPAQUE))

    def _with_band_error(self, trials: Array) -> Array:
        """Append to the trials' errors (trial, source, parameter) that of the whole band's flux."""
        channel_errors = trials[..., N_POSITION:]
        if not len(trials) or channel_errors.shape[-1] == 1:
            return np.concatenate([trials, channel_errors[..., :1]], axis=-1)
        band_errors = np.apply_along_axis(self.scene.band.mean, -1, channel_errors)
        return np.concatenate([trials, band_errors[..., None]], axis=-1)

    @one_thread()
    def examine(self, group: Sequence[Companion], reducer: Reducer) -> dict[str, Array]:
        """Say how well a group of overlapping sources is subtracted, how to correct them, and what their errors are.

        `running.fitting.Examination` explains the result, which is empty if no channel sees the sources.
        """
        scene = self.scene
        rotations = self._trial_rotations(group)
        area = self._area_of(group, rotations)
        respond, psf_peaks = self._responder(reducer, area.pixels[:1])
        [residual] = respond(area.pixels, *group[0][:2], np.zeros((1, len(psf_peaks))))
        fit = ForwardFit(group, respond, area, residual, psf_peaks, scene.fwhm)
        if not fit.sees_sources.any():
            return {}
        step, gain = fit.step()
        n_values = fit.is_near.sum() * fit.sees_sources.sum()
        trials = self._with_band_error(fit.trial_errors(rotations))
        errors = np.sqrt(np.mean(trials**2, axis=0)) if len(trials) >= 2 else np.full(trials.shape[1:], np.inf)
        inflation = fit.inflation(rotations)  # a poor fit must not be measured against its own ripples
        *neighbour, height = fit.highest_neighbour(RESOLVED * scene.fwhm, OVERLAP * scene.fwhm)
        return {
            "step": step,
            "gain": np.array(gain / scene.fwhm**2 / step.size),  # pixels within a FWHM of each other count as one
            "explained": np.array(gain / max(float(fit.left @ fit.left), 1e-300)),
            "errors": errors,
            "trials": np.array(len(trials)),
            "is_seen": fit.sees_sources,
            "noise": np.array(np.median(fit.noise[fit.sees_sources]) / inflation),
            "residual_rms": np.array(inflation * math.sqrt(fit.left @ fit.left / n_values)),
            "model_rms": inflation * np.sqrt(np.sum(fit.models**2, axis=1) / n_values),
            "model_peak": inflation * fit.models.max(axis=1),
            "neighbour": np.array([*neighbour, inflation * height]),
            "transmission_change": np.array([self._transmission_change(source) for source in group]),
        }

    @one_thread()
    def ridges(self, sources: Sequence[Companion], reducer: Reducer) -> dict[str, Array]:
        """Measure the extended light that runs through each of some subtracted sources."""
        [residual] = reducer.planet_free_residual([self.n_components])
        return {"heights": ridge_heights(residual, [source[:2] for source in sources], self.scene.fwhm)}


def fitter_of(scene: BandScene, n_components: int, sector: Sector | None, trials: int) -> Fitter:
    """Return the fitter for a scene, whatever spectrum that gives its fake planets."""
    stellar_band = replace(scene.band, spectrum=np.ones(len(scene.channels)))
    return Fitter(replace(scene, band=stellar_band, psf=stellar_band.psf), n_components, sector, trials)
