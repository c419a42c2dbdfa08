"""This module proposes a run file's [data] keys from some files. What is special to a pipeline is in `instruments`."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..errors import InputError
from .headers import PREFIX, angle_like_keywords, differing_centres, evaluate, is_named_like_angle
from .instruments import PLAIN, Instrument, centre_conventions, instrument_of
from .instruments.instrument import Aside
from .inventory import data_set, inventory, named, names_of, roles_of
from .layout import Layout
from .transmission import read_transmission
from .units import scale_advice

#: Patterns for the lower-case names that people give to the files or arrays that are no images.
_ANGLE_WORDS = r"angle|parang|derot|rotation|(^|[_\W])(pa|para)([_\W]|$)"
_WAVELENGTH_WORDS = r"lambda|wavelength|(^|[_\W])(wls?|wvs|lam|wave)([_\W]|$)"
_SAME_ANGLE = 0.02  # degrees, which is a fifth of a pixel at 512 px
_SAME_MASK = 0.05  # in the transmission, which is about 0.1 mag at the inner working angle
_LISTED_KEYWORDS = 8  # at most, in the TODO that asks which of them holds the angle


def _joined(files: list[str]) -> str | list[str]:
    """Name these files for a run file: one path, a pattern that matches just them, or else their list."""
    patterns = {str(Path(file).with_name(re.sub(r"\d+", "*", Path(file).name))) for file in files}
    pattern = Path(min(patterns))
    exact = len(patterns) == 1 and set(map(str, pattern.parent.glob(pattern.name))) == set(files)
    return files[0] if len(files) == 1 else str(pattern) if exact else files


class _Recogniser:
    """A _Recogniser fills in a `Layout`, one key after another."""

    def __init__(self, paths: Sequence[Path], select: Sequence[str]) -> None:
        self.found = inventory(paths)
        self.roles = roles_of(self.found)
        self.cube_note = self._promote_spare_frames()
        self.science = data_set(self.found, self._with_role("cube"), select)
        self.instrument: Instrument = instrument_of(self.found[self.science[0]]) if self.science else PLAIN
        self.layout = Layout(self.instrument.name)
        self.files: list[str] = []  # of the cube
        self.references: list[str] = []
        self.per_exposure = False  # each file holds the channels of one frame
        #: The images that are used, offered as a choice, or of a data set that the user has turned down.
        self.accounted = {s for s in self.roles if select and self._is_of_another_set(s)}

    def _with_role(self, role: str) -> list[str]:
        return [source for source, own in self.roles.items() if own == role]

    def _promote_spare_frames(self) -> str:
        """Make science frames of those that can serve as such, if no instrument has others, and return their note."""
        if any(instrument_of(self.found[source]) is not PLAIN for source in self._with_role("cube")):
            return ""
        note = ""
        for source, role in self.roles.items():
            if isinstance(role, Aside) and role.as_science:
                self.roles[source] = "cube"
                note = role.as_science
        return note

    def _is_of_another_set(self, source: str) -> bool:
        array = self.found[source]
        if (own := instrument_of(array)) is PLAIN or not self.science:
            return False
        same = own is self.instrument and own.setting(array) == own.setting(self.found[self.science[0]])
        return not same or (self.roles[source] == "cube" and source not in self.science)

    def _preferred(self, key: str, among: list[str], cubes: Sequence[str] = ()) -> list[str]:
        """Return those of some sources that the instrument would name so, beside the cube's first file or ``cubes``."""
        patterns = [self.instrument.goes_with(self.found[cube], key) for cube in cubes or self.files[:1]]
        return next(filter(None, (named("|".join(each), among) for each in zip(*patterns, strict=True))), [])

    def _choose(self, key: str, candidates: list[str]) -> None:
        """Set a key if there is one candidate for it, and otherwise say what there is to choose from."""
        self.accounted.update(candidates)
        if len(candidates) == 1:
            self.layout.data[key] = candidates[0]
        else:
            self.layout.todo[key] = f"choose one of {names_of(candidates, 8)}" if candidates else "none was found"

    def _sequence(self) -> list[str]:
        """Return the files that together make one sequence of frames, or [] if there are none.

        They have the commonest frame size. Without a known angle in their headers, it takes more than three that are
        single frames or differ in name only by a number, or else `_short_sequence` decides.
        """
        with_angle = [source for source in self.science if self.instrument.formula(self.found[source])]
        cubes = [source for source in self.science if len(self.found[source].shape) >= 3]
        if self.instrument is PLAIN:  # an image without an angle is then something else, such as the PSF
            angled = len(with_angle) > 1
            files = with_angle if angled else cubes or self.science
        else:  # an instrument's frame without an angle is kept, so that the user hears of it
            angled = bool(with_angle)
            files = self.science if angled else cubes or self.science
        usual = Counter(self.found[source].shape[-2:] for source in files).most_common(1)
        files = [source for source in files if self.found[source].shape[-2:] == usual[0][0] and Path(source).is_file()]
        numbered = len({re.sub(r"\d+", "", Path(file).name) for file in files}) == 1
        if len(files) < 2:
            return []
        if angled:
            return files
        if len(files) <= 3:
            return self._short_sequence(files, numbered=numbered)
        return files if numbered or not cubes else []

    def _short_sequence(self, files: list[str], *, numbered: bool) -> list[str]:
        """Return those of two or three files that make a sequence, such as a telescope's rolls, or else []."""
        single_frames = all(len(self.found[file].shape) == 2 for file in files)
        if not single_frames:  # they could be versions of one cube, unless their angles differ
            keywords = angle_like_keywords([self.found[file] for file in files])
            return files if numbered and any(map(is_named_like_angle, keywords)) else []
        if numbered:
            return files
        # One of three images may be the PSF, which then lacks the others' keyword.
        groups = [files, *map(list, itertools.combinations(files, 2))]
        varying = [(group, angle_like_keywords([self.found[file] for file in group])) for group in groups]
        likely = [group for group, keywords in varying if any(map(is_named_like_angle, keywords))]
        possible = [group for group, keywords in varying if keywords]
        return next(iter(likely or possible), [])

    def _lengths(self, files: list[str]) -> list[int]:
        """Count the frames in each of some files."""
        arrays = (self.found[file] for file in files)
        return [
            1 if self.per_exposure or len(a.shape) == 2 else a.shape[-4 if self.instrument.has_time_first(a) else -3]
            for a in arrays
        ]

    def _wavelength_files(self, channels: int) -> list[str]:
        """Return the sources that are named like wavelengths and may hold one for each channel."""
        fitting = named(_WAVELENGTH_WORDS, [s for s, a in self.found.items() if a.shape in ((channels,), (-1,))])
        return self._preferred("wavelengths", fitting) or fitting

    def find_cube(self) -> None:
        if files := self._sequence():
            self.layout.data["cube"] = _joined(files)
        elif cubes := [source for source in self.science if len(self.found[source].shape) >= 3]:
            self._choose("cube", cubes)
            files = cubes if len(cubes) == 1 else []
        self.files = files
        self.accounted.update(files)
        if not files:
            return
        if self.cube_note:
            self.layout.notes["cube"] = self.cube_note
        first = self.found[files[0]]
        channels = first.shape[:-3]
        if self.instrument.has_time_first(first):
            self.layout.data["time_first"] = True
            channels = first.shape[1:2]
        # Each file holds channels if there is an angle for each file, or if there are wavelengths.
        if len(files) > 1 and len(first.shape) == 3:
            an_angle_each = any(array.shape == (len(files),) for array in self.found.values())
            if an_angle_each or self._wavelength_files(first.shape[0]) or self.instrument.holds_channels(first):
                self.per_exposure, channels = True, first.shape[:1]
        self.layout.shape = (*channels, sum(self._lengths(files)), *first.shape[-2:])

    def find_reference(self) -> None:
        """Set the reference library. One of another frame size is set too, so that no run goes on without it."""
        given = [source for source in self._with_role("reference") if not self._is_of_another_set(source)]
        fitting = [source for source in given if self.found[source].shape[-2:] == self.layout.shape[-2:]]
        self.references = fitting or [source for source in given if len(self.found[source].shape) > 2]
        if not (self.references and self.files):
            return
        self.layout.data["reference"] = _joined(self.references)
        self.layout.reference_frames = sum(self._lengths(self.references))
        self.accounted.update(self.references)
        if not fitting:
            self.layout.todo["reference"] = "its frames are of another size. Crop them as the cube's, or delete this"

    def _angles_from_headers(self) -> None:
        """Set the angles as a formula if one serves all files, and else as a list."""
        arrays, layout = [self.found[file] for file in self.files], self.layout
        formulas = [self.instrument.formula(array) for array in arrays]
        if lacking := [file for file, formula in zip(self.files, formulas, strict=True) if not formula]:
            layout.todo["angles"] = f"the headers of {names_of(lacking)} give none. Mend them, or leave them out"
            return
        angles = np.array([self.instrument.angle(array) for array in arrays])
        formula = formulas[0] or ""
        if len(set(formulas)) == 1 and np.abs(angles - [evaluate(formula, a, "") for a in arrays]).max() < _SAME_ANGLE:
            layout.data["angles"] = PREFIX + formula
        else:
            layout.data["angles"] = np.repeat(angles, self._lengths(self.files)).round(4).tolist()
            layout.notes["angles"] = "from the headers, each at the mean of its exposure, in the order of the files"
        like_radians = np.ptp(angles) and np.abs(angles).max() <= 2 * np.pi
        if not self.instrument.angle_doubt and (like_radians or not isinstance(layout.data["angles"], str)):
            layout.data["angle_unit"] = "deg"
        layout.turns = bool(np.ptp(angles) > 0)
        if not (layout.turns or self.references):
            layout.todo["reference"] = "the field does not turn, so another star's frames are needed"
        if self.instrument.angle_doubt:
            layout.todo["angle_sign"] = self.instrument.angle_doubt

    def find_angles(self) -> None:
        """Set the angles from a file that is named for them, else from the headers, else from any vector that fits."""

        def fits_frames(shape: tuple[int, ...]) -> bool:
            vector = len(shape) == 1 or (len(shape) == 2 and 2 in shape)  # the second row is the airmass
            return vector and (not self.files or max(shape) in (-1, self.layout.shape[-3]))

        vectors = [s for s, array in self.found.items() if fits_frames(array.shape) and s not in self.roles]
        vectors = [source for source in vectors if not named(_WAVELENGTH_WORDS, [source])]
        listed = self._preferred("angles", vectors) or named(_ANGLE_WORDS, vectors)
        arrays = [self.found[file] for file in self.files]
        one_each = len(arrays) > 1 or any(map(self.instrument.holds_still, arrays))
        if len(listed) != 1 and one_each and any(map(self.instrument.formula, arrays)):
            self._angles_from_headers()
        else:
            self._choose("angles", listed or vectors)
            if not listed:
                self._suggest_angle_keywords(vectors)

    def _suggest_angle_keywords(self, vectors: list[str]) -> None:
        """Ask which keyword holds the angle, if some vary like one. ``vectors`` are the files that might hold it."""
        arrays = [self.found[file] for file in self.files]
        keywords = angle_like_keywords(arrays)[:_LISTED_KEYWORDS]
        if not keywords:
            return
        ranges = ", ".join(f"{key} ({arrays[0].text(key)} to {arrays[-1].text(key)})" for key in keywords)
        advice = (
            f"no known keyword gives them. These vary like an angle: {ranges}. "
            f'Write the right one as in "{PREFIX}{keywords[0]}", and check its sign on a known source'
        )
        if vectors:
            advice += f". Or they may be in {names_of(vectors)}"
        self.layout.todo["angles"] = advice

    def _choose_psf(self, candidates: list[str]) -> None:
        """Set the PSF. Of an instrument's repeated exposures take the first, unless some may be another data set's."""
        repeated = self.instrument.repeats_psf and len(candidates) > 1
        all_own = all(instrument_of(self.found[source]) is self.instrument for source in candidates)
        self._choose("psf", candidates)
        if repeated and all_own and not any(map(self._is_of_another_set, self.roles)):
            self.layout.data["psf"] = candidates[0]
            self.layout.todo["psf"] = (
                f"this is the first of {len(candidates)} exposures of the PSF. Check that it is a good one, "
                f"or choose from {names_of(candidates[1:])}"
            )

    def find_psf(self) -> None:
        """Set the PSF from the images that are named so, or else from any single image that is not the cube's."""
        psfs = self._with_role("psf")
        spare = [s for s in self._with_role("cube") if len(self.found[s].shape) == 2 and s not in self.accounted]
        self._choose_psf(self._preferred("psf", psfs) or psfs or spare)
        arrays = [self.found[source] for source in (*self.files[:1], self.layout.data.get("psf")) if source]
        units = [instrument_of(array).unit(array) for array in arrays] if self.files else []
        self.layout.todo["psf_scale"] = scale_advice(*units)

    def compare_filters(self) -> None:
        """Warn if the pipeline has filtered the frames, and not the PSF or not all frames in the same way."""
        layout = self.layout
        frames = [*self.files, *self.references]
        filters = [self.instrument.filters(self.found[file]) for file in frames]
        of_psf = self.instrument.filters(self.found[layout.data["psf"]]) if "psf" in layout.data else {}
        unlike = [file for file, own in zip(frames, filters, strict=True) if own != filters[0]]
        if unlike:
            keywords = ", ".join(sorted({keyword for own in filters for keyword in own}))
            self._warn(
                "cube",
                f"The frames of {names_of(unlike)} were not filtered like those of {names_of(frames[:1])} "
                f"({keywords}). Filter all in the same way, since one PSF serves them all.",
            )
        missing = {keyword: advice for keyword, advice in filters[0].items() if keyword not in of_psf}
        if missing:
            self._warn(
                "psf",
                f"The pipeline has filtered the frames ({', '.join(missing)}). Unless the PSF is filtered in the same "
                f"way, the limits are too deep. {' '.join(missing.values())}",
            )
        extra = [keyword for keyword in of_psf if keyword not in filters[0]]
        if extra:
            self._warn("psf", f"The PSF was filtered unlike the frames ({', '.join(extra)}). Give one that matches.")

    def _warn(self, key: str, warning: str) -> None:
        """Give a warning, and add it to the TODO of a key."""
        self.layout.warnings.append(warning)
        earlier = self.layout.todo.get(key)
        self.layout.todo[key] = f"{earlier.rstrip('.')}. {warning}" if earlier else warning

    def find_centre(self) -> None:
        """Set the star's centre from the headers, or else by the pipeline's convention."""
        layout, doubt = self.layout, self.instrument.centre_doubt
        own, others = (
            [centre for file in files if (centre := self.instrument.stated_centre(self.found[file]))]
            for files in (self.files, self.references)
        )
        is_odd = layout.shape[-1] % 2 and layout.shape[-2] % 2
        if own:
            layout.data["star_center"] = np.median(own, axis=0).round(9).tolist()
            for warning in differing_centres([*own, *others]):
                layout.warnings.append(warning)
                layout.notes["star_center"] = warning
        elif usual := self.instrument.usual_centre(layout.shape):
            if not is_odd:
                layout.data["star_center"] = list(usual)
                layout.notes |= {"star_center": doubt} if doubt else {}
        elif doubt or not is_odd:
            even = f"the frames are even, and the star is at {centre_conventions(layout.shape)}"
            layout.todo["star_center"] = doubt or even

    def find_scales(self) -> None:
        """Set the pixel scale and the FWHM, from a number that is saved by itself or from the headers."""
        numbers = [source for source, array in self.found.items() if not array.shape]
        scales = self._preferred("pixel_scale", numbers) or named("px_?scale", numbers)
        if stated := self.instrument.pixel_scale(self.found[self.files[0]]):
            self.layout.data["pixel_scale"] = stated
        for key, sources in (("pixel_scale", scales), ("fwhm", self._preferred("fwhm", numbers))):
            if sources:
                self.layout.data[key] = float(self.found[sources[0]].read())

    def find_wavelengths(self) -> None:
        """Set the wavelengths from a file or the first cube's header, or else ask the user to choose a channel."""
        channels = self.layout.shape[0]
        if files := self._wavelength_files(channels):
            self._choose("wavelengths", files)
        elif stated := self.instrument.wavelengths(self.found[self.files[0]]):
            self.layout.data["wavelengths"] = stated
        else:
            self.layout.todo["channel"] = f"choose one of 0 to {channels - 1}, or give wavelengths to use them all"

    def find_transmission(self) -> None:
        """Set the coronagraph's transmission. One that cannot be read is set too, so that no run goes on without it."""
        layout, given = self.layout, self._with_role("transmission")
        others = [source for source in self.roles if self._is_of_another_set(source) and source not in given]
        foreign = self._preferred("transmission", given, others) if others else []
        masks = self._preferred("transmission", given, self.files) or [s for s in given if s not in foreign]
        self.accounted.update(given)
        if not masks:
            if self.files and self.instrument.has_coronagraph(self.found[self.files[0]]):
                missing = f"no {self.instrument.transmission_file} was found"
                layout.notes["transmission"] = f"{missing}. Without one, limits near the mask are too deep"
            return
        layout.data["transmission"] = masks[0]
        try:
            first, *rest = map(read_transmission, masks)
        except InputError as error:
            layout.todo["transmission"] = f"{error} Without it, limits near the coronagraph would be too deep."
            return
        if not isinstance(first, np.ndarray):
            if first.unit in ("mas", "arcsec") and "pixel_scale" not in layout.data:
                layout.todo["pixel_scale"] = f"the transmission's separations are in {first.unit}"
        elif first.shape != layout.shape[-2:]:
            layout.todo["transmission_center"] = f"the map is {first.shape[::-1]} px, and not of the frames' size"
        maps = [each for each in (first, *rest) if isinstance(each, np.ndarray)]
        comparable = len(maps) == len(masks) and len({each.shape for each in maps}) == 1
        if rest and not (comparable and np.ptp(maps, axis=0).max() <= _SAME_MASK):
            layout.todo["transmission"] = f"{names_of(masks)} differ, and one serves all frames. Choose it"

    def list_unused(self) -> None:
        """Say which images were found and are not used, and why."""
        reasons: dict[str, list[str]] = {}
        for source, role in self.roles.items():
            reason = role.todo if isinstance(role, Aside) else "do not fit in. If they belong, add them by hand"
            if reason and source not in self.accounted:
                reasons.setdefault(reason, []).append(source)
        self.layout.unused = [f"Left out: {names_of(sources)}. These {reason}." for reason, sources in reasons.items()]


def recognise(paths: Sequence[Path], select: Sequence[str] = ()) -> Layout:
    """Tell the cube, angles and PSF apart by their names, shapes and headers. ``select`` picks one of several sets."""
    steps = _Recogniser(paths, select)
    layout = steps.layout
    steps.find_cube()
    if not steps.files and "cube" not in layout.todo:
        steps.list_unused()
        raise InputError(
            f"Found no cube in {', '.join(map(str, paths))}. Give FITS, HDF5 or NumPy files that hold the frames. "
            + " ".join(layout.unused)
        )
    steps.find_reference()
    steps.find_angles()
    steps.find_psf()
    if steps.files:
        steps.compare_filters()
        steps.find_centre()
        steps.find_scales()
    if len(layout.shape) == 4:
        steps.find_wavelengths()
    steps.find_transmission()
    steps.list_unused()
    if steps.files:
        steps.instrument.finish(layout, [steps.found[file] for file in steps.files])
    return layout
