"""These are the keys of a run file's table [data]. The docstring below each is the one source of its meaning."""

from typing import Annotated, Literal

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
    Number,
    PixelScale,
    Positive,
    Scale,
    Selection,
    Whole,
    Word,
    at_most,
    word_or,
)

MOST_COMPANIONS = 1000  # far above any use; docs/sizes.md lists it


class CompanionTable(Table):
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
    """An unsaturated image of the star, or a stack of such: a file or an array."""
    reference: CheckedSource | None = None
    """Another star's frames, cropped and centred like the cube's, for `"rdi"`."""
    psf_scale: Scale | None = None
    """The factor that takes the PSF to the star's flux in one science frame, or a list with one for each channel.
    Either it or `dit_science` and `dit_psf` are required."""
    dit_science: Positive | None = None
    """The exposure of a science frame, in seconds. `psf_scale` is then `dit_science / dit_psf / nd_transmission`."""
    dit_psf: Positive | None = None
    """The exposure of the PSF, in seconds."""
    nd_transmission: Annotated[Positive, Field(le=1)] | None = None
    """The transmission, from 0 to 1, of a filter that only the PSF was taken through."""
    psf_background: Annotated[Literal["subtract"] | float | None, AsGiven] = None
    """`"subtract"` removes the level of the PSF's outskirts, and a number removes that. 0 silences the warning."""
    fwhm: Annotated[str | float, AsGiven] = "gaussian"
    """The width of the PSF in px, or `"gaussian"` or `"moffat"` to fit it."""
    pixel_scale: PixelScale | None = None
    """The size of a pixel in arcsec."""
    star_center: tuple[Number, Number] | None = None
    """The star's zero-based `[x, y]` in px. By default it is the middle of the frames."""
    angle_offset: Number = 0.0
    """Degrees to add: a frame's angle is `angle_sign * angle + angle_offset`."""
    angle_sign: Literal[1, -1] = 1
    """1, or -1 to negate the angles."""
    angle_unit: Annotated[Literal["deg", "rad"], Word] | None = None
    """`"deg"` or `"rad"`, for the given angles. By default it is the file's unit, or else degrees."""
    mirror: bool = False
    """Flips the frames, the PSF and any map in x, for instruments that have east on the right. `star_center` stays that
    of the files."""
    time_first: bool = False
    """`true` if arrays of four axes, in the cube, the reference and the PSF, are (time, channel, y, x)."""
    channel: Whole | None = None
    """One wavelength channel to take by itself, from 0."""
    wavelengths: CheckedNumbers | None = None
    """A file or a list, in µm or nm. It makes the cube [spectral](spectral.md), with the channel as the first axis of
    the cube and the PSF."""
    channels: Selection | None = None
    """With `wavelengths`, a list of the channels to use, from 0, or a boolean mask. By default all are used."""
    frames: Selection | None = None
    """A list of the frames to use, from 0, or a boolean mask with a value for each. By default all are used."""
    drop_frames: Dropped | None = None
    """A list of the frames to leave out, from 0, or a boolean mask. They are counted in the files, as `frames` are."""
    bin: Count = 1
    """Averages so many consecutive frames, after `frames`. The last bin may hold fewer. It warns if that smears the
    outermost planets by half a FWHM."""
    sector: tuple[Number, Number] | None = None
    """`[first, last]` position angles in degrees, through east. Planets and noise stay inside."""
    saturation: Positive | None = None
    """The level, in the frames' unit, from which a pixel is clipped. By default clipped pixels are looked for."""
    quality_bits: Annotated[Whole, Field(lt=2**63)] = 1
    """The sum of the bits of a `DQ` extension that make a value invalid. 0 ignores `DQ`."""
    frame_flux: CheckedFlux | None = None
    """The star's flux in each frame relative to the scaled PSF, as a file or a list. By default it is 1. See
    [dimming](your-data.md#clouds-and-coronagraphs)."""
    transmission: CheckedTable | None = None
    """The coronagraph's: a map, or a table with `separation_fwhm` (or `_px`, `_arcsec`, `_mas`) and `transmission`, as
    a file or inline."""
    transmission_center: tuple[Number, Number] | None = None
    """The star's `[x, y]` in that map, in px. By default it is `star_center`, if the map is of the frames' size."""
    companions: Annotated[list[CompanionTable], at_most(MOST_COMPANIONS), Field(default_factory=list)]
    """Sources to remove, each with a `separation` as a length, a `position_angle` in degrees and a `contrast` in mag.
    That may be a list, with one for each channel."""

    @field_validator("fwhm")
    @classmethod
    def _fwhm(cls, value: object) -> object:
        return word_or(
            value.removesuffix("px") if isinstance(value, str) else value,
            ("gaussian", "moffat"),
            Annotated[Number, Field(ge=1)],
        )

    @field_validator("psf_background")
    @classmethod
    def _background(cls, value: object) -> object:
        return None if value is None else word_or(value, ("subtract",), Number)

    @field_validator("companions", mode="before")
    @classmethod
    def _one_companion(cls, value: object) -> object:
        return [value] if isinstance(value, dict) else value

    @model_validator(mode="after")
    def _one_scale(self, info: ValidationInfo) -> "DataTable":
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
    def _one_choice_of_channels(self, info: ValidationInfo) -> "DataTable":
        if self.channels is not None and self.channel is not None:
            raise ValueError("channel and channels are both given. Keep one")
        if self.channels is not None and self.wavelengths is None and not is_override(info):
            raise ValueError("channels needs wavelengths. Give those, or pick one with channel")
        return self

    @property
    def first_channel(self) -> int | None:
        """Return the channel with which files are opened, or None unless they may have that axis."""
        return 0 if self.channel is None and self.wavelengths is not None else self.channel

    @property
    def scale(self) -> float | list[float]:
        """Return the PSF's scale, however it was given."""
        return self.psf_scale or (self.dit_science or 1) / (self.dit_psf or 1) / (self.nd_transmission or 1)
