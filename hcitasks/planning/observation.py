"""This module turns the [data] table into the observation Dataset. The frames are scanned once, but not kept."""

import json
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
from ..inputs.timing import exposed_share
from ..runfile.data_keys import DataTable
from ..schema.values import CheckedNumbers
from ..types import Array, ArraySource, Record
from .angles import check_known
from .band_inputs import fitted_width
from .channels import Channels
from .checks import CHECKS
from .cube import Scan
from .evidence import Evidence
from .outline import Outline
from .scans import of_band, scan_channels, science_frames, starless_channels


@dataclass(frozen=True, kw_only=True)
class Inputs:
    """Inputs holds everything that was read and checked, with a scan of each channel of the cube and reference."""

    outline: Outline
    cube: list[Scan]
    reference: list[Scan]
    warnings: list[str]
    only_science: bool  # every frame of the reference is one of the cube's

    def moved(self, data: DataTable) -> "Inputs":
        """Return the same inputs, with frames that came as arrays read from the files that ``data`` names."""

        def scan_at(scan: Scan, source: ArraySource | None) -> Scan:
            frames = scan.reader.frames
            if isinstance(source, str) and not isinstance(frames.parts[0], str):
                frames = replace(frames, parts=(source,))
            return replace(scan, reader=replace(scan.reader, frames=frames))

        cube = [scan_at(scan, data.cube) for scan in self.cube]
        reference = [scan_at(scan, data.reference) for scan in self.reference]
        outline = replace(self.outline, data=data, frames=cube[0].reader.frames)
        return replace(self, outline=outline, cube=cube, reference=reference)


def read_inputs(outline: Outline) -> Inputs:
    """Scan the cube and the reference library, and run the checks of the data.

    If channels prove unusable, it starts again without them, and the result holds another outline.
    """
    cube, lost, cube_warnings = scan_channels(outline, outline.frames, outline.chosen)
    starless = [] if lost else starless_channels(outline, cube)
    reference: list[Scan] = []
    reference_warnings: list[str] = []
    only_science = False
    if (others := outline.reference) and not (lost or starless):
        reference, lost, reference_warnings = scan_channels(outline, others, np.arange(others.count))
        if not lost and (shared := science_frames(cube, reference)).any():
            numbers, only_science = reference[0].reader.chosen, bool(shared.all())
            if not only_science:
                reference, lost, reference_warnings = scan_channels(outline, others, numbers[~shared])
            note = (
                f"{shared.sum()} frame(s) of the reference are science frames: {listing(numbers[shared])}. They would "
                "subtract real planets and not fake ones, and make the limits too deep, so they cannot be in the "
                "library."
            )
            reference_warnings = [note + " They were left out." * (not only_science), *reference_warnings]
    if lost or starless:
        inputs = read_inputs(outline.without(lost or starless))
        notes = [
            f"The frames of channel {n} show no star, so no planet could be seen in them. It was left out."
            for n in starless
        ]
        return replace(inputs, warnings=[*notes, *inputs.warnings])
    check_known(outline.angles, cube[0].reader.chosen, outline.data)
    seen = Evidence(outline, cube, reference)
    with one_thread():
        doubts = [warning for check in CHECKS for warning in check(seen)]
    # The checks name causes, of which the repairs may be mere signs, so they come first.
    warnings = [*doubts, *outline.warnings, *cube_warnings, *reference_warnings]
    cube, reference = ([replace(scan, meter=None) for scan in scans] for scans in (cube, reference))
    return Inputs(outline=outline, cube=cube, reference=reference, warnings=warnings, only_science=only_science)


def _table(scans: list[Scan], prefix: str, *, spectral: bool) -> dict[str, Data]:
    """Return the variables of the channels' tables of frames."""
    tables = [asdict(scan.table) for scan in scans]
    columns = {name: np.array([table[name] for table in tables], np.float32) for name in tables[0]}
    return {f"{prefix}_{name}": values if spectral else values[0] for name, values in columns.items()}


def _loadings(scans: list[Scan], outline: Outline) -> list[Loading]:
    """Return how a worker loads each channel's frames, with bad pixels mended and nothing else changed."""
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


def _science_loadings(scans: list[Scan], outline: Outline, angles: Array, dimming: Dimming) -> list[Loading]:
    """Return how a worker loads each channel of the cube, with known companions removed and frames binned."""
    companions = list(outline.companions())
    return [
        replace(
            loading,
            angles=angles,
            companions=tuple((r, angle, float(fluxes[c])) for r, angle, fluxes in companions),
            dimming=dimming,
            bin=outline.data.bin,
        )
        for c, loading in enumerate(_loadings(scans, outline))
    ]


def _content(scans: list[Scan]) -> str:
    """Return one digest of the frames of all channels."""
    return scans[0].reader.digest if len(scans) == 1 else digest(*(scan.reader.digest for scan in scans))


