"""This module derives what several checks of the data need from the scans. Its thresholds are empirical."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..imaging import speckles
from ..imaging.frame_table import FrameMeter, FrameTable
from ..imaging.geometry import unwrap
from ..runfile.document import as_range
from ..types import Array
from .channel_scans import merged_scan
from .frame_scan import Scan
from .outlier_frames import NOISY_FRAME, median_table, outlier_frames
from .outline import Outline

NOTABLE_ERROR = 0.07  # mag; a smaller error is lost in the scatter of a limit over position angles

#: The multiples of the angles by which frames that are already derotated, fully or in part, are rotated back.
_BACKWARD_ROTATIONS = (-1, -0.75, -0.5, -0.25)
_DEROTATED_MARGIN = 0.15  # of correlation
_DEROTATED_SCATTER = 0.5  # of correlation; divided by the number of frames, it is added to that margin
_SKY_MARGIN = 0.05  # of correlation

_ZOOM_POWERS = np.linspace(-1, 1, 9)  # of the ratio of two wavelengths; true speckles grow by the last, which is 1
_BEST_WAVELENGTH_RATIO = 1.3  # speckles also change with the wavelength, so it is just enough to see them grow
_MIN_WAVELENGTH_RATIO = 1.03
_MIN_ZOOM_CORRELATION = 0.4
_ZOOM_MARGIN = 0.25  # of correlation, over that at the true zoom
_MAX_RESCALED_POWER = 0.7

_DEROTATED_SPREAD = 0.7  # the fraction of a feature's scatter that remains at most, if derotation holds it still
_SPREAD_MARGIN = 0.1  # px
_DARK_HOLE = 0.1  # of the speckles' brightness on the opposite side
_CLOUDY_FLUX = 0.5  # of the median flux


class _FrameCorrelations(NamedTuple):
    """These are the mean correlations between the speckles of two frames, after each of three treatments."""

    unrotated: float
    derotated: float
    rotated_back: float  # the highest over `_BACKWARD_ROTATIONS`


def _median_frame_in_window(source: FrameMeter, target: FrameMeter) -> Array:
    """Return the median frame of ``source``, cut to the shape of ``target``'s and with the star on the same pixel.

    The windows of two channels differ, since each is a fixed number of its own FWHM wide.
    """
    left, bottom = np.subtract(source.star, target.star).round().astype(int)
    height, width = target.median.shape
    margin = width  # the cut may begin outside the source's window
    padded = np.pad(source.median, margin, mode="edge")
    from_corner = padded[margin + bottom :, margin + left :]
    return from_corner[:height, :width]


@dataclass(frozen=True)
class Evidence:
    """Evidence is what the scans of a cube and of any reference library show. Each part is computed when needed."""

    outline: Outline
    cube: list[Scan]  # one for each channel that is used
    reference: list[Scan]  # likewise, or empty

    @cached_property
    def band_scan(self) -> Scan:
        """Return the mean frame, the good pixels and the star's light of the whole band."""
        return merged_scan(self.cube, self.outline.band.weights)

    @cached_property
    def table(self) -> FrameTable:
        """Return the table of frames of the whole band."""
        return median_table(self.cube)

    @cached_property
    def static_flux(self) -> Array:
        """Return how bright the median frame's speckles are in each frame, as the slope of a regression on them.

        These speckles come from the optics, and dim with the star. Wind and seeing add others, which raise a frame's
        brightness and lower its correlation by the same factor, and so leave the product as it is.
        """
        return self.table.brightness * self.table.correlation

    @property
    def frame_numbers(self) -> Array:
        """Return the numbers, in the files, of the frames that are used. They ascend, and all channels agree."""
        return self.cube[0].reader.chosen

    @cached_property
    def angles(self) -> Array:
        """Return the angles of the frames that are used, in degrees and without jumps of 360."""
        return unwrap(self.outline.angles[self.frame_numbers])

    @cached_property
    def clearest_channel(self) -> int:
        """Return the index of the channel whose speckles show best. Checks that need frames look at that one."""
        correlations = [np.median(scan.table.correlation) for scan in self.cube]
        return int(np.argmax(correlations))

    def meter(self, channel: int | None = None) -> FrameMeter:
        """Return the meter of a channel, by default the clearest. It holds a sample of frames, and their median."""
        if channel is None:
            channel = self.clearest_channel
        meter = self.cube[channel].meter
        assert meter is not None
        return meter

    @property
    def _sample_angles(self) -> Array:
        """Return the angles of the frames in the sample of the clearest channel's meter."""
        return self.angles[self.cube[self.clearest_channel].sample_indices]

    @cached_property
    def _correlations(self) -> _FrameCorrelations:
        meter = self.meter()
        multiples = np.array([0, 1, *_BACKWARD_ROTATIONS])
        rotations = np.outer(multiples, self._sample_angles)  # (trial, frame), in degrees
        unrotated, derotated, *rotated_back = speckles.mean_correlation(meter.sample, rotations, meter.star, meter.fwhm)
        return _FrameCorrelations(unrotated, derotated, max(rotated_back))

    @property
    def is_derotated(self) -> bool:
        """Say whether the frames' speckles match clearly better once a derotation is undone."""
        correlations = self._correlations
        scatter = _DEROTATED_SCATTER / len(self.meter().aligned)
        return correlations.rotated_back > max(correlations.unrotated, 0) + _DEROTATED_MARGIN + scatter

    @property
    def sky_dominates(self) -> bool:
        """Say whether most rings show sources on the sky, as beside a very bright companion, and not speckles."""
        correlations = self._correlations
        return bool(correlations.derotated > correlations.unrotated + _SKY_MARGIN)

    @cached_property
    def is_rescaled(self) -> bool:
        """Say whether the speckles lie at the same positions at a short and a long wavelength, or even shrink."""
        wavelengths = self.outline.band.wavelengths
        with_speckles = [channel for channel in np.argsort(wavelengths) if self.meter(channel).has_speckles]
        if not with_speckles:
            return False
        short_channel = with_speckles[len(with_speckles) // 5]  # near the band's short end, but not at its edge
        ratios = wavelengths / wavelengths[short_channel]
        long_channel = min(with_speckles, key=lambda channel: abs(ratios[channel] - _BEST_WAVELENGTH_RATIO))
        ratio = ratios[long_channel]
        if not ratio > _MIN_WAVELENGTH_RATIO:  # it is NaN for a cube without wavelengths
            return False

        short = self.meter(short_channel)
        long_frame = _median_frame_in_window(self.meter(long_channel), short)
        zooms = ratio**_ZOOM_POWERS
        correlations = speckles.correlation_by_zoom(short.median, long_frame, zooms, short.star, short.fwhm)
        at_true_zoom = correlations[-1]
        is_clear = correlations.max() > max(_MIN_ZOOM_CORRELATION, at_true_zoom + _ZOOM_MARGIN)
        best_power = _ZOOM_POWERS[correlations.argmax()]
        return bool(is_clear and best_power < _MAX_RESCALED_POWER)

    @cached_property
    def companion_outshines(self) -> bool:
        """Say whether the brightest feature of the frames rotates with the sky, and so is not the star's."""
        meter = self.meter()
        smooth = ndimage.gaussian_filter(meter.sample, meter.fwhm / 3, axes=(1, 2))
        n_frames, _, width = smooth.shape
        brightest_pixels = smooth.reshape(n_frames, -1).argmax(axis=1)
        y, x = np.divmod(brightest_pixels, width)
        # As complex numbers around the star, positions are derotated by a multiplication.
        positions = x + 1j * y - complex(*meter.star)
        derotated = positions * np.exp(1j * np.radians(self._sample_angles))
        return bool(np.std(derotated) < _DEROTATED_SPREAD * np.std(positions) - _SPREAD_MARGIN)

    @property
    def has_dark_hole(self) -> bool:
        """Say whether the speckles on one side are far fainter than those opposite, out to the field's rim."""
        by_octant = self.meter().around  # the speckles' brightness in each eighth of the rim
        opposite = np.roll(by_octant, len(by_octant) // 2)
        return bool((by_octant < _DARK_HOLE * opposite).any())

    @cached_property
    def bad_frames(self) -> Array:
        """Return the mask of the frames that are unlike the rest, unless something else explains that."""
        bad = outlier_frames(self.table, self.angles, self.outline.scales.fwhm)
        if self.is_derotated:
            return np.zeros_like(bad)
        # A declared cloud or a very bright companion explains all but a high noise.
        noisy = self.table.noise > NOISY_FRAME
        flux = self.outline.dimming.frame_flux
        if flux is not None:
            is_clear = flux[self.frame_numbers] > _CLOUDY_FLUX * np.median(flux)
            bad &= is_clear | noisy
        if self.companion_outshines:
            bad &= noisy
        return bad

    def drop_frames_line(self, frame_numbers: Array) -> str:
        """Return the line for [data] that drops these frames too. It is meant to be pasted, so it is never cut."""
        already_dropped = self.outline.data.drop_frames or ()
        value = as_range(sorted({*frame_numbers.tolist(), *already_dropped}))
        if isinstance(value, dict):
            entries = ", ".join(f"{key} = {number}" for key, number in value.items())
            value = "{ " + entries + " }"
        return f"drop_frames = {value}"
