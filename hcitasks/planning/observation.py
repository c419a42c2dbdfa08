"""From the [data] table to the observation Dataset. The frames are scanned once here, but not kept."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from ..graphs.observation import digest, lazy_cube
from ..graphs.tasks.residuals import Loading
from ..graphs.variables import Data, dataset
from ..imaging import cleaning, geometry
from ..imaging.injection import flux_ratio
from ..runfile.keys import DataTable
from ..types import ArraySource
from .angles import check_known
from .checks import CHECKS
from .frames import Scan, scan_frames
from .outline import Outline


@dataclass(frozen=True, kw_only=True)
class Inputs:
    """Everything that was read and checked."""

    outline: Outline
    cube: Scan
    reference: Scan | None
    warnings: list[str]

    def moved(self, data: DataTable) -> "Inputs":
        """The same values, with frames that were arrays read from the files that ``data`` names."""

        def scan_at(scan: Scan, source: ArraySource | None) -> Scan:
            frames = scan.reader.frames
            if isinstance(source, str) and not isinstance(frames.parts[0], str):
                frames = replace(frames, parts=(source,))
            return replace(scan, reader=replace(scan.reader, frames=frames))

        cube = scan_at(self.cube, data.cube)
        reference = self.reference and scan_at(self.reference, data.reference)
        outline = replace(self.outline, data=data, frames=cube.reader.frames)
        return replace(self, outline=outline, cube=cube, reference=reference)


def read_inputs(outline: Outline) -> Inputs:
    fwhm = min(outline.scales.fwhm, outline.fitted_fwhm)
    scan = partial(scan_frames, field=outline.field, fwhm=fwhm, data=outline.data)
    cube, cube_warnings = scan(outline.frames, outline.chosen)
    check_known(outline.angles, cube.reader.chosen, outline.data)
    others = outline.reference
    reference, reference_warnings = scan(others, np.arange(others.count)) if others else (None, [])
    doubts = [warning for check in CHECKS for warning in check(outline, cube)]
    warnings = [*outline.warnings, *cube_warnings, *reference_warnings, *doubts]
    return Inputs(outline=outline, cube=cube, reference=reference, warnings=warnings)


def _companions(outline: Outline) -> Iterator[tuple[float, float, float]]:
    for companion in outline.data.companions:
        separation = outline.scales.pixels(companion.separation, "A companion's separation")
        yield separation, companion.position_angle % 360, float(flux_ratio(companion.contrast))


def _loading(scan: Scan, outline: Outline) -> Loading:
    """Of frames from which nothing is taken out."""
    return Loading(
        read=scan.reader,
        angles=np.zeros(len(scan.reader.chosen)),
        good=scan.good,
        spikes=scan.spikes,
        mean=scan.census.mean,
        dtype=scan.reader.dtype,
        star=outline.field.star,
        psf=outline.psf,
    )


def observation_of(inputs: Inputs) -> xr.Dataset:
    outline = inputs.outline
    data = outline.data
    reader = inputs.cube.reader
    angles = outline.angles[reader.chosen]
    dimming = outline.dimming.of_frames(reader.chosen)
    turning = geometry.unwrap(angles) if data.bin > 1 else angles
    loading = replace(
        _loading(inputs.cube, outline),
        angles=angles,
        companions=tuple(_companions(outline)),
        dimming=dimming,
        bin=data.bin,
    )
    values: dict[str, Data] = {
        "cube": lazy_cube(loading, reader.digest, reader.frames.label),
        "angles": cleaning.binned(turning, data.bin),
        "good": inputs.cube.good,
        "mean_frame": np.where(inputs.cube.good, inputs.cube.census.mean, np.nan).astype(np.float32),
        "halo_flux": cleaning.binned(inputs.cube.halo_flux, data.bin),
        "psf": outline.psf,
    }
    coords = {}
    digests = {"cube": reader.digest, "angles": digest(angles), "psf": digest(outline.psf)}
    if scan := inputs.reference:
        values["reference"] = lazy_cube(_loading(scan, outline), scan.reader.digest, scan.reader.frames.label)
        values["good"] = inputs.cube.good & scan.good
        digests["reference"] = scan.reader.digest
    if dimming.profile:
        coords["transmission_separation"], values["transmission"] = dimming.profile
        digests["transmission"] = digest(*dimming.profile)
    if dimming.map is not None:
        values["transmission_map"] = dimming.map
        digests["transmission"] = digest(dimming.map, dimming.map_star)
    if dimming.frame_flux is not None:
        values["frame_flux"] = cleaning.binned(dimming.frame_flux, data.bin)
        digests["frame_flux"] = digest(dimming.frame_flux)
    bins = [turning[i : i + data.bin] for i in range(0, len(turning), data.bin)] if data.bin > 1 else []
    attrs = {
        "name": data.name,
        "fwhm": float(outline.scales.fwhm),
        "pixel_scale": data.pixel_scale,
        "star_center": outline.field.star,
        "transmission_center": None if dimming.map is None else dimming.map_star,
        "sector": data.sector,
        "bin_smear": max((float(np.ptp(part)) for part in bins), default=0.0),
        "input_digests": json.dumps(digests),
        "warnings": "\n".join(inputs.warnings),
    }
    return dataset(values, coords, attrs)
