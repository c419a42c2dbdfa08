"""This module turns the [data] table into the observation Dataset. The frames are scanned once, but not kept."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np
import xarray as xr

from ..errors import listing
from ..graphs.observation_graph import digest, lazy_cube
from ..graphs.selections import with_offsets
from ..graphs.tasks.residual_tasks import Loading
from ..graphs.variables import Data, dataset
from ..imaging import cleaning, geometry
from ..imaging.band import Band
from ..imaging.blas import one_thread
from ..imaging.dimming import Dimming
from ..inputs.timing import exposed_fraction
from ..runfile.data_keys import DataTable
from ..schema.values import CheckedNumbers
from ..statistics.forward_fit import Companion
from ..types import Array, ArraySource, Record
from .angles import check_angles_are_finite
from .band_psf import fitted_fwhm_of
from .channel_scans import ChannelScans, merged_scan, scan_channels, science_frames, starless_channels
from .channels import Channels
from .checks import CHECKS
from .evidence import Evidence
from .frame_scan import Scan
from .outline import Outline


def _reading_from(scan: Scan, source: ArraySource | None) -> Scan:
    """Return a scan whose frames are read from the file ``source``, if they came as an array and it names a file."""
    frames = scan.reader.frames
    came_as_array = not isinstance(frames.parts[0], str)
    if came_as_array and isinstance(source, str):
        frames = replace(frames, parts=(source,))
    return replace(scan, reader=replace(scan.reader, frames=frames))


@dataclass(frozen=True, kw_only=True)
class ScannedInputs:
    """ScannedInputs holds everything that was read and checked, with a scan of each channel."""

    outline: Outline
    cube: list[Scan]
    reference: list[Scan]  # empty without a reference library
    warnings: list[str]
    only_science: bool  # every frame of the reference is one of the cube's

    def moved(self, data: DataTable) -> "ScannedInputs":
        """Return the same inputs, with frames that came as arrays read from the files that ``data`` names."""
        cube = [_reading_from(scan, data.cube) for scan in self.cube]
        reference = [_reading_from(scan, data.reference) for scan in self.reference]
        outline = replace(self.outline, data=data, frames=cube[0].reader.frames)
        return replace(self, outline=outline, cube=cube, reference=reference)


def _scan_reference(outline: Outline, cube: list[Scan]) -> tuple[ChannelScans, bool]:
    """Scan any reference library without its copies of the cube's frames, and say whether it holds nothing else.

    A library of only such copies is kept whole. It is refused later, if the algorithm uses it.
    """
    library = outline.reference
    if not library:
        return ChannelScans([], [], []), False
    reference = scan_channels(outline, library, np.arange(library.count))
    if reference.unusable_channels:
        return reference, False
    is_science = science_frames(cube, reference.scans)
    if not is_science.any():
        return reference, False

    frame_numbers = reference.scans[0].reader.chosen
    warning = (
        f"{is_science.sum()} frame(s) of the reference are science frames: {listing(frame_numbers[is_science])}. "
        "They would subtract real planets and not fake ones, and make the limits too deep, so they cannot be in the "
        "library."
    )
    only_science = bool(is_science.all())
    if not only_science:
        reference = scan_channels(outline, library, frame_numbers[~is_science])
        warning += " They were left out."
    return reference._replace(warnings=[warning, *reference.warnings]), only_science


def _read_without_starless(outline: Outline, starless: list[int]) -> ScannedInputs:
    """Read the inputs again without the channel numbers ``starless``, and warn of each."""
    inputs = read_inputs(outline.without_channels(starless))
    warnings = [
        f"The frames of channel {number} show no star, so no planet could be seen in them. It was left out."
        for number in starless
    ]
    return replace(inputs, warnings=[*warnings, *inputs.warnings])


def read_inputs(outline: Outline) -> ScannedInputs:
    """Scan the cube and the reference library, and run the checks of the data.

    If channels prove unusable, it starts again without them, and the result holds another outline.
    """
    cube = scan_channels(outline, outline.frames, outline.chosen)
    if cube.unusable_channels:
        return read_inputs(outline.without_channels(cube.unusable_channels))
    starless = starless_channels(outline, cube.scans)
    if starless:
        return _read_without_starless(outline, starless)
    reference, only_science = _scan_reference(outline, cube.scans)
    if reference.unusable_channels:
        return read_inputs(outline.without_channels(reference.unusable_channels))

    evidence = Evidence(outline, cube.scans, reference.scans)
    check_angles_are_finite(outline.angles, evidence.frame_numbers, outline.data)
    with one_thread():
        check_warnings = [warning for check in CHECKS for warning in check(evidence)]
    return ScannedInputs(
        outline=outline,
        # Only the checks need the meters, which hold frames.
        cube=[replace(scan, meter=None) for scan in cube.scans],
        reference=[replace(scan, meter=None) for scan in reference.scans],
        # The checks name causes, of which the repairs may be mere symptoms, so they come first.
        warnings=[*check_warnings, *outline.warnings, *cube.warnings, *reference.warnings],
        only_science=only_science,
    )


def _table_variables(scans: list[Scan], prefix: str, *, spectral: bool) -> dict[str, Data]:
    """Return a variable ``prefix_column`` for each column of the channels' tables of frames.

    Each is (channel, frame) if the cube is ``spectral``, and else (frame).
    """
    tables = [asdict(scan.table) for scan in scans]
    variables: dict[str, Data] = {}
    for column in tables[0]:
        values = np.array([table[column] for table in tables], np.float32)
        name = "likeness" if column == "correlation" else column  # the name that the results give it
        variables[f"{prefix}_{name}"] = values if spectral else values[0]
    return variables


def _loadings(scans: list[Scan], outline: Outline) -> list[Loading]:
    """Return how a worker loads each channel's frames, with bad pixels repaired and nothing else changed."""
    return [
        Loading(
            read=scan.reader,
            angles=np.zeros(len(scan.reader.chosen)),
            good=scan.good,
            filled=scan.filled,
            spikes=scan.spikes,
            mean=scan.census.mean,
            dtype=scan.reader.dtype,
            star=outline.field.star,
            psf=psf,
        )
        for scan, psf in zip(scans, outline.band.psfs, strict=True)
    ]


