"""This module finds the files of the science cube and of the reference library.

Files and arrays are named as "file[:name]". Their shapes have no axes of length one, and end in (y, x).
"""

import itertools
import re
from collections import Counter
from pathlib import Path

from ..headers import angle_like_keywords, is_named_like_angle
from ..instruments import PLAIN
from .inventory import Inventory
from .proposal import Proposal

#: Up to so many files without angles may be unrelated images, such as a cube, its PSF and a mask.
_SHORT_SEQUENCE = 3


def _run_file_value(files: list[str]) -> str | list[str]:
    """Name these files for a run file: one path, a pattern that matches just them, or else their list."""
    if len(files) == 1:
        return files[0]
    patterns = set()
    for path in map(Path, files):
        wildcard_name = re.sub(r"\d+", "*", path.name)
        patterns.add(path.with_name(wildcard_name))
    if len(patterns) > 1:
        return files
    pattern = patterns.pop()
    matches = {str(path) for path in pattern.parent.glob(pattern.name)}
    return str(pattern) if matches == set(files) else files


def _differ_only_in_numbers(files: list[str]) -> bool:
    """Say whether the files have the same name apart from its digits, as frame_1.fits and frame_2.fits do."""
    names = {re.sub(r"\d+", "", Path(file).name) for file in files}
    return len(names) == 1


def _science_stacks(proposal: Proposal) -> list[str]:
    """Return the science arrays that hold more than one image."""
    return [source for source in proposal.science if len(proposal.arrays[source].shape) >= 3]


def _files_of_commonest_size(arrays: Inventory, sources: list[str]) -> list[str]:
    """Keep the sources that have the commonest frame size and are a whole file, not one of its several arrays."""
    if not sources:
        return []
    sizes = {source: arrays[source].shape[-2:] for source in sources}
    commonest, _ = Counter(sizes.values()).most_common(1)[0]
    return [source for source in sources if sizes[source] == commonest and Path(source).is_file()]


def _short_sequence(arrays: Inventory, files: list[str]) -> list[str]:
    """Return those of two or three files that make a sequence, such as a telescope's rolls, or else []."""
    is_numbered = _differ_only_in_numbers(files)
    are_single_frames = all(len(arrays[file].shape) == 2 for file in files)
    if not are_single_frames:
        # They could be versions of one cube, unless their angles differ.
        keywords = angle_like_keywords([arrays[file] for file in files])
        angles_differ = any(map(is_named_like_angle, keywords))
        return files if is_numbered and angles_differ else []
    if is_numbered:
        return files
    # One of three images may be the PSF, which then lacks the others' keyword. So each pair is tried too.
    pairs = [list(pair) for pair in itertools.combinations(files, 2)]
    fallback: list[str] = []  # the first group in which a keyword varies like an angle, but is not named like one
    for group in [files, *pairs]:
        keywords = angle_like_keywords([arrays[file] for file in group])
        if any(map(is_named_like_angle, keywords)):
            return group
        if keywords and not fallback:
            fallback = group
    return fallback


def _sequence(proposal: Proposal) -> list[str]:
    """Return the two or more files that together make one sequence of frames, or [] if there are none.

    Files whose headers give an angle are a sequence. Without angles, more than three files are one if they are single
    frames or differ in name only by a number. For two or three files, `_short_sequence` decides.
    """
    arrays = proposal.arrays
    with_angle = [source for source in proposal.science if proposal.instrument.angle_formula(arrays[source])]
    stacks = _science_stacks(proposal)
    is_plain = proposal.instrument is PLAIN
    have_angles = len(with_angle) > 1 if is_plain else bool(with_angle)
    if not have_angles:
        candidates = stacks or proposal.science
    elif is_plain:
        candidates = with_angle  # an image without an angle is something else, such as the PSF
    else:
        candidates = proposal.science  # an instrument's frame without an angle is kept, so that the user hears of it

    files = _files_of_commonest_size(arrays, candidates)
    if len(files) < 2:
        return []
    if have_angles:
        return files
    if len(files) <= _SHORT_SEQUENCE:
        return _short_sequence(arrays, files)
    if stacks and not _differ_only_in_numbers(files):
        return []
    return files


def _is_one_exposure_per_file(proposal: Proposal) -> bool:
    """Say whether each of the cube's files is (channel, y, x), rather than (time, y, x)."""
    n_files = len(proposal.cube_files)
    first = proposal.first_cube_array
    if n_files == 1 or len(first.shape) != 3:
        return False
    has_angle_per_file = any(array.shape == (n_files,) for array in proposal.arrays.values())
    has_wavelengths = bool(proposal.wavelength_sources(n_channels=first.shape[0]))
    return has_angle_per_file or has_wavelengths or proposal.instrument.holds_channels(first)


def _set_axes(proposal: Proposal) -> None:
    """Set the order of the cube's axes, and the shape ([channel,] time, y, x) of all its files together."""
    layout = proposal.layout
    first = proposal.first_cube_array
    channel_axis = first.shape[:-3]  # empty for (time, y, x) and (y, x)
    if proposal.instrument.has_time_first(first):
        layout.data["time_first"] = True
        channel_axis = (first.shape[1],)
    if _is_one_exposure_per_file(proposal):
        proposal.per_exposure = True
        channel_axis = (first.shape[0],)
    n_frames = sum(proposal.frames_per_file(proposal.cube_files))
    ny, nx = first.shape[-2:]
    layout.shape = (*channel_axis, n_frames, ny, nx)


def find_cube(proposal: Proposal) -> None:
    """Set the cube to a sequence of files, or else to the only stack of images. Of several, the user chooses."""
    files = _sequence(proposal)
    stacks = _science_stacks(proposal)
    if files:
        proposal.layout.data["cube"] = _run_file_value(files)
    elif stacks:
        proposal.choose("cube", stacks)
        if len(stacks) == 1:
            files = stacks
    if not files:
        return
    proposal.cube_files = files
    proposal.accounted.update(files)
    if proposal.cube_note:
        proposal.layout.notes["cube"] = proposal.cube_note
    _set_axes(proposal)


def find_reference(proposal: Proposal) -> None:
    """Set the reference library. One of another frame size is set too, so that no run goes on without it."""
    layout = proposal.layout
    frame_size = layout.shape[-2:]
    candidates = [source for source in proposal.with_role("reference") if not proposal.is_of_another_set(source)]
    same_size = [source for source in candidates if proposal.arrays[source].shape[-2:] == frame_size]
    stacks = [source for source in candidates if len(proposal.arrays[source].shape) >= 3]
    files = same_size or stacks
    proposal.reference_files = files
    if not (files and proposal.cube_files):
        return
    layout.data["reference"] = _run_file_value(files)
    layout.reference_frames = sum(proposal.frames_per_file(files))
    proposal.accounted.update(files)
    if not same_size:
        layout.todo["reference"] = "its frames are of another size. Crop them as the cube's, or delete this"
