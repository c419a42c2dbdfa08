"""This module finds the file of the coronagraph's transmission, which is a map (y, x) or a table against separation."""

import numpy as np

from ...errors import InputError
from ...types import Array
from ..transmission import TransmissionTable, read_transmission
from .inventory import names_of
from .proposal import Proposal

_SAME_MASK = 0.05  # in the transmission, which is about 0.1 mag at the inner working angle


def _candidates(proposal: Proposal) -> list[str]:
    """Return the transmission files that are named after the cube, or else all that are not another data set's."""
    sources = proposal.with_role("transmission")
    named_after_cube = proposal.preferred("transmission", sources, cubes=proposal.cube_files)
    if named_after_cube:
        return named_after_cube
    other_images = [source for source in proposal.roles if proposal.is_of_another_set(source) and source not in sources]
    if not other_images:
        return sources
    named_after_others = proposal.preferred("transmission", sources, cubes=other_images)
    return [source for source in sources if source not in named_after_others]


def _are_alike(transmissions: list[TransmissionTable | Array]) -> bool:
    """Say whether all are maps of one size, and agree to `_SAME_MASK` in every pixel."""
    maps = [transmission for transmission in transmissions if isinstance(transmission, np.ndarray)]
    shapes = {image.shape for image in maps}
    if len(maps) < len(transmissions) or len(shapes) > 1:
        return False
    return bool(np.ptp(maps, axis=0).max() <= _SAME_MASK)


def find_transmission(proposal: Proposal) -> None:
    """Set the coronagraph's transmission. One that cannot be read is set too, so that no run goes on without it."""
    layout = proposal.layout
    sources = _candidates(proposal)
    proposal.accounted.update(proposal.with_role("transmission"))
    if not sources:
        if proposal.cube_files and proposal.instrument.has_coronagraph(proposal.first_cube_array):
            missing = f"no {proposal.instrument.transmission_file} was found"
            layout.notes["transmission"] = f"{missing}. Without one, limits near the mask are too deep"
        return

    layout.data["transmission"] = sources[0]
    try:
        transmissions = [read_transmission(source) for source in sources]
    except InputError as error:
        layout.todo["transmission"] = f"{error} Without it, limits near the coronagraph would be too deep."
        return
    chosen = transmissions[0]
    if isinstance(chosen, TransmissionTable):
        if chosen.unit in ("mas", "arcsec") and "pixel_scale" not in layout.data:
            layout.todo["pixel_scale"] = f"the transmission's separations are in {chosen.unit}"
    elif chosen.shape != layout.shape[-2:]:
        height, width = chosen.shape
        layout.todo["transmission_center"] = f"the map is ({width}, {height}) px, and not of the frames' size"
    if len(sources) > 1 and not _are_alike(transmissions):
        layout.todo["transmission"] = f"{names_of(sources)} differ, and one serves all frames. Choose it"
