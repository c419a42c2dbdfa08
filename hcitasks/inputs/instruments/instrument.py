"""An `Instrument` holds all that is special to the files of one instrument or pipeline. The base is for plain files."""

import math
import re
from dataclasses import dataclass

from ...types import Point
from ..headers import evaluate
from ..layout import Layout
from ..stored import Stored

#: Patterns for the lower-case names that people give to a file or array, by its run-file key, in order of precedence.
_ROLE_WORDS = {"transmission": "transmission", "psf": "psf|flux|unsat", "reference": r"(^|[_\W])ref|cuberef"}
_ERROR_EXTENSIONS = r"(ERR|DQ|VAR(_\w+)?)(,\d+)?"  # the usual names of the extensions that go with an image
_LONGEST_ITIME = 1000  # seconds; some cameras give ITIME in ms, so a larger value is not used


@dataclass(frozen=True)
class Unused:
    """Unused is the role of an array that takes no part in a run."""

    todo: str = ""  # what such files are and what to do about them; empty if nothing is lost without them
    #: If the instrument has no other science frames, these are taken with this note. Empty if they never are.
    science_note: str = ""


#: What an array is for: the run-file key "cube", "reference", "psf" or "transmission", or `Unused`.
Role = str | Unused


class Instrument:
    """An Instrument answers questions about one array at a time, from its name, shape and headers."""

    name = "plain files"
    #: The keywords in which the frames of one data set agree, and the one that tells its target from other stars.
    setup: tuple[str, ...] = ()
    target = ""
    #: Patterns for the names of the files or arrays that go with a cube, by run-file key, the best first.
    file_patterns: tuple[tuple[str, str], ...] = ()
    #: The keywords that give the position angle of a frame's +y axis in degrees, with east left.
    angle_keywords = "PARANG"
    #: What `init` says of the sign of those angles; empty if it is verified.
    angle_warning = "the sign of these keywords is not verified; check it on a known source"
    #: How many px below N / 2 the pipeline puts the star in frames of an even size N; None if it does not centre them.
    centre_offset: float | None = None
    #: What the user has to know or do if the headers do not state the star's position.
    centre_warning = ""
    #: The warning for a run that takes its angles from this pipeline's file, and does not give their sign.
    sign_warning = ""
    #: A space telescope keeps its orientation during an exposure.
    in_space = False
    #: Whether an observation has several exposures of the PSF, each in a file of its own.
    repeats_psf = False
    #: What the file of the coronagraph's transmission is called, for the note that it is missing.
    transmission_file = "transmission file"

    def recognises(self, array: Stored) -> bool:
        """Say whether an array is from this instrument or pipeline."""
        return True

    def main_arrays(self, names: list[str]) -> list[str]:
        """Narrow the names of a file's arrays to those that are more than errors or flags."""
        return [name for name in names if not re.fullmatch(_ERROR_EXTENSIONS, name)] or names

    def role(self, array: Stored) -> Role:
        """Return what an array is for, judged by the name of its file, and by its own name if the file has several."""
        name = f"{array.path.name}:"
        if len(self.main_arrays(list(array.names_in_file))) > 1:
            name += array.name
        for key, words in _ROLE_WORDS.items():
            if re.search(words, name.lower()):
                return key
        return "cube"

    def setting(self, array: Stored) -> tuple[str, ...]:
        """Return the words that a science frame shares with its data set and its reference star's frames."""
        return tuple(array.text(keyword) for keyword in self.setup)

    def name_patterns(self, cube: Stored, key: str) -> list[str]:
        """Return patterns for the lower-case "file:array" that holds a cube's run-file ``key``, the best first."""
        return [pattern for pattern_key, pattern in self.file_patterns if pattern_key == key]

    def angle_formula(self, array: Stored) -> str | None:
        """Return the formula for a file's angle, or None if its headers lack a keyword."""
        keywords = re.findall(r"[A-Z]\w*(?: [A-Z]\w*)*", self.angle_keywords)
        return self.angle_keywords if all(array.number(keyword) is not None for keyword in keywords) else None

    def angle(self, array: Stored) -> float:
        """Return a file's angle in degrees. `init` lists the angles where they differ from the formula's."""
        formula = self.angle_formula(array)
        return evaluate(formula, array, array.path.name) if formula else math.nan

    def holds_still(self, array: Stored) -> bool:
        """Say whether the field keeps its orientation throughout a file."""
        return self.in_space

    def exposure(self, array: Stored) -> float | None:
        """Return the seconds for which one frame was exposed."""
        coadd_time = array.number("ITIME")
        if coadd_time and coadd_time < _LONGEST_ITIME:
            n_coadds = array.number("COADDS") or 1
            return coadd_time * n_coadds
        return array.first_nonzero("EXPTIME", "ESO DET DIT", "ESO DET SEQ1 DIT", "DIT", "INTTIME")

    def stated_centre(self, array: Stored) -> Point | None:
        """Return the star's zero-based (x, y), if the headers state it."""
        return None

    def usual_centre(self, shape: tuple[int, ...]) -> Point | None:
        """Return the (x, y) at which the pipeline puts the star in frames of this shape, if it centres them."""
        if self.centre_offset is None:
            return None
        ny, nx = shape[-2:]
        x = nx // 2 if nx % 2 else nx / 2 - self.centre_offset
        y = ny // 2 if ny % 2 else ny / 2 - self.centre_offset
        return x, y

    def pixel_scale(self, array: Stored) -> float | None:
        """Return the size of a pixel in arcsec."""
        return array.number("PIXSCALE")

    def wavelengths(self, array: Stored) -> list[float] | None:
        """Return the wavelengths in micrometres, if the array is one exposure (channel, y, x) that states them."""
        return None

    def holds_channels(self, array: Stored) -> bool:
        """Say whether the array is one exposure (channel, y, x), even if its wavelengths are unknown."""
        return bool(self.wavelengths(array))

    def has_time_first(self, array: Stored) -> bool:
        """Say whether an array of four axes is (time, channel, y, x)."""
        return False

    def unit(self, array: Stored) -> str:
        """Return the unit of an array's values, or "" if its file states none."""
        return array.unit.strip() or array.text("BUNIT")

    def filters(self, array: Stored) -> dict[str, str]:
        """Return the image filters that the pipeline has applied, as "KEYWORD = value", each with advice for a PSF."""
        return {}

    def has_coronagraph(self, array: Stored) -> bool:
        """Say whether the headers show that the star was behind a mask."""
        return False

    def blocks_where_blank(self, mask: Stored) -> bool:
        """Say whether NaN in a map of the transmission means that no light passes."""
        return False

    def finish(self, layout: Layout, files: list[Stored]) -> None:
        """Add to a layout whatever else follows from the cube's ``files``."""
