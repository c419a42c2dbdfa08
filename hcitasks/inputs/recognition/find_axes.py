"""This module finds the coordinates of the cube's axes: the star's position, the scales and the wavelengths."""

import numpy as np

from ...types import Point
from ..headers import differing_centres
from ..instruments import centre_conventions
from .inventory import matching
from .proposal import Proposal


def _stated_centres(proposal: Proposal, files: list[str]) -> list[Point]:
    """Return the star's (x, y) in each of the files whose headers state it."""
    centres = [proposal.instrument.stated_centre(proposal.arrays[file]) for file in files]
    return [centre for centre in centres if centre]


def find_centre(proposal: Proposal) -> None:
    """Set the star's centre from the headers, or else by the pipeline's convention."""
    layout = proposal.layout
    cube_centres = _stated_centres(proposal, proposal.cube_files)
    if cube_centres:
        median_centre = np.median(cube_centres, axis=0)
        layout.data["star_center"] = median_centre.round(9).tolist()
        reference_centres = _stated_centres(proposal, proposal.reference_files)
        for warning in differing_centres([*cube_centres, *reference_centres]):
            layout.warnings.append(warning)
            layout.notes["star_center"] = warning
        return

    # In frames of odd size, all conventions put the star on the middle pixel, which is the default.
    ny, nx = layout.shape[-2:]
    has_even_side = ny % 2 == 0 or nx % 2 == 0
    usual_centre = proposal.instrument.usual_centre(layout.shape)
    caveat = proposal.instrument.centre_warning
    if usual_centre:
        if has_even_side:
            layout.data["star_center"] = list(usual_centre)
            if caveat:
                layout.notes["star_center"] = caveat
    elif caveat:
        layout.todo["star_center"] = caveat
    elif has_even_side:
        layout.todo["star_center"] = f"the frames are even, and the star is at {centre_conventions(layout.shape)}"


def find_scales(proposal: Proposal) -> None:
    """Set the pixel scale and the FWHM from arrays that hold one number. The headers may give the pixel scale too."""
    data = proposal.layout.data
    in_headers = proposal.instrument.pixel_scale(proposal.first_cube_array)
    if in_headers:
        data["pixel_scale"] = in_headers
    scalars = [source for source, array in proposal.arrays.items() if array.shape == ()]
    sources_by_key = {
        "pixel_scale": proposal.preferred("pixel_scale", scalars) or matching("px_?scale", scalars),
        "fwhm": proposal.preferred("fwhm", scalars),
    }
    for key, sources in sources_by_key.items():
        if sources:
            scalar = proposal.arrays[sources[0]]
            data[key] = float(scalar.read())


def find_wavelengths(proposal: Proposal) -> None:
    """Set the wavelengths from a file or the first cube's header, or else ask the user to choose a channel."""
    layout = proposal.layout
    n_channels = layout.shape[0]  # of (channel, time, y, x)
    sources = proposal.wavelength_sources(n_channels)
    if sources:
        proposal.choose("wavelengths", sources)
        return
    in_headers = proposal.instrument.wavelengths(proposal.first_cube_array)
    if in_headers:
        layout.data["wavelengths"] = in_headers
    else:
        layout.todo["channel"] = f"choose one of 0 to {n_channels - 1}, or give wavelengths to use them all"
