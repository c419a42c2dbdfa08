"""This module composes the commented run file that `hcitasks init` writes."""

import math
import os
import textwrap
from collections.abc import Iterator
from pathlib import Path

import tomli_w

from ..inputs.headers import formula_of
from ..inputs.layout import Layout
from ..reductions import ALGORITHMS
from ..types import Record

TODO = "TODO"  # marks what the user has to settle

_LINE_WIDTH = 100  # characters of a long list of numbers
_USUAL_COMPONENTS = (5, 10, 20)  # the default of the key ``components``
_ASSUMED_LIBRARY_FRAMES = 5  # of a reference library that is needed but was not found

# These lay out the separations in a wide field.
_WIDE_SIDE = 400  # px; at a FWHM of 4 px, a separation every half FWHM then makes about a hundred
_INNER_SEPARATIONS = ("1", "1.5", "2", "2.5", "3", "4", "5", "6", "7", "8")  # FWHM
_MIN_OUTER_SEPARATION = 36  # px; the next after those, at a FWHM of 4 px
_EDGE_FRACTION = 0.95  # of the distance to the edge, at which the outermost lies
_GROWTH = 1.15  # from one outer separation to the next
_MAX_OUTER_SEPARATIONS = 40
_SEPARATIONS_PER_LINE = 10

#: Each row is a key, an example value, and what it means. The first four have no default.
_DATA_KEYS: tuple[tuple[str, object, str], ...] = (
    ("cube", "cube.fits", "(time, y, x)"),
    ("angles", "angles.fits", "degrees, one for each frame"),
    ("psf", "psf.fits", "unsaturated"),
    ("psf_scale", 1.0, "scales the PSF to the star's flux in one frame"),
    ("reference", "reference.fits", "another star's frames"),
    ("quality_bits", 1, "the flags of DQ that make a pixel invalid"),
    ("time_first", False, "the cube is (time, channel, y, x)"),
    ("wavelengths", "wavelengths.fits", "um or nm; with them the cube and the PSF have the channel as first axis"),
    ("channel", 0, "takes one wavelength channel by itself, from 0"),
    ("mirror", False, "flips the frames in x, so that east is left"),
    ("star_center", [0, 0], "zero-based x, y"),
    ("pixel_scale", 0.01225, "arcsec per px"),
    ("fwhm", "gaussian", 'px, or "gaussian" or "moffat" to fit it'),
    ("angle_unit", "deg", 'or "rad"'),
    ("angle_sign", 1, "or -1"),
    ("angle_offset", 0.0, "degrees, added to every angle so that north is up"),
    ("epoch", "2013-02-01", "or an MJD; for the astrometry"),
    ("star_center_error", 0.3, "px; pixel_scale, angle_offset and psf_scale take an _error too"),
    ("transmission", "coronagraph.csv", "a map, or columns separation_fwhm (or _px, _arcsec, _mas) and transmission"),
    ("transmission_center", [0, 0], "the star's zero-based x, y in that map"),
)

#: Keys that are written only where the files call for them.
_SPECTRAL_KEYS = ("wavelengths", "channel")
_RARE_KEYS = ("reference", "quality_bits", "time_first", *_SPECTRAL_KEYS, "mirror", "angle_unit", "transmission_center")

#: Keys whose values may be paths.
_PATH_KEYS = ("cube", "angles", "psf", "reference", "transmission", "wavelengths")

