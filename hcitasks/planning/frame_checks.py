"""These checks ask whether the frames are what the run file declares. `checks.CHECKS` lists them.

Fake planets follow the declared centre, angles and PSF, and real ones follow the frames. Where the two part, a limit
looks fine and is wrong. `make bench ARGS=quiet` counts how often the thresholds here fire on good data.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from ..errors import listing
from ..imaging import speckles
from ..imaging.copies import originals
from ..imaging.psf import radial_profile
from ..imaging.symmetry import better_centre
from ..runfile.document import as_range
from ..types import Array
from .evidence import Evidence, band_table, unlike_frames

_NOTABLE = 0.07  # mag; a smaller error is lost in the scatter of a limit over position angles
#: The speckles' width over that of stars seen with the PSF. It is 0.87 on beta Pic, and 0.8 to 1 in simulations.
_USUAL = 0.88
#: The ratios that earn a warning. A PSF that is too wide errs on the cautious side, so it is allowed a factor of 1.5.
_FINEST, _COARSEST = _USUAL / 1.5, 1.08
#: The ratio below which the calmer frames show that there is no blur. It is lower, since fewer frames scatter more.
_SHARP = 1.04
_FEWEST_FOR_WIDTH = 5  # frames that measure the speckles' width well
_DARKEST = 1e-3  # of the usual flux; it keeps a logarithm finite
_SURE_FALL = math.log(2)  # of the static speckles, which counts however much further the halo falls
_SAME_ANGLE = 0.01  # degrees; a planet moves by less than a tenth of a pixel, even 500 px from the star


def _dropping(seen: Evidence, frames: Array) -> str:
    """Return the line for [data] that leaves some more frames out. Its list is whole, however long."""
    value = as_range(sorted({*frames.tolist(), *(seen.outline.data.drop_frames or ())}))
    if isinstance(value, dict):
        value = "{ " + ", ".join(f"{key} = {number}" for key, number in value.items()) + " }"
    return f"drop_frames = {value}"


def _best_step(values: Array) -> tuple[int, float]:
    """Return where a series (frame, part) is best cut into two levels, and the share of its variance between them."""
    before = np.arange(1, len(values))
    sums = np.cumsum(values - values.mean(axis=0), axis=0)[:-1]
    explained = np.sum(sums**2, axis=1) * len(values) / (before * (len(values) - before))
    return int(explained.argmax()) + 1, float(explained.max() / (len(values) * values.var(axis=0).sum() + 1e-30))


def frames_are_not_derotated(seen: Evidence) -> Iterator[str]:
    if seen.is_derotated:
        yield (
            "The frames look already derotated: their speckles turn with the angles. A real planet then stands still "
            "and is subtracted, so none could be found and the limits mean nothing. Give the frames as they were "
            "before derotation. If what turns is a very bright companion, the angles have the wrong sign: angle_sign "
            f"= {-seen.outline.data.angle_sign}"
        )


def channels_are_not_rescaled(seen: Evidence) -> Iterator[str]:
    if seen.is_rescaled:
        yield (
            "The speckles do not grow with the wavelength, so the channels look already rescaled, or are in another "
            "order than wavelengths. A real planet then lies elsewhere in each channel, and the limits are far too "
            "deep. Give the cube as it was before rescaling."
        )


def frames_are_alike(seen: Evidence) -> Iterator[str]:
    if seen.bad.any():
        yield (
            f"{seen.bad.sum()} frame(s) are unlike the rest, as with an open loop or satellite spots, and have up to "
            f"{seen.table.noise[seen.bad].max():.1f} times the usual noise. They cost depth, and may show as false "
            f"candidates or as cosmic rays. Leave them out under [data]: {_dropping(seen, seen.numbers[seen.bad])}"
        )


def frames_are_distinct(seen: Evidence) -> Iterator[str]:
    """Warn of a frame that comes again under another angle, even if it was scaled or slightly shifted."""
    first = originals(seen.cube[seen.clearest].signatures)
    copies = (first >= 0) & (np.abs(seen.angles - seen.angles[first]) > _SAME_ANGLE)
    if copies.any():
        yield (
            f"{copies.sum()} frame(s) are copies of earlier ones, under other angles. A fake planet moves between the "
            "two while the noise and any real planet stay, so the limits may be far too deep. Check how the cube was "
            f"put together, or leave them out under [data]: {_dropping(seen, seen.numbers[copies])}"
        )


def star_stays_put(seen: Evidence) -> Iterator[str]:
    """Warn if the star moves so much between frames that real planets are smeared."""
    shifts = np.column_stack([seen.table.shift_x, seen.table.shift_y])
    known = np.isfinite(shifts).all(axis=1) & ~seen.bad & (seen.table.likeness > 0.5 * np.median(seen.table.likeness))
    if known.sum() < 2 or seen.is_derotated or seen.sky_dominates:
        return
    shifts, numbers = shifts[known] - shifts[known].mean(axis=0), seen.numbers[known]
    # A real planet is off its track by the same shifts, and keeps the PSF's height at that distance.
    heights = radial_profile(seen.outline.psf, np.r_[0, np.hypot(*shifts.T)])
    kept = max(float(np.mean(np.nan_to_num(heights[1:]))) / heights[0], 1e-3)
    if (cost := -2.5 * math.log10(kept)) < _NOTABLE:
        return
    step, explained = _best_step(shifts)
    jump = math.dist(shifts[:step].mean(axis=0), shifts[step:].mean(axis=0))
    detail, remedy = "", f"Centre the frames. Until then, dim the fake planets alike: frame_flux = {kept:.2f}"
    if explained > 0.8:  # a steady drift reaches 0.75
        detail = f", and jumps by {jump:.1f} px at frame {numbers[step]}"
        fewer = min(np.split(seen.numbers, [seen.numbers.searchsorted(numbers[step])]), key=len)
        remedy = f"Centre the two parts alike, or set star_center for the longer one, with: {_dropping(seen, fewer)}"
    yield (
        f"The star moves between frames, by {math.sqrt(shifts.var(axis=0).sum()):.1f} px rms{detail}. That smears real "
        f"planets and not fake ones, so the limits are about {cost:.2f} mag too deep. {remedy}"
    )


def _speckle_width(seen: Evidence, frames: Array) -> float:
    """Return the width of the speckles in some of the sampled frames over the PSF's, or NaN if they show too few."""
    meter = seen.meter()
    return speckles.width_over_psf(frames, seen.outline.band.psfs[seen.clearest], meter.star, meter.fwhm)