def _attributes(inputs: Inputs, turning: Array, dimming: Dimming, digests: dict[str, str]) -> Record:
    """Return the observation's attributes. ``turning`` holds the unbinned angles, unwrapped if they are binned."""
    outline = inputs.outline
    data = outline.data
    spectral = outline.channels.wavelengths is not None
    bins = [turning[i : i + data.bin] for i in range(0, len(turning), data.bin)] if data.bin > 1 else []
    exposed, step = exposed_share(outline.frames), geometry.largest_step(outline.angles)
    return {
        "name": data.name,
        "fwhm": float(outline.scales.fwhm),
        "pixel_scale": data.pixel_scale,
        "star_center": outline.field.star,
        "transmission_center": None if dimming.map is None else dimming.map_star,
        "sector": data.sector,
        "channel_count": outline.channels.count if spectral else None,
        "fwhm_model": data.fwhm if spectral and isinstance(data.fwhm, str) else None,
        "bin_smear": max((float(np.ptp(part)) for part in bins), default=0.0),
        "exposure_smear": None if exposed is None else exposed * step,
        "angle_step": step,
        "only_science": 1 if inputs.only_science else None,
        "input_digests": json.dumps(digests),
        "warnings": "\n".join(inputs.warnings),
    }


def observation_of(inputs: Inputs) -> xr.Dataset:
    """Build the observation Dataset, whose cube and reference library are lazy."""
    outline = inputs.outline
    data = outline.data
    reader = inputs.cube[0].reader
    spectral = outline.channels.wavelengths is not None
    whole = of_band(inputs.cube, outline.band.weights)
    angles = outline.angles[reader.chosen]
    dimming = outline.dimming.of_frames(reader.chosen)
    turning = geometry.unwrap(angles) if data.bin > 1 else angles  # so that no bin averages across 360 degrees
    loadings = _science_loadings(inputs.cube, outline, angles, dimming)
    good = np.array([scan.good for scan in inputs.cube])
    values: dict[str, Data] = {
        "cube": lazy_cube(loadings, _content(inputs.cube), reader.frames.label, stacked=spectral),
        "angles": cleaning.binned(turning, data.bin),
        "mean_frame": np.where(whole.good, whole.census.mean, np.nan).astype(np.float32),
        "halo_flux": cleaning.binned(whole.halo_flux, data.bin),
        "psf": outline.psf,
        **_table(inputs.cube, "frame", spectral=spectral),
    }
    coords: Record = {"frame": reader.chosen}
    digests = {"cube": _content(inputs.cube), "angles": digest(angles), "psf": digest(outline.psf)}
    if scans := inputs.reference:
        digests["reference"] = _content(scans)
        place = scans[0].reader.frames.label
        values["reference"] = lazy_cube(_loadings(scans, outline), _content(scans), place, stacked=spectral)
        values |= _table(scans, "reference", spectral=spectral)
        coords["reference_frame"] = scans[0].reader.chosen
        good &= [scan.good for scan in scans]
    values["good"] = good if spectral else good[0]
    if spectral:
        band = outline.band
        coords["channel"] = outline.channels.numbers
        values |= {"wavelength": band.wavelengths, "channel_psf": band.psfs, "spectrum": band.spectrum}
        digests["spectrum"] = digest(band.wavelengths, band.spectrum)
    if dimming.profile:
        coords["transmission_separation"], values["transmission"] = dimming.profile
        digests["transmission"] = digest(*dimming.profile)
    if dimming.map is not None:
        values["transmission_map"] = dimming.map
        digests["transmission"] = digest(dimming.map, dimming.map_star)
    if dimming.frame_flux is not None:
        values["frame_flux"] = cleaning.binned(dimming.frame_flux, data.bin)
        digests["frame_flux"] = digest(dimming.frame_flux)
    return with_offsets(dataset(values, coords, _attributes(inputs, turning, dimming, digests)))


def with_spectrum(observation: xr.Dataset, spectrum: CheckedNumbers | None) -> xr.Dataset:
    """Return the observation with the band's PSF and FWHM for fake planets of this spectrum.

    With None it keeps its own spectrum. Its PSF may still change, since channels may have been selected from it.
    """
    if "wavelength" not in observation:
        Channels((0,), 1).spectrum(spectrum)  # refuses any spectrum
        return observation
    numbers = observation["channel"].values.tolist()
    wavelengths = np.full(observation.attrs["channel_count"], np.nan)
    wavelengths[numbers] = observation["wavelength"].values
    channels = Channels(tuple(numbers), len(wavelengths), wavelengths)
    shape = observation["spectrum"].values if spectrum is None else channels.spectrum(spectrum)
    band = Band.of(wavelengths[numbers], observation["channel_psf"].values, shape)
    if np.allclose(band.psf, observation["psf"], rtol=1e-9, atol=0) and np.allclose(
        band.spectrum, observation["spectrum"]
    ):
        return observation
    model = observation.attrs.get("fwhm_model")
    changed = observation.assign(dataset({"psf": band.psf, "spectrum": band.spectrum}, {}, {}).data_vars)
    return changed.assign_attrs({"fwhm": fitted_width(band.psf, model)} if model else {})
