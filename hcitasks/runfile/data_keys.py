"""These are the keys of a run file's table [data]. The docstring below each is the one source of its meaning."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field, ValidationInfo, field_validator, model_validator

from ..schema.table import Table
from ..schema.validation import is_override
from ..schema.values import (
    AsGiven,
    CheckedAngles,
    CheckedFlux,
    CheckedLength,
    CheckedNumbers,
    CheckedSource,
    CheckedTable,
    Contrast,
    Count,
    Dropped,
    Epoch,
    Error,
    Number,
    PixelScale,
    Positive,
    Scale,
    Selection,
    Whole,
    Word,
    at_most,
    check_error,
    word_or,
)

MOST_COMPANIONS = 1000  # far above any use; docs/sizes.md lists it


class CompanionTable(Table):
    """A CompanionTable is one entry of the key ``companions``, which explains its keys."""

    separation: CheckedLength
    position_angle: Number
    contrast: Contrast


class DataTable(Table):
    name: str | None = None
    """The report's title. By default it is the name of the run file's folder."""
    cube: CheckedSource
    """The frames (time, y, x): a file, several, or an array. See [input files](inputs.md)."""
    angles: CheckedAngles
    """The parallactic angle of each frame in degrees: a file, an array, or a formula of header keywords."""
    psf: CheckedSource
    """An unsaturated image of the star, or a stack of such images: a file or an array."""
    reference: CheckedSource | None = None
    """The frames of a reference star, cropped and centred like the cube's, for `"rdi"`."""
    psf_scale: Scale | None = None
    """The factor that scales the PSF to the star's flux in one science frame, or a list with one for each channel.
    Give either this key, or `dit_science` and `dit_psf`."""
    dit_science: Positive | None = None
    """The exposure time of a science frame, in seconds. `psf_scale` is then
    `dit_science / dit_psf / nd_transmission`."""
    dit_psf: Positive | None = None
    """The exposure time of the PSF, in seconds."""
    nd_transmission: Annotated[Positive, Field(le=1)] | None = None
    """The transmission, from 0 to 1, of a neutral-density filter that was used only for the PSF."""
    psf_background: Annotated[Literal["subtract"] | float | None, AsGiven] = None
    """`"subtract"` subtracts the background measured in the outer part of the PSF, and a number subtracts that value.
    0 turns off the warning about a background."""
    fwhm: Annotated[str | float, AsGiven] = "gaussian"
    """The FWHM of the PSF in px, or `"gaussian"` or `"moffat"` to fit it."""
    pixel_scale: PixelScale | None = None
    """The size of a pixel in arcsec."""
    star_center: tuple[Number, Number] | None = None
    """The star's zero-based `[x, y]` in px. By default it is the centre of the frames."""
    angle_offset: Number = 0.0
    """An offset in degrees: a frame's angle is `angle_sign * angle + angle_offset`."""
    angle_sign: Literal[1, -1] = 1
    """1, or -1 to negate the angles."""
    angle_unit: Annotated[Literal["deg", "rad"], Word] | None = None
    """The unit of the given angles, `"deg"` or `"rad"`. By default it is the file's unit, or else degrees."""
    mirror: bool = False
    """Flips the frames, the PSF and any transmission map in x, for instruments that have east on the right.
    `star_center` still refers to the frames in the files."""
    time_first: bool = False
    """`true` if the four-dimensional arrays of the cube, the reference and the PSF are (time, channel, y, x)."""
    channel: Whole | None = None
    """A single wavelength channel to use, counted from 0."""
    wavelengths: CheckedNumbers | None = None
    """The wavelength of each channel in µm or nm, as a file or a list. It makes the cube [spectral](spectral.md), with
    the channel as the first axis of the cube and the PSF."""
    channels: Selection | None = None
    """With `wavelengths`, a list of the channels to use, counted from 0, or a boolean mask. By default all are used."""
    frames: Selection | None = None
    """A list of the frames to use, counted from 0, or a boolean mask with a value for each frame. By default all are
    used."""
    drop_frames: Dropped | None = None
    """A list of the frames to leave out, or a boolean mask. Like `frames`, they are counted from 0 in the files."""
    bin: Count = 1
    """The number of consecutive frames to average, after the selection by `frames`. The last bin may hold fewer. There
    is a warning if binning smears the outermost planets by more than half a FWHM."""
    sector: tuple[Number, Number] | None = None
    """`[first, last]` position angles in degrees, through east. Fake planets and noise samples stay inside."""
    saturation: Positive | None = None
    """The level, in the frames' unit, at which a pixel saturates. By default saturation is detected automatically."""
    quality_bits: Annotated[Whole, Field(lt=2**63)] = 1
    """The sum of the bits of a `DQ` extension that make a value invalid. 0 ignores `DQ`."""
    frame_flux: CheckedFlux | None = None
    """The star's flux in each frame relative to the scaled PSF, as a file or a list. By default it is 1. See
    [dimming](your-data.md#clouds-and-coronagraphs)."""
    transmission: CheckedTable | None = None
    """The coronagraph's transmission: a map, or a table with the columns `separation_fwhm` (or `_px`, `_arcsec`,
    `_mas`) and `transmission`, as a file or inline."""
    transmission_center: tuple[Number, Number] | None = None
    """The star's `[x, y]` in the transmission map, in px. By default it is `star_center`, if the map has the same size
    as the frames."""
    epoch: Epoch | None = None
    """The time of the observation, as `"2013-02-01"` or `"2013-02-01T02:30"` in UTC, or as an MJD."""
    star_center_error: Error | None = None
    """The error of the star's position along x and along y, in px. It enters [the errors of fitted
    sources](candidates.md#errors), as the next three do."""
    pixel_scale_error: Error | None = None
    """The error of `pixel_scale`, in arcsec."""
    angle_offset_error: Error | None = None
    """The error of true north, in degrees."""
    psf_scale_error: Error | None = None
    """The error of the PSF's scale, in the unit of `psf_scale`. If that is a list, it is the error of its mean."""
    companions: Annotated[list[CompanionTable], at_most(MOST_COMPANIONS), Field(default_factory=list)]
    """Known sources to subtract, each with a `separation` as a length, a `position_angle` in degrees and a `contrast`
    in mag. The contrast may be a list, with one value for each channel."""

    @field_validator("fwhm")
    @classmethod
    def _fwhm(cls, value: object) -> object:
        if isinstance(value, str):
            value = value.removesuffix("px")
        return word_or(value, ("gaussian", "moffat"), Annotated[Number, Field(ge=1)])

    @field_validator("psf_background")
    @classmethod
    def _background(cls, value: object) -> object:
        return None if value is None else word_or(value, ("subtract",), Number)

    @field_validator("companions", mode="before")
    @classmethod
    def _companions_as_list(cls, value: object) -> object:
        return [value] if isinstance(value, dict) else value

    @model_validator(mode="after")
    def _scale_is_given_once(self, info: ValidationInfo) -> "DataTable":
        exposures = (self.dit_science, self.dit_psf)
        if self.psf_scale is None and None in exposures and not is_override(info):
            raise ValueError(
                "the PSF's scale is missing, and a guess would shift every limit. "
                "Give psf_scale, "
                "or dit_science and dit_psf (and nd_transmission if the PSF was taken through a filter)"
            )
        if self.psf_scale is not None and any((*exposures, self.nd_transmission)):
            raise ValueError(
                "the PSF's scale is given twice. Keep either psf_scale, or dit_science, dit_psf and nd_transmission"
            )
        return self

    @model_validator(mode="after")
    def _channels_are_chosen_once(self, info: ValidationInfo) -> "DataTable":
        if self.channels is not None and self.channel is not None:
            raise ValueError("channel and channels are both given. Keep one")
        if self.channels is not None and self.wavelengths is None and not is_override(info):
            raise ValueError("channels needs wavelengths. Give those, or pick one with channel")
        return self

    @model_validator(mode="after")
    def _errors_are_small(self, info: ValidationInfo) -> "DataTable":
        if is_override(info):
            return self
        if self.pixel_scale_error is not None and self.pixel_scale is None:
            raise ValueError("pixel_scale_error needs pixel_scale. Give that, or remove the error")
        check_error("pixel_scale", self.pixel_scale, self.pixel_scale_error)
        check_error("psf_scale", float(np.mean(self.scale)), self.psf_scale_error)
        return self

    @property
    def first_channel(self) -> int | None:
        """Return the channel with which files are opened, or None if the run file names no channel axis."""
        if self.channel is None and self.wavelengths is not None:
            return 0
        return self.channel

    @property
    def scale(self) -> float | list[float]:
        """Return the PSF's scale, however it was given."""
        if self.psf_scale is not None:
            return self.psf_scale
        exposure_ratio = (self.dit_science or 1) / (self.dit_psf or 1)
        return exposure_ratio / (self.nd_transmission or 1)
