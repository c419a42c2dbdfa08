"""This module gathers what the headers and the small inputs tell, so that a job can be sized before the scan."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..errors import InputError
from ..imaging.band import Band
from ..imaging.dimming import Dimming
from ..imaging.geometry import Field
from ..imaging.injection import flux_ratio
from ..inputs.frames import Frames
from ..runfile.data_keys import DataTable
from ..schema.scales import Scales
from ..schema.values import CheckedNumbers
from ..types import Array, Length, Point
from .angles import frames_and_angles
from .band_inputs import Psfs, channel_psfs
from .channels import Channels, channels_of, dropped_warning
from .cube import chosen_frames, reference_frames
from .dimming_inputs import coronagraph, star_flux
from .field import field_of, star_center


@dataclass(frozen=True, kw_only=True)
class Outline:
    """An Outline describes an observation by its files, angles, PSF and geometry, without its frames' values."""

    data: DataTable
    frames: Frames
    reference: Frames | None
    chosen: Array  # indices of the frames that the run file asks for
    angles: Array  # degrees, of all frames, with sign and offset applied
    star_center: Point  # in the frames as they were saved
    field: Field
    scales: Scales
    channels: Channels
    band: Band
    fitted_fwhm: float  # px; `scales` has the FWHM that is used
    channel_fwhms: list[float]  # px, as fitted
    dimming: Dimming  # of all frames
    warnings: list[str]
    without: Callable[[list[int]], "Outline"]  # makes the outline again, with these channels dropped too

    @property
    def psf(self) -> Array:
        """Return a planet's PSF over the whole band, centred and scaled to the star's flux."""
        return self.band.psf

    @property
    def length(self) -> int:
        """Return the number of frames after binning, if none is dropped."""
        return -(-len(self.chosen) // self.data.bin)

    def companions(self) -> Iterator[tuple[float, float, Array]]:
        """Yield each known companion's separation in px, position angle, and flux ratio in each channel."""
        for companion in self.data.companions:
            separation = self.scales.pixels(companion.separation, "A companion's separation")
            contrasts = self.channels.each(companion.contrast, "A companion's contrast")
            if np.isnan(contrasts).any():
                raise InputError("A companion's contrast is nan in a channel that is used. Fit it again, or write inf.")
            yield separation, companion.position_angle % 360, flux_ratio(contrasts)


def make_outline(
    data: DataTable,
    field_radius: Length | None = None,
    spectrum: CheckedNumbers | None = None,
    dropped: Sequence[int] = (),
) -> Outline:
    """Read and check the headers, angles, PSF and transmission, leaving out the channels ``dropped``."""
    frames, angles, angle_warnings = frames_and_angles(data)
    chosen = chosen_frames(data, frames)
    asked = channels_of(data, frames)
    found, psf_warnings = channel_psfs(data, frames, chosen, asked.without(dropped))
    dropped = [number for number in asked.numbers if number not in found]
    channels = asked.without(dropped)
    psfs = Psfs(data, channels, list(found.values()), channels.spectrum(spectrum))
    fitted = psfs.fitted_fwhm()
    scales = Scales(fitted if isinstance(data.fwhm, str) else data.fwhm, data.pixel_scale, data.sector)
    star, centre_warnings = star_center(data, frames)
    field = field_of(frames.flipped(star), frames.shape, field_radius, scales)
    dimming, mask_warnings = coronagraph(data, frames, star, field, scales)
    frame_flux, flux_warnings = star_flux(data, frames, chosen, psfs.frame_flux)
    return Outline(
        data=data,
        frames=frames,
        reference=reference_frames(data, frames),
        chosen=chosen,
        angles=angles,
        star_center=star,
        field=field,
        scales=scales,
        channels=channels,
        band=psfs.band(max(field.side, int(5 * scales.fwhm))),
        fitted_fwhm=fitted,
        channel_fwhms=[psf.fitted_fwhm for psf in psfs.each],
        dimming=replace(dimming, frame_flux=frame_flux),
        warnings=[
            *angle_warnings,
            *dropped_warning(dropped),
            *psf_warnings,
            *centre_warnings,
            *mask_warnings,
            *flux_warnings,
        ],
        without=partial(_without, data, field_radius, spectrum, dropped),
    )


def _without(
    data: DataTable, field_radius: Length | None, spectrum: CheckedNumbers | None, before: list[int], more: list[int]
) -> Outline:
    return make_outline(data, field_radius, spectrum, [*before, *more])
