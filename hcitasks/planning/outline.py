"""What the headers and the small inputs tell, before any frame is read."""

from dataclasses import dataclass

from ..imaging.geometry import Field
from ..imaging.psf import centred
from ..inputs.frames import Frames
from ..runfile.keys import DataTable
from ..types import Array, Length, Point
from .angles import frame_angles
from .field import field_of, star_center
from .frames import chosen_frames, reference_frames
from .psf import prepare_psf
from .scales import Scales
from .transmission import Profile, transmission_of


@dataclass(frozen=True, kw_only=True)
class Outline:
    data: DataTable
    frames: Frames
    reference: Frames | None
    chosen: Array  # the frames that the run file asks for
    angles: Array  # of all frames, with sign and offset
    star_center: Point  # in the frames as they were saved
    field: Field
    scales: Scales
    psf: Array  # centred and scaled
    fitted_fwhm: float
    transmission: Profile | None
    warnings: list[str]

    @property
    def length(self) -> int:
        """The number of frames after binning, if none is dropped."""
        return -(-len(self.chosen) // self.data.bin)


def make_outline(data: DataTable, field_radius: Length | None = None) -> Outline:
    frames = Frames.find(data.cube, "cube", data.channel)
    angles, angle_warnings = frame_angles(data, frames)
    chosen = chosen_frames(data, frames)
    psf, psf_warnings = prepare_psf(data, spectral=frames.spectral)
    scales = Scales(psf.fwhm, data.pixel_scale, data.sector)
    star, centre_warnings = star_center(data, frames.shape)
    field = field_of(star, frames.shape, field_radius, scales)
    return Outline(
        data=data,
        frames=frames,
        reference=reference_frames(data, frames),
        chosen=chosen,
        angles=angles,
        star_center=star,
        field=field,
        scales=scales,
        psf=centred(psf.image, psf.fit, max(field.side, int(5 * psf.fwhm))) * data.scale,
        fitted_fwhm=psf.fitted_fwhm,
        transmission=transmission_of(data, scales),
        warnings=[*angle_warnings, *psf_warnings, *centre_warnings],
    )
