"""This module finds the parallactic angles of the cube's frames, in a file of their own or in the cube's headers."""

import numpy as np

from ...types import Array
from ..headers import PREFIX, angle_like_keywords, evaluate
from .inventory import matching, names_of
from .proposal import WAVELENGTH_WORDS, Proposal

#: A pattern for the lower-case names that people give to a file or array of angles.
_ANGLE_WORDS = r"angle|parang|derot|rotation|(^|[_\W])(pa|para)([_\W]|$)"
_SAME_ANGLE = 0.02  # degrees, which is a fifth of a pixel at 512 px
_LISTED_KEYWORDS = 8  # at most, in the TODO that asks which of them holds the angle


def _may_hold_angles(proposal: Proposal, source: str) -> bool:
    """Say whether the array "file[:name]" is a vector with a number for each frame, and is no list of wavelengths."""
    if source in proposal.roles or matching(WAVELENGTH_WORDS, [source]):
        return False
    shape = proposal.arrays[source].shape
    has_airmass_beside = len(shape) == 2 and 2 in shape
    if len(shape) != 1 and not has_airmass_beside:
        return False
    if not proposal.cube_files:
        return True
    n_frames = proposal.layout.shape[-3]  # of ([channel,] time, y, x)
    return max(shape) in (n_frames, -1)  # a text file is not opened, and has the length -1


def _common_formula(proposal: Proposal, angles: Array) -> str | None:
    """Return the formula of header keywords that gives all ``angles``, one for each cube file, or None if none does.

    An instrument's angle may differ from its formula's value, if it corrects for the rotation during an exposure.
    """
    arrays = proposal.cube_arrays
    formulas = {proposal.instrument.angle_formula(array) for array in arrays}
    formula = formulas.pop()
    if formulas or not formula:
        return None
    by_formula = [evaluate(formula, array, "") for array in arrays]
    largest_difference = np.abs(angles - by_formula).max()
    return formula if largest_difference < _SAME_ANGLE else None


def _set_from_headers(proposal: Proposal) -> None:
    """Set the angles as a formula if one serves all files, and else as a list."""
    layout = proposal.layout
    instrument = proposal.instrument
    without_angle = [file for file in proposal.cube_files if not instrument.angle_formula(proposal.arrays[file])]
    if without_angle:
        layout.todo["angles"] = f"the headers of {names_of(without_angle)} give none. Correct them, or leave them out"
        return

    angles = np.array([instrument.angle(array) for array in proposal.cube_arrays])  # degrees, one for each file
    formula = _common_formula(proposal, angles)
    if formula:
        layout.data["angles"] = PREFIX + formula
    else:
        frame_angles = np.repeat(angles, proposal.frames_per_file(proposal.cube_files))
        layout.data["angles"] = frame_angles.round(4).tolist()
        layout.notes["angles"] = "from the headers, each at the mean of its exposure, in the order of the files"

    rotation = np.ptp(angles)
    look_like_radians = rotation != 0 and np.abs(angles).max() <= 2 * np.pi
    if not instrument.angle_warning and (look_like_radians or not formula):
        layout.data["angle_unit"] = "deg"  # the instrument's unit is known, so a run need not question it
    layout.turns = bool(rotation > 0)
    if not (layout.turns or proposal.reference_files):
        layout.todo["reference"] = "the field does not rotate, so another star's frames are needed"
    if instrument.angle_warning:
        layout.todo["angle_sign"] = instrument.angle_warning


def _suggest_keywords(proposal: Proposal, vectors: list[str]) -> None:
    """Ask which keyword holds the angle, if some vary like one. ``vectors`` are the files that might hold it."""
    arrays = proposal.cube_arrays
    keywords = angle_like_keywords(arrays)[:_LISTED_KEYWORDS]
    if not keywords:
        return
    first, last = arrays[0], arrays[-1]
    ranges = ", ".join(f"{keyword} ({first.text(keyword)} to {last.text(keyword)})" for keyword in keywords)
    advice = (
        f"no known keyword gives them. These vary like an angle: {ranges}. "
        f'Write the right one as in "{PREFIX}{keywords[0]}", and check its sign on a known source'
    )
    if vectors:
        advice += f". Or they may be in {names_of(vectors)}"
    proposal.layout.todo["angles"] = advice


def _headers_give_angles(proposal: Proposal) -> bool:
    """Say whether the cube's headers have an angle, and one angle for each file can describe the sequence."""
    arrays = proposal.cube_arrays
    one_per_file_suffices = len(arrays) > 1 or any(map(proposal.instrument.holds_still, arrays))
    return one_per_file_suffices and any(map(proposal.instrument.angle_formula, arrays))


def find_angles(proposal: Proposal) -> None:
    """Set the angles from a file that is named for them, else from the headers, else from any vector that fits."""
    vectors = [source for source in proposal.arrays if _may_hold_angles(proposal, source)]
    named_as_angles = proposal.preferred("angles", vectors) or matching(_ANGLE_WORDS, vectors)
    if len(named_as_angles) != 1 and _headers_give_angles(proposal):
        _set_from_headers(proposal)
    elif named_as_angles:
        proposal.choose("angles", named_as_angles)
    else:
        proposal.choose("angles", vectors)
        _suggest_keywords(proposal, vectors)
