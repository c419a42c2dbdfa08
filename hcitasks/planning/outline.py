"""What the headers and the small inputs tell, before any frame is read."""

from dataclasses import dataclass, replace

from ..errors import InputError
from ..imaging.dimming import Dimming
from ..imaging.geometry import Field
from ..imaging.psf import centred
from ..inputs.arrays import label
from ..inputs.frames import Frames
from ..runfile.keys import DataTable
from ..types import Array, Length, Point
from .angles import frames_and_angles
from .dimming import coronagraph, star_flux
from .field import field_of, star_center
from .frames import chosen_frames, reference_frames
from .psf import prepare_psf
from .scales import Scales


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
    dimming: Dimming  # of all frames
    warnings: list[str]

    @property
    def length(self) -> int:
        """The number of frames after binning, if none is dropped."""
        return -(-len(self.chosen) // self.data.bin)


def make_outline(data: DataTable, field_radius: Length | None = None) -> Outline:
    frames, angles, angle_warnings = frames_and_angles(data)
    chosen = chosen_frames(data, frames)
    psf, psf_warnings = prepare_psf(data, frames)
    scales = Scales(psf.fwhm, data.pixel_scale, data.sector)
    star, centre_warnings = star_center(data, frames.shape)
    field = field_of(star, frames.shape, field_radius, scales)
    dimming, mask_warnings = coronagraph(data, frames, star, field, scales)
    frame_flux, flux_warnings = star_flux(data, frames, chosen, psf)
    scaled = centred(psf.image, psf.fit, max(field.side, int(5 * psf.fwhm))) * data.scale
    if not scaled[len(scaled) // 2, len(scaled) // 2] > 0:
        raise InputError(
            f"{label(data.psf, 'psf')}: the stellar flux is not above zero, as in a saturated PSF. "
            "Give an unsaturated image of the star."
        )
    return Outline(
        data=data,
        frames=frames,
        reference=reference_frames(data, frames),
        chosen=chosen,
        angles=angles,
        star_center=star,
        field=field,
        scales=scales,
        psf=scaled,
        fitted_fwhm=psf.fitted_fwhm,
        dimming=replace(dimming, frame_flux=frame_flux),
        warnings=[*angle_warnings, *psf_warnings, *centre_warnings, *mask_warnings, *flux_warnings],
    )
