"""A `Proposal` holds the arrays that `init` has found, and the run-file keys that it has recognised so far.

A source is the name of an array, as "file[:name]". Its role is the run-file key that it may serve as, or `Unused`.
"""

from collections.abc import Sequence
from pathlib import Path

from ..instruments import PLAIN, Instrument, instrument_of
from ..instruments.instrument import Unused
from ..layout import Layout
from ..stored import Stored
from .inventory import data_set, inventory, matching, names_of, roles_of

#: A pattern for the lower-case names that people give to a file or array of wavelengths.
WAVELENGTH_WORDS = r"lambda|wavelength|(^|[_\W])(wls?|wvs|lam|wave)([_\W]|$)"
_LISTED_CANDIDATES = 8  # at most, in a TODO that asks the user to choose


class Proposal:
    """A Proposal is the state that the steps of `recognise` share while they fill in its `layout`."""

    def __init__(self, paths: Sequence[Path], select: Sequence[str]) -> None:
        """List the arrays under ``paths``, and choose the data set whose name has the words of ``select``."""
        self.arrays = inventory(paths)  # by source
        self.roles = roles_of(self.arrays)  # by source, for the images and any table of the transmission
        self.cube_note = self._promote_spare_frames()
        #: The sources that may hold the science frames of the chosen data set.
        self.science = data_set(self.arrays, self.with_role("cube"), select)
        self.instrument: Instrument = instrument_of(self.arrays[self.science[0]]) if self.science else PLAIN
        self.layout = Layout(self.instrument.name)
        self.cube_files: list[str] = []
        self.reference_files: list[str] = []
        self.per_exposure = False  # whether each file holds the channels of one frame
        #: The images that are used, offered as a choice, or of a data set that the user has not selected.
        self.accounted: set[str] = set()
        if select:
            self.accounted.update(filter(self.is_of_another_set, self.roles))

    @property
    def cube_arrays(self) -> list[Stored]:
        return [self.arrays[file] for file in self.cube_files]

    @property
    def first_cube_array(self) -> Stored:
        return self.arrays[self.cube_files[0]]

    def with_role(self, role: str) -> list[str]:
        """Return the sources that may serve as this run-file key."""
        return [source for source in self.roles if self.roles[source] == role]

    def _promote_spare_frames(self) -> str:
        """Use frames that are normally left out as science frames, if no known instrument has any others.

        Return the note that tells the user so, or "".
        """
        if any(instrument_of(self.arrays[source]) is not PLAIN for source in self.with_role("cube")):
            return ""
        note = ""
        for source, role in self.roles.items():
            if isinstance(role, Unused) and role.science_note:
                self.roles[source] = "cube"
                note = role.science_note
        return note

    def is_of_another_set(self, source: str) -> bool:
        """Say whether a source belongs to another data set than the science frames. A plain file never does."""
        array = self.arrays[source]
        instrument = instrument_of(array)
        if instrument is PLAIN or not self.science:
            return False
        if instrument is not self.instrument:
            return True
        first_science = self.arrays[self.science[0]]
        if instrument.setting(array) != instrument.setting(first_science):
            return True
        is_of_another_target = self.roles[source] == "cube" and source not in self.science
        return is_of_another_target

    def preferred(self, key: str, sources: list[str], cubes: Sequence[str] = ()) -> list[str]:
        """Return the ``sources`` that have the name which the pipeline gives to the file for a run-file key.

        That name may depend on the name of the cube. The cube is any of ``cubes``, or by default the first cube file.
        """
        cubes = cubes or self.cube_files[:1]
        patterns_by_cube = [self.instrument.name_patterns(self.arrays[cube], key) for cube in cubes]
        # Try the best pattern of every cube, then the second best, and so on.
        for patterns in zip(*patterns_by_cube, strict=True):
            matches = matching("|".join(patterns), sources)
            if matches:
                return matches
        return []

    def wavelength_sources(self, n_channels: int) -> list[str]:
        """Return the sources that are named like wavelengths and may hold one for each channel."""
        shapes = ((n_channels,), (-1,))  # a text file is not opened, and has the length -1
        vectors = [source for source, array in self.arrays.items() if array.shape in shapes]
        candidates = matching(WAVELENGTH_WORDS, vectors)
        return self.preferred("wavelengths", candidates) or candidates

    def frames_per_file(self, files: list[str]) -> list[int]:
        """Return the number of frames in each of some files."""
        lengths = []
        for file in files:
            array = self.arrays[file]
            if self.per_exposure or len(array.shape) == 2:
                lengths.append(1)
            elif self.instrument.has_time_first(array):
                lengths.append(array.shape[-4])  # (time, channel, y, x)
            else:
                lengths.append(array.shape[-3])  # ([channel,] time, y, x)
        return lengths

    def choose(self, key: str, candidates: list[str]) -> None:
        """Set a key if there is one candidate for it, and otherwise say what there is to choose from."""
        self.accounted.update(candidates)
        if len(candidates) == 1:
            self.layout.data[key] = candidates[0]
        elif candidates:
            self.layout.todo[key] = f"choose one of {names_of(candidates, _LISTED_CANDIDATES)}"
        else:
            self.layout.todo[key] = "none was found"

    def describe_unused(self) -> list[str]:
        """Return sentences that say which images were found and are not used, and why."""
        by_reason: dict[str, list[str]] = {}
        for source, role in self.roles.items():
            reason = role.todo if isinstance(role, Unused) else "do not fit in. If they belong, add them by hand"
            if reason and source not in self.accounted:
                by_reason.setdefault(reason, []).append(source)
        return [f"Left out: {names_of(sources)}. These {reason}." for reason, sources in by_reason.items()]
