"""These checks look at the companions that the run file lists. One that is missing shows that the angles are wrong."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from ..imaging import cleaning
from ..imaging.derotation import spread_over_angles
from ..imaging.geometry import Field, field_around, locate, middle
from ..reductions.framewise import Batched
from ..reductions.pca import subtract_by_gram
from ..reductions.scene import Reduction, Scene
from ..statistics.forward_fit import Companion
from ..statistics.photometry import flux_at
from ..statistics.t_statistic import Measurement, ring
from ..types import Array
from .evidence import Evidence

# These size the quick reduction that looks for one companion, so that it takes about a second.
_MAX_PIXELS = 2**22  # of all the frames that are read
_MIN_FRAMES = 12  # whatever their size
_MAX_FRAMES = 96
_FRAMES_PER_COMPONENT = 12
_MARGIN = 2  # FWHM inside and outside the companion's separation

_PIXEL_RADIUS = 0.5  # px; an aperture of one pixel
_MIN_NOISE_VALUES = 9
_MIN_HOLE_DEPTH = 4.5  # times the noise of its ring: the hole that subtracting a missing companion has to leave


def companions_are_near(evidence: Evidence) -> Iterator[str]:
    """Warn of a known companion so far out that none of its light reaches the field."""
    outline = evidence.outline
    for companion in outline.data.companions:
        separation = outline.scales.pixels(companion.separation, "A companion's separation")
        if separation > outline.field.side + len(outline.psf):
            yield (
                f"The companion at {separation:.4g} px is far outside the field. "
                "A bare number is in FWHM; check its unit."
            )


def companions_are_distinct(evidence: Evidence) -> Iterator[str]:
    """Warn of two listed companions within half a FWHM, which no fit could tell apart, as when one is pasted twice."""
    fwhm = evidence.outline.scales.fwhm
    for first, second in itertools.combinations(evidence.outline.companions(), 2):
        if first.distance_to(second.separation, second.position_angle) < fwhm / 2:
            yield (
                f"The companion at {first.separation / fwhm:.2f} FWHM and position angle "
                f"{first.position_angle % 360:g} is "
                "listed twice, and so is subtracted twice. That leaves a hole, with false candidates beside it and "
                "limits that are too shallow. Delete one of its [[data.companions]] tables."
            )


def _sample_of_frames(evidence: Evidence, side: int) -> Array:
    """Return the ascending indices of a few good frames, spread over the angles. Fewer are taken if ``side`` is big."""
    usable = np.flatnonzero(~evidence.bad_frames)
    n_frames = int(np.clip(_MAX_PIXELS // side**2, _MIN_FRAMES, _MAX_FRAMES))
    picked = spread_over_angles(evidence.angles[usable], n_frames)
    return np.sort(usable[picked])


def _window_in_frames(outer: Field, inner: Field) -> tuple[slice, slice]:
    """Return the (y, x) slices, in the whole frames, of a field ``inner`` that was cut from the field ``outer``."""
    bottom = outer.y0 + inner.y0
    left = outer.x0 + inner.x0
    return slice(bottom, bottom + inner.side), slice(left, left + inner.side)


def _quick_residuals(evidence: Evidence, channel: int, companion: Companion) -> Array:
    """Return two PCA residuals (2, y, x) of some frames of a channel: as they are, and less the companion."""
    outline = evidence.outline
    scan = evidence.cube[channel]
    fwhm = outline.scales.fwhm
    whole_field = outline.field
    whole_shape = (whole_field.side, whole_field.side)
    field = field_around(whole_field.star, whole_shape, companion.separation + _MARGIN * fwhm)

    sample = _sample_of_frames(evidence, field.side)
    frame_numbers = evidence.frame_numbers[sample]
    batches = scan.reader.frames.batches(frame_numbers, _window_in_frames(whole_field, field), float)
    frames = np.concatenate(list(batches))
    good = scan.good[field.window]
    cleaning.repair(frames, good, scan.census.mean[field.window])

    dimming = outline.dimming.of_frames(frame_numbers)
    # The mask keeps the bright core, which says nothing of this ring, from using up the components.
    reduction = Reduction(mask_radius=max(companion.separation - _MARGIN * fwhm, 0))
    scene = Scene(evidence.angles[sample], field.star, good, outline.band.psfs[channel], fwhm, reduction, dimming)
    reducer = Batched(scene, frames, subtract_by_gram)
    injected_fluxes = [0.0, -companion.fluxes[channel]]
    n_components = len(sample) // _FRAMES_PER_COMPONENT
    [residuals] = reducer.reduce(companion.separation, companion.position_angle, injected_fluxes, [n_components])
    return residuals


def _is_missing(evidence: Evidence, companion: Companion) -> bool:
    """Say whether the frames hold less than half of a companion's flux, where that much would plainly show."""
    outline = evidence.outline
    psf_peaks = outline.band.psfs.max(axis=(1, 2))
    brightest_channel = int(np.argmax(psf_peaks * companion.fluxes))
    residuals = _quick_residuals(evidence, brightest_channel, companion)
    side = residuals.shape[-1]
    position = locate(side, companion.separation, companion.position_angle)
    measured, after_subtraction = flux_at(residuals, position, _PIXEL_RADIUS)
    expected = measured - after_subtraction  # what a companion of the listed flux leaves in the residual

    noise_ring = ring(side, companion.separation, Measurement(outline.scales.fwhm, rotations=4))
    unchanged_residual = residuals[:1]
    noise_values = noise_ring.values(unchanged_residual)
    if np.isfinite(noise_values).sum() < _MIN_NOISE_VALUES:
        return False
    noise = math.sqrt(np.nanmean(noise_values**2))
    return bool(measured < 0.5 * expected and after_subtraction < -_MIN_HOLE_DEPTH * noise)


def companions_are_present(evidence: Evidence) -> Iterator[str]:
    """Warn of a listed companion that the frames do not show."""
    outline = evidence.outline
    fwhm = outline.scales.fwhm
    outermost = middle(outline.field.side) - fwhm / 2
    for listed, companion in zip(outline.data.companions, outline.companions(), strict=True):
        can_be_measured = fwhm < companion.separation < outermost and not evidence.is_derotated
        if can_be_measured and _is_missing(evidence, companion):
            yield (
                f"The companion listed at {companion.separation / fwhm:.2f} FWHM and position angle "
                f"{listed.position_angle:g} is not there, or is far fainter than listed. If it is real, the angles "
                "do not belong to the frames, and no planet could be found whatever the limits say. Check the order "
                f"of the frames, angle_offset and mirror, and try: angle_sign = {-outline.data.angle_sign}"
            )
