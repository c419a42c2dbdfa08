"""This module gathers what the headers and the small inputs tell, so that a job can be sized before the scan."""

import math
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
from ..statistics.forward_fit import Companion
from ..types import Array, Length, Point
from .angles import frames_and_angles
from .band_psf import ChannelPsfs, prepare_channel_psfs
from .channels import Channels, channels_of, dropped_channel_warnings
from .dimming_inputs import coronagraph_dimming, star_flux
from .field import field_of, star_center
from .frame_selection import chosen_frames, reference_frames

_MIN_PSF_REACH = 5  # FWHM from the star, to which the PSF is kept even in a field that is smaller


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
    without_channels: Callable[[list[int]], "Outline"]  # makes the outline again, with these channels dropped too

    @property
    def psf(self) -> Array:
        """Return a planet's PSF over the whole band, centred and scaled to the star's flux."""
        return self.band.psf

    @property
    def n_frames(self) -> int:
        """Return the number of frames after binning, if none is dropped."""
        return math.ceil(len(self.chosen) / self.data.bin)

    def companions(self) -> Iterator[Companion]:
        """Yield the companions that the run file lists, in px and flux ratios."""
        for companion in self.data.companions:
            separation = self.scales.pixels(companion.separation, "A companion's separation")
            contrasts = self.channels.per_channel(companion.contrast, "A companion's contrast")
            if np.isnan(contrasts).any():
                raise InputError("A companion's contrast is nan in a channel that is used. Fit it again, or write inf.")
            yield Companion(separation, companion.position_angle % 360, tuple(flux_ratio(contrasts).tolist()))


def make_outline(
    data: DataTable,
    field_radius: Length | None = None,
    spectrum: CheckedNumbers | None = None,
    dropped: Sequence[int] = (),
) -> Outline:
    """Read and check the headers, angles, PSF and transmission, leaving out the channel numbers ``dropped``.

    ``field_radius`` and ``spectrum`` are the keys of those names, which lie outside the table [data].
    """
    frames, angles, angle_warnings = frames_and_angles(data)
    chosen = chosen_frames(data, frames)

    requested = channels_of(data, frames)
    psf_by_channel, psf_warnings = prepare_channel_psfs(data, frames, chosen, requested.without(dropped))
    dropped = [number for number in requested.numbers if number not in psf_by_channel]
    channels = requested.without(dropped)
    channel_psfs = ChannelPsfs(data, channels, list(psf_by_channel.values()), channels.spectrum(spectrum))

    fitted_fwhm = channel_psfs.fitted_fwhm()
    fwhm = fitted_fwhm if isinstance(data.fwhm, str) else data.fwhm
    scales = Scales(fwhm, data.pixel_scale, data.sector)
    star, centre_warnings = star_center(data, frames)
    field = field_of(frames.flipped(star), frames.shape, field_radius, scales)
    psf_half_width = max(field.side, int(_MIN_PSF_REACH * fwhm))

    dimming, mask_warnings = coronagraph_dimming(data, frames, star, field, scales)
    frame_flux, flux_warnings = star_flux(data, frames, chosen, channel_psfs.frame_flux)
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
        band=channel_psfs.band(psf_half_width),
        fitted_fwhm=fitted_fwhm,
        channel_fwhms=[psf.fitted_fwhm for psf in channel_psfs.psfs],
        dimming=replace(dimming, frame_flux=frame_flux),
        warnings=[
            *angle_warnings,
            *dropped_channel_warnings(dropped),
            *psf_warnings,
            *centre_warnings,
            *mask_warnings,
            *flux_warnings,
        ],
        without_channels=partial(_outline_without_channels, data, field_radius, spectrum, dropped),
    )


def _outline_without_channels(
    data: DataTable,
    field_radius: Length | None,
    spectrum: CheckedNumbers | None,
    already_dropped: list[int],
    newly_dropped: list[int],
) -> Outline:
    return make_outline(data, field_radius, spectrum, [*already_dropped, *newly_dropped])