def _science_loadings(
    scans: list[Scan], outline: Outline, angles: Array, dimming: Dimming, fitted: Sequence[Companion]
) -> list[Loading]:
    """Return how a worker loads each channel of the cube, with known companions removed and frames binned."""
    companions = [*outline.companions(), *fitted]
    loadings = []
    for channel, loading in enumerate(_loadings(scans, outline)):
        in_channel = tuple(
            (companion.separation, companion.position_angle, float(companion.fluxes[channel]))
            for companion in companions
        )
        loadings.append(replace(loading, angles=angles, companions=in_channel, dimming=dimming, bin=outline.data.bin))
    return loadings


def _frames_digest(scans: list[Scan]) -> str:
    """Return one digest of the frames of all channels."""
    digests = [scan.reader.digest for scan in scans]
    return digests[0] if len(digests) == 1 else digest(*digests)


def _largest_rotation_in_bin(angles: Array, frames_per_bin: int) -> float:
    """Return the largest range of the unwrapped ``angles`` within one bin of consecutive frames, in degrees."""
    if frames_per_bin == 1:
        return 0.0
    starts = range(0, len(angles), frames_per_bin)
    return max(float(np.ptp(angles[start : start + frames_per_bin])) for start in starts)


def _attributes(inputs: ScannedInputs, unbinned_angles: Array, dimming: Dimming, digests: dict[str, str]) -> Record:
    """Return the observation's attributes, with None for those that do not apply."""
    outline = inputs.outline
    data = outline.data
    spectral = outline.channels.wavelengths is not None
    exposed = exposed_fraction(outline.frames)  # of the time from one frame to the next
    angle_step = geometry.largest_step(outline.angles)
    return {
        "name": data.name,
        "fwhm": float(outline.scales.fwhm),
        "pixel_scale": data.pixel_scale,
        "star_center": outline.field.star,
        "transmission_center": None if dimming.map is None else dimming.map_star,
        "sector": data.sector,
        "channel_count": outline.channels.count if spectral else None,
        "fwhm_model": data.fwhm if spectral and isinstance(data.fwhm, str) else None,
        "bin_smear": _largest_rotation_in_bin(unbinned_angles, data.bin),
        "exposure_smear": None if exposed is None else exposed * angle_step,
        "angle_step": angle_step,
        "only_science": 1 if inputs.only_science else None,
        "input_digests": json.dumps(digests),
        "warnings": "\n".join(inputs.warnings),
    }


