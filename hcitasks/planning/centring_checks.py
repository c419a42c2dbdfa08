"""These checks ask whether the star is where the run file says, in every frame. Their thresholds are empirical."""

import math
from collections.abc import Iterator

import numpy as np

from ..imaging.psf import radial_profile
from ..imaging.symmetry import better_centre
from ..inputs.headers import differing_centres
from ..types import Array, Point
from .change_point import best_step
from .evidence import NOTABLE_ERROR, Evidence
from .frame_scan import Scan
from .outline import Outline

_MAX_HEADER_OFFSET = 0.3  # px between the star in the headers and star_center
_MAX_HALO_OFFSET = 0.65  # px between the halo's centre of symmetry and star_center
_MISTAKE_TOLERANCE = 0.4  # px within which an offset matches a known mistake
_COMPANION_OFFSET = 1.5  # FWHM; a larger offset may be that of a bright companion
_MIN_CORRELATION = 0.5  # times the median; the shift of a frame that correlates less cannot be trusted
_MIN_PEAK_FRACTION = 1e-3  # keeps a logarithm finite
_MIN_EXPLAINED_BY_JUMP = 0.8  # of the variance of the shifts; a steady drift reaches 0.75

# The reference's star may be this far from the cube's. Speckles measure that more precisely than halos.
_SPECKLE_TOLERANCE_PX = 0.3
_SPECKLE_TOLERANCE_FWHM = 0.08
_HALO_TOLERANCE_PX = 0.8


def files_agree_on_centre(evidence: Evidence) -> Iterator[str]:
    """Warn if the star's positions in the headers differ among the files, or from ``star_center``."""
    outline = evidence.outline
    centres = list(outline.frames.centres)
    if outline.reference:
        centres += outline.reference.centres
    yield from differing_centres(centres)
    if not centres:
        return
    x, y = np.median(centres, axis=0)
    if math.dist((x, y), outline.star_center) > _MAX_HEADER_OFFSET:
        yield (
            f"STARCENX and STARCENY put the star at ({x:g}, {y:g}) counted from 0, "
            f"but star_center is {outline.star_center}. Check it."
        )


def _likely_mistake(measured: Point, outline: Outline) -> str:
    """Return a guess at the mistake that put ``star_center`` away from the ``measured`` centre."""
    stated = outline.star_center
    x, y = measured
    if np.allclose(np.subtract(stated, measured), 1, atol=_MISTAKE_TOLERANCE):
        return "Was it counted from 1, as in FITS and DS9?"
    if np.allclose((y, x), stated, atol=_MISTAKE_TOLERANCE):
        return "Were x and y swapped?"
    if math.dist(measured, stated) > _COMPANION_OFFSET * outline.scales.fwhm:
        return "A companion that outshines the halo can look like that too."
    return "Centres go wrong where they are counted from 1, or taken as N/2 for (N-1)/2, before or after cropping."


def star_is_at_centre(evidence: Evidence) -> Iterator[str]:
    """Warn if the halo in the mean frame is symmetric about a point away from ``star_center``."""
    outline = evidence.outline
    if outline.data.sector or evidence.has_dark_hole or evidence.companion_outshines:
        return  # the halo is then not symmetric at all
    scan = evidence.band_scan
    star = outline.field.star
    halo_centre = better_centre(scan.census.mean, scan.good, star, outline.scales.fwhm)
    if not halo_centre:
        return
    distance = math.dist(halo_centre, star)
    if distance > _MAX_HALO_OFFSET:
        # The field is cut from frames that may be mirrored, and the message uses the coordinates of the files.
        flipped = outline.frames.flipped
        offset = np.subtract(halo_centre, star)
        mirrored_x, mirrored_y = offset + flipped(outline.star_center)
        x, y = flipped((mirrored_x, mirrored_y))
        yield (
            f"The star's halo is centred near ({x:.1f}, {y:.1f}), "
            f"{distance:.1f} px away from star_center {outline.star_center}, which shifts every source. "
            f"{_likely_mistake((x, y), outline)} Check star_center (zero-based x, y)."
        )