#: All that follows the keys of [data].
_OTHER_TABLES = """
# Known sources are taken out first, as they are listed here. `hcitasks fit` prints this table.
# [[data.companions]]
# separation = "453 mas"
# position_angle = 210.5
# contrast = 7.63

[injection]
{separations}
contrasts = "auto"  # or a list of magnitudes
position_angles = 6{spectrum}

[reduction]
algorithm = "{algorithm}"  # one of {algorithms}
{components}{spectral}
# field_radius = 20  # FWHM; a smaller field is quicker

[statistics]
noise = ["gaussian", "laplace", "measured"]
sigma = [3, 5]

[candidates]
remove = true  # fits and subtracts every real source before the limits are computed

# For masses and detection probabilities, which also need pixel_scale. Adding them later reduces nothing again.
# [star]
# distance = 19.44  # pc
# magnitude = 3.45  # apparent, in the observation's band
# age = 24  # Myr
# age_range = [21, 27]  # the 16th and 84th percentiles
#
# [planets]
# models = ["isochrones.dat"]  # tables of PHOENIX, BHAC15, BEX or MADYS, or your own CSV
# band = "L'"  # their column
# eccentricity = "halfnormal"
"""


def _toml_value(value: object) -> str:
    """Return a value as TOML. A list of numbers stays on one line, or fills several if it is long."""
    if isinstance(value, list) and not any(isinstance(item, str) for item in value):
        items = ", ".join(map(repr, value))
        rows = textwrap.wrap(items, _LINE_WIDTH, break_on_hyphens=False)
        if len(rows) < 2:
            return f"[{items}]"
        return "[\n" + "".join(f"    {row}\n" for row in rows) + "]"
    line = tomli_w.dumps({"key": value})  # it can only write whole tables
    return line.removeprefix("key = ").rstrip()


def _comment(kind: str, text: str) -> str:
    """Return one line of comment, whatever characters a file's name or header has put into the text."""
    printable = "".join(character if character.isprintable() else " " for character in text)
    return f"# {kind}: {printable}"


def _proposes_asdi(layout: Layout) -> bool:
    """Say whether to propose ASDI. Two channels lie too close for it, and it takes no reference library."""
    if "wavelengths" not in layout.data:
        return False
    n_channels = layout.shape[0]
    return n_channels > 2 and layout.turns and not layout.reference_frames


def _spectral_lines(layout: Layout) -> dict[str, str]:
    """Return the template's lines for a spectral cube, which are empty for any other."""
    if "wavelengths" not in layout.data:
        return {"spectrum": "", "spectral": ""}
    mode = "asdi" if _proposes_asdi(layout) else "adi"
    return {
        "spectrum": '\n# spectrum = "planet.csv"  # columns wavelength and flux_ratio; flat by default',
        "spectral": f'\nspectral = "{mode}"  # "asdi" is PCA of all channels together, "adi" reduces each by itself',
    }


def _max_adi_components(layout: Layout) -> int:
    """Return the largest number of components that the cube's own frames allow."""
    if not layout.shape:  # the cube is unknown, so nothing speaks against the usual numbers
        return max(_USUAL_COMPONENTS)
    leading_axes = layout.shape[:-2]  # (time,) or (channel, time)
    if not _proposes_asdi(layout):
        leading_axes = leading_axes[-1:]  # each channel has a basis of its own
    return math.prod(leading_axes) - 2  # the mean costs one rank, and one has to remain


def _reduction_lines(layout: Layout) -> dict[str, str]:
    """Propose an algorithm, and the numbers of components that so many frames allow."""
    library_frames = layout.reference_frames
    if not library_frames and not layout.turns:  # a field that does not rotate needs a library
        library_frames = _ASSUMED_LIBRARY_FRAMES
    max_components = library_frames or _max_adi_components(layout)
    has_library = library_frames > 0
    has_components = max_components > 0

    suitable = (
        name
        for name, algorithm in ALGORITHMS.items()
        if (algorithm.reference == "needed") == has_library and algorithm.has_components == has_components
    )
    components = [n_components for n_components in _USUAL_COMPONENTS if n_components <= max_components]
    if not components:
        components = [library_frames or 1]
    return {
        "algorithm": next(suitable),
        "algorithms": ", ".join(f'"{name}"' for name in ALGORITHMS),
        "components": f"components = {components}" if has_components else "# Two frames are too few for components.",
    }


def thins_out(layout: Layout) -> bool:
    """Say whether the field is so wide that the proposed separations thin out with distance."""
    if not layout.shape:
        return False
    frame_shape = layout.shape[-2:]
    return min(frame_shape) > _WIDE_SIDE