def observation_of(inputs: ScannedInputs, fitted: Sequence[Companion] = ()) -> xr.Dataset:
    """Build the observation Dataset, whose cube and reference library are lazy.

    `graphs.variables` gives each variable's meaning. ``halo_flux`` is the star's light as measured in each frame, and
    ``frame_flux`` the factor by which planets are dimmed there. The result also holds each pixel's offset from the
    star, so that the star can still be found after a user has cut the Dataset.

    The ``fitted`` sources are subtracted like the companions that the run file lists.
    """
    outline = inputs.outline
    data = outline.data
    reader = inputs.cube[0].reader  # all channels have the same frames
    spectral = outline.channels.wavelengths is not None
    band_scan = merged_scan(inputs.cube, outline.band.weights)
    angles = outline.angles[reader.chosen]
    dimming = outline.dimming.of_frames(reader.chosen)
    unbinned_angles = geometry.unwrap(angles) if data.bin > 1 else angles  # so that no bin averages across 360 degrees
    loadings = _science_loadings(inputs.cube, outline, angles, dimming, fitted)
    good = np.array([scan.good for scan in inputs.cube])  # (channel, y, x)

    coords: Record = {"frame": reader.chosen}
    digests = {"cube": _frames_digest(inputs.cube), "angles": digest(angles), "psf": digest(outline.psf)}
    values: dict[str, Data] = {
        "cube": lazy_cube(loadings, digests["cube"], reader.frames.label, stacked=spectral),
        "angles": cleaning.binned(unbinned_angles, data.bin),
        "mean_frame": np.where(band_scan.good, band_scan.census.mean, np.nan).astype(np.float32),
        "halo_flux": cleaning.binned(band_scan.halo_flux, data.bin),
        "psf": outline.psf,
        **_table_variables(inputs.cube, "frame", spectral=spectral),
    }
    if inputs.reference:
        library = inputs.reference[0].reader
        library_loadings = _loadings(inputs.reference, outline)
        digests["reference"] = _frames_digest(inputs.reference)
        values["reference"] = lazy_cube(library_loadings, digests["reference"], library.frames.label, stacked=spectral)
        values |= _table_variables(inputs.reference, "reference", spectral=spectral)
        coords["reference_frame"] = library.chosen
        good &= [scan.good for scan in inputs.reference]
    values["good"] = good if spectral else good[0]
    if spectral:
        band = outline.band
        coords["channel"] = outline.channels.numbers
        values |= {"wavelength": band.wavelengths, "channel_psf": band.psfs, "spectrum": band.spectrum}
        digests["spectrum"] = digest(band.wavelengths, band.spectrum)
    if dimming.profile:
        separations, transmission = dimming.profile
        coords["transmission_separation"] = separations
        values["transmission"] = transmission
        digests["transmission"] = digest(separations, transmission)
    if dimming.map is not None:
        values["transmission_map"] = dimming.map
        digests["transmission"] = digest(dimming.map, dimming.map_star)
    if dimming.frame_flux is not None:
        values["frame_flux"] = cleaning.binned(dimming.frame_flux, data.bin)
        digests["frame_flux"] = digest(dimming.frame_flux)
    attributes = _attributes(inputs, unbinned_angles, dimming, digests)
    return with_offsets(dataset(values, coords, attributes))


def _channels_in(observation: xr.Dataset) -> Channels:
    """Return the channels of an observation. Those of its files that are not used have the wavelength NaN."""
    if "wavelength" not in observation:
        return Channels(numbers=(0,), count=1)
    numbers = observation["channel"].values.tolist()
    wavelengths = np.full(observation.attrs["channel_count"], np.nan)
    wavelengths[numbers] = observation["wavelength"].values
    return Channels(tuple(numbers), len(wavelengths), wavelengths)


def with_spectrum(observation: xr.Dataset, spectrum: CheckedNumbers | None) -> xr.Dataset:
    """Return the observation with the band's PSF and FWHM for fake planets of this spectrum.

    With None it keeps its own spectrum. Its PSF may still change, since channels may have been selected from it.
    """
    channels = _channels_in(observation)
    if channels.wavelengths is None:
        channels.spectrum(spectrum)  # refuses any spectrum but None
        return observation
    values = observation["spectrum"].values if spectrum is None else channels.spectrum(spectrum)
    wavelengths = channels.wavelengths[list(channels.numbers)]
    band = Band.of(wavelengths, observation["channel_psf"].values, values)
    psf_is_same = np.allclose(band.psf, observation["psf"], rtol=1e-9, atol=0)
    if psf_is_same and np.allclose(band.spectrum, observation["spectrum"]):
        return observation

    new_variables = dataset({"psf": band.psf, "spectrum": band.spectrum}, {}, {}).data_vars
    changed = observation.assign(new_variables)
    fwhm_model = observation.attrs.get("fwhm_model")  # there is none if the FWHM was given as a number
    if fwhm_model:
        changed = changed.assign_attrs(fwhm=fitted_fwhm_of(band.psf, fwhm_model))
    return changed
