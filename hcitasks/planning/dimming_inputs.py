"""This module reads what dims a planet: the star's flux in each frame, and the coronagraph's transmission."""

import math

import numpy as np

from ..errors import InputError
from ..imaging.dimming import Dimming
from ..imaging.geometry import Field
from ..inputs.arrays import label
from ..inputs.frames import Frames
from ..inputs.series import read_frame_flux
from ..inputs.transmission import read_transmission
from ..runfile.data_keys import DataTable
from ..schema.scales import Scales
from ..types import Array, ArraySource, Point

# Fluxes outside these limits are taken to be in other units, such as counts, and not to be relative to the PSF.
_MAX_TYPICAL_FLUX = 1.25
_MIN_PEAK_FLUX = 0.1
_EDGE_TOLERANCE = 2  # px by which a transmission map may end inside the field without a warning


def _given_frame_flux(source: ArraySource | float, frames: Frames, chosen: Array) -> tuple[Array, list[str]]:
    """Return the star's flux in every frame of the files, where 1 is the scaled PSF, and warnings.

    ``source`` is the key ``frame_flux``. Only the frames with the indices ``chosen`` need a valid flux.
    """
    if isinstance(source, float):
        name = "frame_flux"
        fluxes = np.full(frames.count, source)
    else:
        name = label(source, "frame_flux")
        fluxes = read_frame_flux(source)
    if len(fluxes) != frames.count:
        raise InputError(
            f"{name}: there are {len(fluxes)} values, but {frames.label} has {frames.count} frames. "
            "Give one for each frame."
        )

    used = fluxes[chosen]
    is_valid = (used >= 0) & np.isfinite(used)
    bad_frames = chosen[~is_valid] if used.any() else chosen  # zero is allowed, but not in all frames
    if len(bad_frames):
        raise InputError(
            f"{name}: the flux of frame {bad_frames[0]} is not a positive number. "
            "Correct it, or list that frame under drop_frames. Give fluxes, and not magnitudes."
        )

    typical = float(np.median(used[used > 0]))
    if typical <= _MAX_TYPICAL_FLUX and used.max() >= _MIN_PEAK_FLUX:
        return fluxes, []
    return fluxes / typical, [
        f"frame_flux is typically {typical:.4g}, where 1 stands for the scaled PSF, so it was divided by that. "
        "If the star really is that much brighter or fainter than the PSF, put the factor into psf_scale."
    ]


def star_flux(data: DataTable, frames: Frames, chosen: Array, from_psf: Array | None) -> tuple[Array | None, list[str]]:
    """Return the star's flux in every frame of the files, or None if it is 1 in all frames ``chosen``, and warnings.

    The key ``frame_flux`` takes precedence over ``from_psf``, the fluxes that a PSF for each frame gave.
    """
    fluxes = from_psf
    warnings: list[str] = []
    if data.frame_flux is not None:
        fluxes, warnings = _given_frame_flux(data.frame_flux, frames, chosen)
    if fluxes is not None and np.allclose(fluxes[chosen], 1, rtol=0, atol=1e-6):
        fluxes = None
    return fluxes, warnings


def _dimming_by_map(
    transmission: Array, data: DataTable, frames: Frames, star: Point, field: Field
) -> tuple[Dimming, list[str]]:
    """Return the dimming by a map (y, x), mirrored as the frames are and cut around the star, and warnings."""
    height, width = transmission.shape
    if data.transmission_center is None and transmission.shape != frames.shape:
        frame_height, frame_width = frames.shape
        raise InputError(
            f"The transmission map is {width} x {height} px "
            f"and the frames are {frame_width} x {frame_height}, so the star's position in it is unknown. "
            "Give transmission_center (zero-based x, y)."
        )
    x, y = data.transmission_center or star
    to_edge = min(x, y, width - 1 - x, height - 1 - y)
    if to_edge < 0:
        raise InputError(
            f"transmission_center ({x:g}, {y:g}) is outside the map. Give the star's zero-based x, y in it."
        )
    if frames.mirror:
        transmission = transmission[:, ::-1]
        x = width - 1 - x

    # The cut reaches a whole side of the field from the star, which covers the field's corners at any rotation.
    left = max(math.floor(x) - field.side, 0)
    bottom = max(math.floor(y) - field.side, 0)
    size = 2 * field.side + 2
    cut = transmission[bottom : bottom + size, left : left + size]
    warnings = []
    if to_edge < field.side / 2 - _EDGE_TOLERANCE:
        warnings.append(
            f"The transmission map ends {to_edge:.3g} px from the star, inside the field. Its edge is held beyond that."
        )
    return Dimming(map=cut, map_star=(x - left, y - bottom)), warnings


def coronagraph_dimming(
    data: DataTable, frames: Frames, star: Point, field: Field, scales: Scales
) -> tuple[Dimming, list[str]]:
    """Return the dimming by the coronagraph's radial profile or map, if there is one, and warnings.

    ``star`` is (x, y) in the frames as they were saved.
    """
    transmission = None if data.transmission is None else read_transmission(data.transmission)
    if isinstance(transmission, np.ndarray):
        return _dimming_by_map(transmission, data, frames, star, field)
    if data.transmission_center:
        raise InputError("transmission_center is the star's position in a map, but transmission is none. Remove it.")
    if transmission is None:
        return Dimming(), []
    separations_px = transmission.separations * scales.pixels_per(transmission.unit, "The transmission's separation")
    return Dimming(profile=(separations_px, transmission.values)), []