def _separation_lines(layout: Layout) -> str:
    """Return the template's separations: a comment, or for a wide field a list whose outer steps grow."""
    if not thins_out(layout):
        return "# separations = { start = 1, stop = 8, step = 0.5 }  # FWHM; by default out to the field's edge"
    *_, ny, nx = layout.shape
    x, y = layout.data.get("star_center", (nx / 2, ny / 2))
    # The FWHM may not be known yet, so the outer ones are in px, and stop short of the edge.
    outermost = _EDGE_FRACTION * min(x, y, nx - 1 - x, ny - 1 - y)
    ascending = [outermost / _GROWTH**power for power in reversed(range(_MAX_OUTER_SEPARATIONS))]
    outer = [f'"{round(pixels)} px"' for pixels in ascending if pixels >= _MIN_OUTER_SEPARATION]

    rows = [list(_INNER_SEPARATIONS)]
    for start in range(0, len(outer), _SEPARATIONS_PER_LINE):
        rows.append(outer[start : start + _SEPARATIONS_PER_LINE])
    lines = [
        "# The field is wide, so these thin out with distance. Without them there is one every half FWHM.",
        "separations = [  # a bare number is in FWHM",
        *(f"    {', '.join(row)}," for row in rows),
        "]",
    ]
    return "\n".join(lines)


def _relative_path(path: str, folder: Path) -> str:
    """Return a path relative to ``folder``, unless that would climb three folders or more."""
    if formula_of(path) is not None:  # a formula of header keywords is no path
        return path
    parent, name = os.path.split(path)
    relative_parent = os.path.relpath(os.path.realpath(parent), folder.resolve())
    if relative_parent.startswith(os.path.join("..", "..", "..")):
        return path
    return os.path.normpath(os.path.join(relative_parent, name))


def _with_relative_paths(data: Record, folder: Path) -> Record:
    """Return a copy of the keys of [data] whose paths are relative to ``folder``. Lists of numbers stay as they are."""
    data = dict(data)
    for key in _PATH_KEYS:
        value = data.get(key)
        if isinstance(value, str):
            data[key] = _relative_path(value, folder)
        elif isinstance(value, list) and not isinstance(value[0], float):
            data[key] = [_relative_path(path, folder) for path in value]
    return data


def _data_lines(layout: Layout, folder: Path) -> Iterator[str]:
    """Yield the lines of [data]. A key that the files did not tell is commented out, with an example value."""
    data = _with_relative_paths(layout.data, folder)
    has_channel_axis = len(layout.shape) == 4
    for key, example, meaning in _DATA_KEYS:
        remarks = []
        if key in layout.todo:
            remarks.append(_comment(TODO, layout.todo[key]))
        if key in layout.notes:
            remarks.append(_comment("Note", layout.notes[key]))
        yield from remarks

        if key in data:
            yield f"{key} = {_toml_value(data[key])}  # {meaning}"
        elif remarks or key not in _RARE_KEYS or (key in _SPECTRAL_KEYS and has_channel_axis):
            if key == "star_center" and layout.shape:
                *_, ny, nx = layout.shape
                example = [(nx - 1) / 2, (ny - 1) / 2]
            yield f"# {key} = {_toml_value(example)}  # {meaning}"


def run_file_text(layout: Layout, folder: Path) -> str:
    """Return the text of a run file in ``folder``, for what was recognised in an observation's files."""
    lines = [f"# Recognised as: {layout.source}. Settle each {TODO}, then run `hcitasks check` on this file."]
    lines += [_comment(TODO, sentence) for sentence in layout.unused]
    lines.append("[data]")
    lines += _data_lines(layout, folder)
    other_tables = _OTHER_TABLES.format(
        separations=_separation_lines(layout), **_reduction_lines(layout), **_spectral_lines(layout)
    )
    return "\n".join(lines) + "\n" + other_tables
