"""This package proposes a run file's [data] keys from some files, for `hcitasks init`.

Each `find_*` module sets a few keys of a `Proposal`. What is special to a pipeline is in `instruments`.
"""

from collections.abc import Sequence
from pathlib import Path

from ...errors import InputError
from ..layout import Layout
from .find_angles import find_angles
from .find_axes import find_centre, find_scales, find_wavelengths
from .find_epoch import find_epoch
from .find_frames import find_cube, find_reference
from .find_psf import compare_filters, find_psf
from .find_transmission import find_transmission
from .proposal import Proposal


def recognise(paths: Sequence[Path], select: Sequence[str] = ()) -> Layout:
    """Tell the cube, angles and PSF apart by their names, shapes and headers.

    ``paths`` are files or folders. If they hold several data sets, ``select`` has words of the name of one.
    """
    proposal = Proposal(paths, select)
    layout = proposal.layout
    find_cube(proposal)
    if not proposal.cube_files and "cube" not in layout.todo:
        raise InputError(
            f"Found no cube in {', '.join(map(str, paths))}. Give FITS, HDF5 or NumPy files that hold the frames. "
            + " ".join(proposal.describe_unused())
        )
    find_reference(proposal)
    find_angles(proposal)
    find_psf(proposal)
    if proposal.cube_files:
        compare_filters(proposal)
        find_centre(proposal)
        find_scales(proposal)
        find_epoch(proposal)
    has_channels = len(layout.shape) == 4
    if has_channels:
        find_wavelengths(proposal)
    find_transmission(proposal)
    layout.unused = proposal.describe_unused()
    if proposal.cube_files:
        proposal.instrument.finish(layout, proposal.cube_arrays)
    return layout