def _remaining_peak_fraction(psf: Array, shifts: Array) -> float:
    """Return the fraction of its peak that a real planet keeps, if the frames have ``shifts`` (frame, xy) in px.

    The planet is off its track by the same shifts, so that is the mean of PSF(|shift|) / PSF(0).
    """
    distances = np.hypot(*shifts.T)
    heights = radial_profile(psf, np.r_[0, distances])
    peak = heights[0]
    shifted_heights = np.nan_to_num(heights[1:])  # NaN beyond the PSF's edge
    return max(float(np.mean(shifted_heights)) / peak, _MIN_PEAK_FRACTION)


def star_does_not_move(evidence: Evidence) -> Iterator[str]:
    """Warn if the star moves so much between frames that real planets are smeared."""
    table = evidence.table
    shifts = np.column_stack([table.shift_x, table.shift_y])
    has_shift = np.isfinite(shifts).all(axis=1)
    correlates = table.correlation > _MIN_CORRELATION * np.median(table.correlation)
    trusted = has_shift & correlates & ~evidence.bad_frames
    if trusted.sum() < 2 or evidence.is_derotated or evidence.sky_dominates:
        return
    shifts = shifts[trusted] - shifts[trusted].mean(axis=0)
    peak_fraction = _remaining_peak_fraction(evidence.outline.psf, shifts)
    loss = -2.5 * math.log10(peak_fraction)  # mag
    if loss < NOTABLE_ERROR:
        return

    step, explained = best_step(shifts)
    if explained > _MIN_EXPLAINED_BY_JUMP:
        jump = math.dist(shifts[:step].mean(axis=0), shifts[step:].mean(axis=0))
        numbers = evidence.frame_numbers
        jump_frame = numbers[trusted][step]
        shorter_part = min(numbers[numbers < jump_frame], numbers[numbers >= jump_frame], key=len)
        detail = f", and jumps by {jump:.1f} px at frame {jump_frame}"
        remedy = (
            "Centre the two parts alike, or set star_center for the longer one, with: "
            f"{evidence.drop_frames_line(shorter_part)}"
        )
    else:
        detail = ""
        remedy = f"Centre the frames. Until then, dim the fake planets alike: frame_flux = {peak_fraction:.2f}"
    rms = math.sqrt(shifts.var(axis=0).sum())
    yield (
        f"The star moves between frames, by {rms:.1f} px rms{detail}. That smears real "
        f"planets and not fake ones, so the limits are about {loss:.2f} mag too deep. {remedy}"
    )


def _halo_offset(cube: Scan, reference: Scan, star: Point, fwhm: float) -> Point | None:
    """Return the (x, y) in px of the reference's halo from the cube's, or None if it is centred on ``star``."""
    cube_centre = better_centre(cube.census.mean, cube.good, star, fwhm) or star
    reference_centre = better_centre(reference.census.mean, reference.good, star, fwhm)
    if reference_centre is None:
        return None
    x, y = np.subtract(reference_centre, cube_centre)
    return x, y


def reference_is_centred(evidence: Evidence) -> Iterator[str]:
    """Warn if the reference library's star is not where the cube's is."""
    if not evidence.reference:
        return
    channel = evidence.clearest_channel
    meter = evidence.meter()
    reference = evidence.reference[channel]
    assert reference.meter is not None
    offset = meter.offset_of(reference.meter.median)
    tolerance = max(_SPECKLE_TOLERANCE_PX, _SPECKLE_TOLERANCE_FWHM * meter.fwhm)
    if offset is None:  # they have no speckles in common, so only the halos can tell
        offset = _halo_offset(evidence.cube[channel], reference, evidence.outline.field.star, meter.fwhm)
        tolerance = _HALO_TOLERANCE_PX
    if offset is None:
        return
    x, y = offset
    if evidence.outline.data.mirror:
        x = -x  # the message uses the coordinates of the files
    distance = math.hypot(x, y)
    if distance > tolerance:
        yield (
            f"The reference's star is {distance:.1f} px from the cube's, at ({x:+.1f}, {y:+.1f}) in x and y. "
            "Its speckles then do not subtract, and the limits are far too shallow. "
            f"Shift the reference frames by ({-x:+.1f}, {-y:+.1f}) px."
        )