def _calm_frames_are_sharp(seen: Evidence, frames: Array, brightness: Array) -> bool:
    """Say whether the half of the frames with the faintest speckles suits the PSF.

    A strong wind adds coarse speckles to some frames, and so brightens them. A blur or a wrong PSF shows in all.
    """
    calm = np.sort(np.argsort(brightness)[: len(frames) // 2])
    return len(calm) >= _FEWEST_FOR_WIDTH and _speckle_width(seen, frames[calm]) < _SHARP


def psf_suits_speckles(seen: Evidence) -> Iterator[str]:
    """Warn if the speckles are much finer or coarser than the PSF allows."""
    if seen.is_derotated or seen.is_rescaled or seen.sky_dominates:
        return
    channel, meter = seen.clearest, seen.meter()
    sampled = seen.cube[channel].sampled
    usable = ~seen.bad[sampled]
    frames, brightness = meter.aligned[usable], seen.table.brightness[sampled][usable]
    ratio = _speckle_width(seen, frames)
    # Few frames or a small field measure it less well. What is twice as coarse is a lopsided halo, and no speckles.
    rough = len(frames) < _FEWEST_FOR_WIDTH or len(meter.median) < 12 * meter.fwhm
    coarse = _COARSEST + 0.08 * rough < ratio < 2.1
    if ratio < _FINEST or (coarse and not _calm_frames_are_sharp(seen, frames, brightness)):
        fwhm = seen.outline.channel_fwhms[channel]
        verdict = (
            "so the PSF looks too wide, as when it is oversampled or of another wavelength. The limits are then "
            "too shallow, or wrongly scaled. Give a PSF with the frames' pixel size"
            if ratio < 1
            else "so the frames look blurred, or the PSF has larger pixels. Fake planets are then sharper than real "
            "ones, and the limits too deep. Give a PSF that has been through the same steps as the frames"
        )
        suited = fwhm * ratio / _USUAL
        yield f"The frames' speckles suit a FWHM of about {suited:.1f} px, but the PSF has {fwhm:.1f} px, {verdict}."


def _static_speckles_fade(seen: Evidence, dim: Array, bright: Array) -> bool:
    """Say whether the static speckles follow the halo from the ``bright`` frames to the ``dim`` ones.

    A cloud dims both alike. A change of wind or seeing leaves the static speckles as they are.
    """
    halo, static = (np.log(np.maximum(flux, _DARKEST)) for flux in (seen.scan.halo_flux, seen.static_flux))
    halo_fall, static_fall = (np.median(logs[bright]) - np.median(logs[dim]) for logs in (halo, static))
    return bool(static_fall > min(halo_fall / 2, _SURE_FALL))


def _fading(seen: Evidence) -> Array | None:
    """Return each frame's flux over that of the bright ones, if the halo and its speckles fade together for long."""
    logs = np.log(np.maximum([seen.scan.halo_flux, seen.table.brightness], _DARKEST))[:, ~seen.bad]
    count = logs.shape[1]
    if count < 10 or np.isnan(logs).any() or not seen.meter().has_speckles:
        return None
    # As an image of one row, since SciPy 1.15.0 overruns its memory when it filters a vector.
    smooth = ndimage.median_filter(logs.mean(axis=0)[None], (1, max(count // 16 * 2 + 1, 3)), mode="mirror")[0]
    low, high = smooth <= np.quantile(smooth, 0.25), smooth >= np.quantile(smooth, 0.75)
    fall = np.median(logs[:, high], axis=1) - np.median(logs[:, low], axis=1)
    # A few speckles can brighten and fade by themselves, and the more there are, the less their sum does.
    by_chance = 3 / math.sqrt(seen.meter().independent)
    step, explained = _best_step(logs.mean(axis=0)[:, None])
    sudden = explained > 0.7 and _is_sharp(logs.mean(axis=0), step)
    if fall.min() < (0.19 if sudden else max(0.22, 0.1 + by_chance)):
        return None
    usable = np.flatnonzero(~seen.bad)
    if not _static_speckles_fade(seen, usable[low], usable[high]):
        return None
    flux = np.ones(len(seen.bad))
    flux[~seen.bad] = np.exp(smooth - np.median(smooth[smooth > smooth[low].mean() + fall.mean() / 2]))
    return flux


def _is_sharp(values: Array, step: int) -> bool:
    """Say whether most of the difference between two parts of a series is made right where they meet."""
    across = values[max(step - 3, 0) : step].mean() - values[step : step + 3].mean()
    whole = values[:step].mean() - values[step:].mean()
    return bool(across / whole > 0.7 and abs(whole) > 4 * np.median(np.abs(np.diff(values))))


def star_is_steady(seen: Evidence) -> Iterator[str]:
    """Warn if the star fades, deeply in over 5% of the frames or for long, and the fake planets do not."""
    if seen.outline.dimming.frame_flux is not None or seen.outline.data.frame_flux is not None or seen.is_derotated:
        return
    light = seen.scan.halo_flux
    flux = light / np.quantile(light[~seen.bad], 0.75)
    dim, level = (flux < 0.6) & ~seen.bad, "below 60%"
    bright = (flux >= 1) & ~seen.bad
    # In a small field the halo is a few speckles, which come and go. Under a cloud all the others fade too.
    faded = dim.any() and np.median(seen.table.brightness[dim]) < 0.8 * np.quantile(seen.table.brightness, 0.75)
    faded = faded and _static_speckles_fade(seen, dim, bright)
    deep = dim.mean() > 0.05 and (dim.sum() > 2 or flux.min() < 0.45)
    if not (deep and (faded if seen.meter().has_speckles else not seen.companion_outshines)):
        if (fading := _fading(seen)) is None:
            return
        flux, dim = fading, fading < (1 + np.quantile(fading, 0.125)) / 2
        level = f"to about {np.median(flux[dim]):.0%}"
    mean = float(np.mean(flux[~seen.bad].clip(0, 1)))
    yield (
        f"The star's light falls {level} of its usual level in {dim.sum()} frame(s), as under a cloud: "
        f"{listing(seen.numbers[dim])}. Real planets dim with it, so the limits may be {-2.5 * math.log10(mean):.2f} "
        "mag too deep. Give frame_flux or a PSF for each frame, or frame_flux = 1 if only the halo changed. "
        f"The mean is: frame_flux = {mean:.2f}"
    )


def channels_are_equally_noisy(seen: Evidence) -> Iterator[str]:
    """Warn of channels so noisy that they cost the whole band depth, since channels are not weighted by noise."""
    band, numbers = seen.outline.band, np.array(seen.outline.channels.numbers)
    peaks = band.psfs.max(axis=(1, 2))
    # Slow speckles set the table's noise, and a reduction takes most of them out. The grain stays, so it counts too.
    kinds = np.array([(np.median(scan.table.noise), seen.meter(c).grain) for c, scan in enumerate(seen.cube)])
    kinds = kinds / peaks[:, None] + 1e-300
    noise = np.max(kinds / np.median(kinds, axis=0), axis=1)
    if len(noise) < 3 or not (noisy := (noise > 3) & (band.weights > 0)).any():
        return
    light = band.weights * peaks
    without, whole = ((light * band.spectrum)[c].sum() / np.linalg.norm((light * noise)[c]) for c in (~noisy, ...))
    if without > 10 ** (0.4 * _NOTABLE) * whole:
        yield (
            f"The frames of {', '.join(f'channel {n}' for n in numbers[noisy])} have up to "
            f"{noise[noisy].max():.1f} times the usual noise, which makes the limits of the whole "
            f"band too shallow. Leave them out under [data]: channels = {numbers[~noisy].tolist()}"
        )


def reference_is_centred(seen: Evidence) -> Iterator[str]:
    """Warn if the reference library's star is not where the cube's is."""
    if not seen.reference:
        return
    own, other = seen.meter(), seen.reference[seen.clearest]
    assert other.meter is not None
    offset, least = own.offset_of(other.meter.median), max(0.3, 0.08 * own.fwhm)
    if offset is None:  # they share no speckles, so only the halos can tell, and less finely
        star = seen.outline.field.star
        first, second = (
            better_centre(s.census.mean, s.good, star, own.fwhm) for s in (seen.cube[seen.clearest], other)
        )
        offset, least = second and tuple(np.subtract(second, first or star)), 0.8
    if offset and math.hypot(*offset) > least:
        x, y = offset[0] * (-1 if seen.outline.data.mirror else 1), offset[1]
        yield (
            f"The reference's star is {math.hypot(x, y):.1f} px from the cube's, at ({x:+.1f}, {y:+.1f}) in x and y. "
            "Its speckles then do not subtract, and the limits are far too shallow. "
            f"Shift the reference frames by ({-x:+.1f}, {-y:+.1f}) px."
        )


def reference_frames_are_alike(seen: Evidence) -> Iterator[str]:
    """Warn of bad frames in the library. It may be dithered, so its shifts are no fault."""
    if seen.reference and (table := band_table(seen.reference)):
        odd = unlike_frames(table, np.arange(len(table.noise)), math.inf)
        if odd.any():
            yield (
                f"{odd.sum()} frame(s) of the reference are unlike the rest: "
                f"{listing(seen.reference[0].reader.chosen[odd])}. Each takes up a component, which costs depth. Take "
                "them out of the library, unless they are another star's."
            )
