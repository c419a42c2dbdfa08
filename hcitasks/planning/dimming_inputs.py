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


def _frame_flux(source: ArraySource | float, frames: Frames, chosen: Array) -> tuple[Array, list[str]]:
    """Return the star's flux in every frame of the files, where 1 is the scaled PSF, and warnings."""
    name = label(source, "frame_flux") if not isinstance(source, float) else "frame_flux"
    values = np.full(frames.count, source) if isinstance(source, float) else read_frame_flux(source)
    if len(values) != frames.count:
        raise InputError(
            f"{name}: there are {len(values)} values, but {frames.label} has {frames.count} frames. "
            "Give one for each frame."
        )
    used = values[chosen]
    if len(bad := chosen[~((used >= 0) & np.isfinite(used))]) or not used.any():
        raise InputError(
            f"{name}: the flux of frame {bad[0] if len(bad) else chosen[0]} is not a positive number. "
            "Mend it, or list that frame under drop_frames. Give fluxes, and not magnitudes."
        )
    typical = float(np.median(used[used > 0]))
    # Values far from 1 are taken to be in other units, such as counts, and not to be relative to the PSF.
    if typical <= 1.25 and used.max() >= 0.1:
        return values, []
    return values / typical, [
        f"frame_flux is typically {typical:.4g}, where 1 stands for the scaled PSF, so it was divided by that. "
        "If the star really is that much brighter or fainter than the PSF, put the factor into psf_scale."
    ]


def _map(image: Array, data: DataTable, frames: Frames, star: Point, field: Field) -> tuple[Dimming, list[str]]:
    """Return the dimming by a transmission map, mirrored as the frames are and cut around the star, and warnings."""
    if data.transmission_center is None and image.shape != frames.shape:
        raise InputError(
            f"The transmission map is {image.shape[1]} x {image.shape[0]} px "
            f"and the frames are {frames.shape[1]} x {frames.shape[0]}, so the star's place in it is unknown. "
            "Give transmission_center (zero-based x, y)."
        )
    x, y = data.transmission_center or star
    room = min(x, y, image.shape[1] - 1 - x, image.shape[0] - 1 - y)
    if room < 0:
        raise InputError(
            f"transmission_center ({x:g}, {y:g}) is outside the map. Give the star's zero-based x, y in it."
        )
    if frames.mirror:
        image, x = image[:, ::-1], image.shape[1] - 1 - x
    left, bottom = (max(math.floor(place) - field.side, 0) for place in (x, y))
    cut = image[bottom : bottom + 2 * field.side + 2, left : left + 2 * field.side + 2]
    warning = f"The transmission map ends {room:.3g} px from the star, inside the field. Its edge is held beyond that."
    return Dimming(map=cut, map_star=(x - left, y - bottom)), [warning] if room < field.side / 2 - 2 else []


def coronagraph(
    data: DataTable, frames: Frames, star: Point, field: Field, scales: Scales
) -> tuple[Dimming, list[str]]:
    """Return the dimming by the coronagraph's radial profile or map, if there is one, and warnings.

    ``star`` is (x, y) in the frames as they were saved.
    """
    found = None if data.transmission is None else read_transmission(data.transmission)
    if isinstance(found, np.ndarray):
        return _map(found, data, frames, star, field)
    if data.transmission_center:
        raise InputError("transmission_center is the star's place in a map, but transmission is none. Remove it.")
    if found is None:
        return Dimming(), []
    pixels = found.separations * scales.pixels_per(found.unit, "The transmission's separation")
    return Dimming(profile=(pixels, found.values)), []


def star_flux(data: DataTable, frames: Frames, chosen: Array, from_psf: Array | None) -> tuple[Array | None, list[str]]:
    """Return the star's flux in every frame of the files, or None if it is always 1, and warnings.

    The key ``frame_flux`` goes before ``from_psf``, the fluxes that a PSF for each frame gave.
    """
    values, warnings = (from_psf, []) if data.frame_flux is None else _frame_flux(data.frame_flux, frames, chosen)
    return None if values is None or np.allclose(values[chosen], 1, rtol=0, atol=1e-6) else values, warnings
