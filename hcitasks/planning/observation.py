"""From the [data] table to the observation Dataset. The frames are scanned once here, but not kept."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from ..graphs.observation import digest, lazy_cube
from ..graphs.tasks.residuals import Loading
from ..graphs.variables import Data, dataset
from ..imaging import cleaning, geometry
from ..imaging.injection import flux_ratio
from ..inputs.frames import Frames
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
        """The same values, read from the files that ``data`` names."""

        def scan_at(scan: Scan, source: ArraySource) -> Scan:
            frames = Frames.find(source, scan.reader.frames.what, data.channel)
            return replace(scan, reader=replace(scan.reader, frames=frames))

        cube = scan_at(self.cube, data.cube)
        reference = (
            None if self.reference is None or data.reference is None else scan_at(self.reference, data.reference)
        )
        outline = replace(self.outline, data=data, frames=cube.reader.frames)
        return replace(self, outline=outline, cube=cube, reference=reference)


def read_inputs(outline: Outline) -> Inputs:
    cube, cube_warnings = scan_frames(outline.frames, outline.chosen, outline.field)
    check_known(outline.angles, cube.reader.chosen, outline.data)
    reference = None
    reference_warnings = list[str]()
    if outline.reference:
        reference, reference_warnings = scan_frames(
            outline.reference, np.arange(outline.reference.count), outline.field
        )
    doubts = [warning for check in CHECKS for warning in check(outline, cube)]
    warnings = [*outline.warnings, *cube_warnings, *reference_warnings, *doubts]
    return Inputs(outline=outline, cube=cube, reference=reference, warnings=warnings)


def _companions(outline: Outline) -> Iterator[tuple[float, float, float]]:
    for companion in outline.data.companions:
        separation = outline.scales.pixels(companion.separation, "A companion's separation")
        transmission = np.interp(separation, *outline.transmission) if outline.transmission else 1
        yield separation, companion.position_angle % 360, float(flux_ratio(companion.contrast) * transmission)


def _loading(scan: Scan, outline: Outline) -> Loading:
    """Of frames from which nothing is taken out."""
    return Loading(
        read=scan.reader,
        angles=np.zeros(len(scan.reader.chosen)),
        good=scan.census.good,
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
    turning = geometry.unwrap(angles) if data.bin > 1 else angles
    loading = replace(
        _loading(inputs.cube, outline), angles=angles, companions=tuple(_companions(outline)), bin=data.bin
    )
    values: dict[str, Data] = {
        "cube": lazy_cube(loading, reader.digest, reader.frames.label),
        "angles": cleaning.binned(turning, data.bin),
        "good": inputs.cube.census.good,
        "psf": outline.psf,
    }
    coords = {}
    digests = {"cube": reader.digest, "angles": digest(angles), "psf": digest(outline.psf)}
    if scan := inputs.reference:
        values["reference"] = lazy_cube(_loading(scan, outline), scan.reader.digest, scan.reader.frames.label)
        values["good"] = inputs.cube.census.good & scan.census.good
        digests["reference"] = scan.reader.digest
    if outline.transmission:
        coords["transmission_separation"], values["transmission"] = outline.transmission
        digests["transmission"] = digest(*outline.transmission)
    bins = [turning[i : i + data.bin] for i in range(0, len(turning), data.bin)] if data.bin > 1 else []
    attrs = {
        "name": data.name,
        "fwhm": float(outline.scales.fwhm),
        "pixel_scale": data.pixel_scale,
        "star_center": outline.field.star,
        "sector": data.sector,
        "bin_smear": max((float(np.ptp(part)) for part in bins), default=0.0),
        "input_digests": json.dumps(digests),
        "warnings": "\n".join(inputs.warnings),
    }
    return dataset(values, coords, attrs)
