"""From the [data] table to the observation Dataset. The frames are scanned once here, but not kept."""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from ..graphs.observation import digest, lazy_cube
from ..graphs.tasks.residuals import Loading
from ..graphs.variables import dataset
from ..imaging import cleaning, geometry
from ..imaging import psf as psf_kernel
from ..imaging.injection import flux_ratio
from ..inputs import readers
from ..inputs.frames import Frames, Reader
from ..inputs.layouts import pipeline_of
from ..runfile.values import pixels_per, to_pixels
from ..types import Array

_FEWEST_FRAMES, _SMALLEST_SIDE = 2, 7


@dataclass(frozen=True)
class Outline:
    """What the headers and the small inputs tell, before any frame is read."""

    data: Data
    frames: Frames
    chosen: Array
    angles: Array  # of all frames, with sign and offset
    field: geometry.Field
    star_center: tuple[float, float]  # in the frames as they were saved
    psf: Array
    fitted_fwhm: float
    fwhm: float
    notes: list[str]

    @property
    def length(self) -> int:
        return -(-len(self.chosen) // self.data.bin)

    def pixels(self, length: Any, what: str) -> float:
        return to_pixels(length, self.fwhm, self.data.pixel_scale, what)


def fitted_psf(
    image: Array, label: str, fwhm: Any, background: Any, notes: list[str]
) -> tuple[Array, psf_kernel.PsfFit, float]:
    """The PSF without NaNs or background, its Gaussian fit, and the FWHM of the model asked for."""
    if np.count_nonzero(np.isfinite(image)) < 9 or not np.nanmax(image) > max(np.nanmin(image), 0):
        raise InputError(f"{label}: the PSF holds no star. Give an unsaturated image of the star.")
    fit = psf_kernel.fit_psf(image - (np.nanmedian(image) if image.size > 400 else np.nanmin(image)))
    level, clear = psf_kernel.background(image, fit)
    if background is None and clear:
        notes.append(
            f"The PSF lies on a background of {level:.4g} ({level / np.nanmax(image):.1%} of its peak), "
            "which fake planets would carry. "
            'Set psf_background = "subtract" to remove it, or psf_background = 0 to keep it.'
        )
    image = image - (level if background == "subtract" else background or 0)
    fit = psf_kernel.fit_psf(image)
    if not (
        0 <= fit.x <= image.shape[1] - 1
        and 0 <= fit.y <= image.shape[0] - 1
        and 0.8 <= fit.fwhm <= 2 * max(image.shape)
        and fit.peak > 0
    ):
        raise InputError(
            f"{label}: no star could be fitted in the PSF (the fit has a FWHM of {fit.fwhm:.3g} px). "
            'Give an unsaturated image of the star, and set psf_background = "subtract" if it lies on a background.'
        )
    if psf_kernel.looks_saturated(image):
        notes.append(
            "The PSF has a flat top, so it looks saturated, and the star's flux would be too low. "
            "Give an unsaturated one."
        )
    if not np.isfinite(image).all():
        notes.append(
            f"The PSF has {np.count_nonzero(~np.isfinite(image))} NaN pixels, "
            "which were filled from its radial profile."
        )
    return (
        psf_kernel.fill_gaps(image, fit),
        fit,
        psf_kernel.fit_psf(image, "moffat").fwhm if fwhm == "moffat" else fit.fwhm,
    )


def _star_center(data: Data, shape: tuple[int, int], notes: list[str]) -> tuple[float, float]:
    if data.star_center:
        return data.star_center
    ny, nx = shape
    x = geometry.middle(nx)
    y = geometry.middle(ny)
    if nx % 2 and ny % 2:
        return x, y
    if pipeline := pipeline_of(data.cube):
        x, y = (n // 2 - (0 if n % 2 else pipeline[1]) for n in (nx, ny))
        notes.append(
            f"The frames are even, and the star was taken to be at ({x:g}, {y:g}), where {pipeline[0]} puts it. "
            "Set star_center to be sure."
        )
    else:
        notes.append(
            f"The frames are even, and the star was taken to be at (N-1)/2 = ({x:g}, {y:g}), "
            f"as in PynPoint and applefy. VIP and the SPHERE pipelines put it at N/2 = ({nx // 2}, {ny // 2}). "
            "Set star_center."
        )
    return x, y


def _angles(data: Data, frames: Frames, notes: list[str]) -> Array:
    angles = readers.read_angles(data.angles, data.angle_unit)
    label = readers.label(data.angles, "angles")
    if len(angles) != frames.count:
        raise InputError(
            f"{label}: there are {len(angles)} angles, but {frames.label} has {frames.count} frames. "
            "Give one angle for each frame, and a cube with the axes (time, y, x)."
        )
    known = angles[np.isfinite(angles)]
    if data.angle_unit is None and len(known) and np.ptp(known) > 0 and np.abs(known).max() <= 2 * np.pi + 1e-6:
        notes.append(
            f"The angles run from {known.min():.3g} to {known.max():.3g}, so they may be in radians, "
            'but were read as degrees. Set angle_unit = "rad" or "deg".'
        )
    if "PARA_ROTATION_CUBE" in label and "angle_sign" not in data.model_fields_set:
        notes.append(
            "Angles from the SPHERE data centre usually have to be negated. "
            "Set angle_sign to -1, or to 1 if they already are."
        )
    return data.angle_sign * angles + data.angle_offset


def outline(data: Data, field_radius: Any = None) -> Outline:
    notes: list[str] = []
    frames = Frames.find(data.cube, "cube", data.channel)
    angles = _angles(data, frames, notes)
    if data.frames and data.frames[-1] >= frames.count:
        raise InputError(
            f"frames goes up to {data.frames[-1]}, but {frames.label} has frames 0 to {frames.count - 1}. Lower it."
        )
    image = readers.read_psf(data.psf, data.channel, frames.spectral)
    image, fit, fitted = fitted_psf(image, readers.label(data.psf, "psf"), data.fwhm, data.psf_background, notes)
    fwhm = fitted if isinstance(data.fwhm, str) else data.fwhm
    if not 1 / 1.5 < fwhm / fitted < 1.5:
        notes.append(f"fwhm is {fwhm:g} px, but the PSF fits {fitted:.3g} px. Check both.")
    star = _star_center(data, frames.shape, notes)
    radius = None if field_radius is None else to_pixels(field_radius, fwhm, data.pixel_scale, "field_radius")
    field = geometry.field_around(star, frames.shape, radius)
    if field.side < max(_SMALLEST_SIDE, 2 * fwhm + 3):
        raise InputError(
            f"The field around star_center {star} in frames of {frames.shape[1]} x {frames.shape[0]} px is "
            f"{max(field.side, 0)} px wide, too small for a FWHM of {fwhm:.3g} px. "
            "Check star_center (zero-based x, y), field_radius and fwhm."
        )
    psf = psf_kernel.centred(image, fit, max(field.side, int(5 * fwhm))) * data.scale
    return Outline(
        data, frames, np.array(data.frames or range(frames.count)), angles, field, star, psf, fitted, fwhm, notes
    )


def _listing(frames: list[int]) -> str:
    return ", ".join(map(str, frames[:10])) + (", ..." if len(frames) > 10 else "")


def _scan(frames: Frames, chosen: Array, field: geometry.Field, notes: list[str]) -> tuple[Reader, cleaning.Census]:
    """Drop the unusable frames, and find the bad pixels and the digest of the rest."""
    dtype = np.float64 if frames.precise and len(chosen) * field.side**2 < 2**26 else np.float32
    reader = Reader(frames, chosen, field.window, dtype)
    dropped = []
    while True:
        if len(reader.chosen) < (_FEWEST_FRAMES if frames.what == "cube" else 1):
            raise InputError(
                f"{frames.label}: only {len(reader.chosen)} of its frames can be used. "
                "Check the data, star_center and frames."
            )
        sha = hashlib.sha256()
        census = cleaning.take_census(reader.hashed(sha))
        if census.usable.all():
            break
        dropped += reader.chosen[~census.usable].tolist()
        reader = replace(reader, chosen=reader.chosen[census.usable])
    if dropped:
        notes.append(
            f"Dropped {len(dropped)} blank or largely NaN frame(s) of {frames.what}, with their angles: "
            f"{_listing(sorted(dropped))}."
        )
    if census.good.mean() < 0.05:
        raise InputError(
            f"{frames.label}: nearly every pixel of the field is NaN or zero in some frame. "
            "Leave out the bad frames with frames."
        )
    if not census.good.all():
        notes.append(f"Masked {np.count_nonzero(~census.good)} pixel(s) of {frames.what} that are NaN, or always zero.")
    if census.patchy.any():
        notes.append(
            f"NaN regions that only some frames of {frames.what} have "
            f"({_listing(reader.chosen[census.patchy].tolist())}) were masked in all, which costs depth. "
            "Fill them, or leave those frames out with frames."
        )
    if census.lone:
        notes.append(f"Filled {census.lone} lone NaN value(s) of {frames.what} from their neighbours.")
    return replace(reader, digest=sha.hexdigest()), census


def _transmission(shape: Outline) -> tuple[Array, Array] | None:
    if shape.data.transmission is None:
        return None
    separations, unit, values = readers.read_transmission(shape.data.transmission)
    return separations * pixels_per(unit, shape.fwhm, shape.data.pixel_scale, "The transmission's separation"), values


def _companions(shape: Outline, table: tuple[Array, Array] | None) -> Iterator[tuple[float, float, float]]:
    for companion in shape.data.companions:
        separation = shape.pixels(companion.separation, "A companion's separation")
        if separation > shape.field.side + len(shape.psf):
            shape.notes.append(
                f"The companion at {separation:.4g} px is far outside the field. "
                "A bare number is in FWHM; check its unit."
            )
        flux = flux_ratio(companion.contrast) * (np.interp(separation, *table) if table else 1)
        yield separation, companion.position_angle % 360, float(flux)


def _reference_frames(shape: Outline) -> Frames | None:
    if shape.data.reference is None:
        return None
    others = Frames.find(shape.data.reference, "reference", shape.data.channel)
    if others.shape != shape.frames.shape:
        raise InputError(
            f"{others.label}: the reference frames are {others.shape}, but the cube's are {shape.frames.shape}. "
            "Crop and centre them alike."
        )
    return others


def _doubts(shape: Outline, census: cleaning.Census) -> Iterator[str]:
    """Where the mean frame contradicts the stated centre or the PSF's scale."""
    star = shape.field.star
    x, y = np.subtract(cleaning.centre_of_symmetry(census.mean, census.good, star), star) + shape.star_center
    offset = np.hypot(x - shape.star_center[0], y - shape.star_center[1])
    if offset > max(0.6 * shape.fwhm, 2) and not shape.data.sector:
        yield (
            f"The star's halo is centred near ({x:.1f}, {y:.1f}), away from star_center {shape.star_center}. "
            "Check it (zero-based x, y)."
        )
    if shape.psf.max() < 0.3 * (halo := np.sort(census.mean, axis=None)[-9] - np.median(census.mean)):
        yield (
            f"The scaled PSF peaks at {shape.psf.max():.3g}, below the star's own light in the frames ({halo:.3g}). "
            "Check psf_scale."
        )


def observe(shape: Outline) -> xr.Dataset:
    data = shape.data
    field = shape.field
    notes = shape.notes
    table = _transmission(shape)
    companions = tuple(_companions(shape, table))
    others = _reference_frames(shape)
    reader, census = _scan(shape.frames, shape.chosen, field, notes)
    angles = shape.angles[reader.chosen]
    if not np.isfinite(angles).all():
        raise InputError(
            f"{readers.label(data.angles, 'angles')}: "
            f"the angle of frame {reader.chosen[~np.isfinite(angles)][0]} is not a finite number. "
            "Mend it, or leave that frame out with frames."
        )
    loading = Loading(
        reader, angles, census.good, census.mean, reader.dtype, field.star, shape.psf, companions, data.bin
    )
    turning = geometry.unwrap(angles) if data.bin > 1 else angles
    values = {
        "cube": lazy_cube(loading, reader.digest, shape.frames.label),
        "angles": cleaning.binned(turning, data.bin),
    }
    values |= {"good": census.good, "psf": shape.psf}
    digests = {"cube": reader.digest, "angles": digest(angles), "psf": digest(shape.psf)}
    if others:
        reader, seen = _scan(others, np.arange(others.count), field, notes)
        loading = Loading(
            reader, np.zeros(len(reader.chosen)), seen.good, seen.mean, reader.dtype, field.star, shape.psf
        )
        values |= {"reference": lazy_cube(loading, reader.digest, others.label), "good": census.good & seen.good}
        digests["reference"] = reader.digest
    if table:
        values["transmission"] = table[1]
        digests["transmission"] = digest(*table)
    notes += _doubts(shape, census)
    attrs = {
        "name": data.name,
        "fwhm": float(shape.fwhm),
        "pixel_scale": data.pixel_scale,
        "star_center": field.star,
        "sector": data.sector,
        "bin_smear": max(float(np.ptp(turning[i : i + data.bin])) for i in range(0, len(turning), data.bin))
        if data.bin > 1
        else 0.0,
        "input_digests": json.dumps(digests),
        "warnings": "\n".join(notes),
    }
    return dataset(values, {"transmission_separation": table[0]} if table else {}, attrs)
