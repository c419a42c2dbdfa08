"""This module finds the unsaturated PSF, and checks that the pipeline has filtered it like the frames."""

from ..instruments import instrument_of
from ..layout import Layout
from ..units import scale_advice
from .inventory import names_of
from .proposal import Proposal


def _candidates(proposal: Proposal) -> list[str]:
    """Return the images that are named as a PSF, or else the single images that are not the cube's."""
    psfs = proposal.with_role("psf")
    if psfs:
        return proposal.preferred("psf", psfs) or psfs
    unused = [source for source in proposal.with_role("cube") if source not in proposal.accounted]
    return [source for source in unused if len(proposal.arrays[source].shape) == 2]


def _are_repeated_exposures(proposal: Proposal, candidates: list[str]) -> bool:
    """Say whether the candidates are several exposures of this observation's PSF, and none can be another's."""
    if not proposal.instrument.repeats_psf or len(candidates) < 2:
        return False
    same_instrument = all(instrument_of(proposal.arrays[source]) is proposal.instrument for source in candidates)
    has_other_sets = any(map(proposal.is_of_another_set, proposal.roles))
    return same_instrument and not has_other_sets


def _unit(proposal: Proposal, source: str | None) -> str:
    """Return the unit of the image "file[:name]", or "" if it states none or there is no such image."""
    if not source:
        return ""
    array = proposal.arrays[source]
    return instrument_of(array).unit(array)


def find_psf(proposal: Proposal) -> None:
    """Set the PSF, and say how to find its scale. Of repeated exposures, the first is taken."""
    layout = proposal.layout
    candidates = _candidates(proposal)
    proposal.choose("psf", candidates)
    if _are_repeated_exposures(proposal, candidates):
        first, *others = candidates
        layout.data["psf"] = first
        layout.todo["psf"] = (
            f"this is the first of {len(candidates)} exposures of the PSF. Check that it is a good one, "
            f"or choose from {names_of(others)}"
        )
    cube_unit = psf_unit = ""
    if proposal.cube_files:
        cube_unit = _unit(proposal, proposal.cube_files[0])
        psf_unit = _unit(proposal, layout.data.get("psf"))
    layout.todo["psf_scale"] = scale_advice(cube_unit, psf_unit)


def _warn(layout: Layout, key: str, warning: str) -> None:
    """Give a warning, and add it to the TODO of a run-file key."""
    layout.warnings.append(warning)
    earlier = layout.todo.get(key)
    layout.todo[key] = f"{earlier.rstrip('.')}. {warning}" if earlier else warning


def compare_filters(proposal: Proposal) -> None:
    """Warn if the pipeline has applied an image filter to the frames but not the PSF, or not to all frames alike."""
    layout = proposal.layout
    files = [*proposal.cube_files, *proposal.reference_files]
    # The filters of a file map "KEYWORD = value" to advice on how to filter a PSF in the same way.
    filters = {file: proposal.instrument.filters(proposal.arrays[file]) for file in files}
    first_file = files[0]
    cube_filters = filters[first_file]
    psf_filters = {}
    if "psf" in layout.data:
        psf_filters = proposal.instrument.filters(proposal.arrays[layout.data["psf"]])

    differing = [file for file in files if filters[file] != cube_filters]
    if differing:
        keywords = {keyword for file in files for keyword in filters[file]}
        warning = (
            f"The frames of {names_of(differing)} were not filtered like those of {names_of([first_file])} "
            f"({', '.join(sorted(keywords))}). Filter all in the same way, since one PSF serves them all."
        )
        _warn(layout, "cube", warning)

    only_on_cube = {keyword: advice for keyword, advice in cube_filters.items() if keyword not in psf_filters}
    if only_on_cube:
        warning = (
            f"The pipeline has filtered the frames ({', '.join(only_on_cube)}). Unless the PSF is filtered in the same "
            f"way, the limits are too deep. {' '.join(only_on_cube.values())}"
        )
        _warn(layout, "psf", warning)

    only_on_psf = [keyword for keyword in psf_filters if keyword not in cube_filters]
    if only_on_psf:
        warning = f"The PSF was filtered unlike the frames ({', '.join(only_on_psf)}). Give one that matches."
        _warn(layout, "psf", warning)
