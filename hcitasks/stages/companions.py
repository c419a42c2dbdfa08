"""This stage measures the candidates, and owns the key that has a run fit and remove the real ones."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr

from ..errors import InputError
from ..graphs.recorded_run import RecordedRun
from ..graphs.tasks.candidate_tasks import FakePlanets, Found, Removed, list_candidates
from ..graphs.variables import Registry
from ..planets.error_budget import CALIBRATED, ErrorBudget
from ..schema.table import Table
from ..types import Array
from .search import Search
from .stage import Request, Stage

#: What `ErrorBudget.measured` says of a source: the unit and meaning of each quantity, which has an error too.
_QUANTITIES = {
    "separation": ("FWHM", "separation"),
    "position_angle": ("deg", "position angle"),
    "contrast": ("mag", "contrast"),
    "ra_offset": ("mas", "offset to the east"),
    "dec_offset": ("mas", "offset to the north"),
    "apparent_magnitude": ("mag", "apparent magnitude"),
    "absolute_magnitude": ("mag", "absolute magnitude, if bound,"),
}


def measured_variables(prefix: str, dims: str, source: str) -> Registry:
    """Describe the variables of `ErrorBudget.measured` for some kind of ``source``, with a prefix to their names."""
    variables = {}
    for name, (unit, meaning) in _QUANTITIES.items():
        variables[f"{prefix}{name}"] = (dims, unit, f"{meaning} of {source}")
        variables[f"{prefix}{name}_error"] = (dims, unit, f"standard error of the {meaning} of {source}")
    variables[f"{prefix}radec_correlation"] = (dims, "1", f"correlation of the errors of the two offsets of {source}")
    return variables


def left_out_of_errors(data: Mapping[str, Any], star: Mapping[str, Any]) -> str:
    """Return the sentence that names the errors which the tables [data] and [star] lack, or "" if they have all."""
    missing = [f"{key}_error" for key in CALIBRATED if data.get(f"{key}_error") is None]
    missing += [
        f"{key}_error"
        for key in ("magnitude", "distance")
        if star.get(key) is not None and star.get(f"{key}_error") is None
    ]
    return f"The errors leave out what the run file does not give: {', '.join(missing)}." if missing else ""


def _budget(request: Request) -> ErrorBudget:
    """Gather the scales and their errors from the tables [data] and [star]."""
    data_table: Any = request.tables.get("data")
    data = dict(data_table or {})
    star = dict(request.tables.get("star") or {})
    pixel_scale = request.scales.pixel_scale
    scale_error = data.get("pixel_scale_error")
    flux_error = data.get("psf_scale_error")
    return ErrorBudget(
        fwhm=request.scales.fwhm,
        pixel_scale=pixel_scale,
        star_center_error=data.get("star_center_error"),
        relative_scale_error=scale_error / pixel_scale if scale_error is not None and pixel_scale else None,
        north_error=data.get("angle_offset_error"),
        relative_flux_error=None if flux_error is None else flux_error / float(np.mean(data_table.scale)),
        **{key: star.get(key) for key in ("magnitude", "magnitude_error", "distance", "distance_error")},
    )


class CandidatesTable(Table):
    """A CandidatesTable is the run file's table [candidates]."""

    remove: bool = False
    """`true` [fits and subtracts](candidates.md#removing-them) every real source before the limits are computed."""


@dataclass(frozen=True)
class Companions(Stage):
    """Companions gives each candidate its contrast and its offsets, and adds those that the run has ``removed``."""

    name = "candidates"
    summary = "measure the candidates"
    reads = Found._fields
    tables: ClassVar = {"candidates": CandidatesTable}
    variables: ClassVar[Registry] = {
        "candidate_removed": ("candidate", "1", "whether a candidate was fitted, and subtracted from the frames"),
        "candidate_paired": ("candidate", "1", "whether another of about its height lies opposite the star"),
        **measured_variables("candidate_", "candidate", "a candidate"),
        "candidate_significance": Search.variables["candidate_significance"],
        "residual_with_sources": ("n_components y x", "flux", "residual before any candidate was removed"),
    }

    budget: ErrorBudget
    removes: bool = False
    removed: Removed = field(default_factory=Removed)

    @classmethod
    def planned(cls, request: Request) -> Self:
        removes = dict(request.tables.get("candidates") or {}).get("remove", False)
        if removes and dict(request.tables.get("reduction") or {}).get("detection_map"):
            raise InputError(
                "remove = true fits sources, which needs fluxes, and a detection map has none. "
                "Set remove = false under [candidates], or choose another algorithm."
            )
        return cls(request.statistics, _budget(request), removes)

    def task(self, data: xr.Dataset) -> partial[dict[str, Array]]:
        planets = FakePlanets(
            data["contrast"].values, data["separation"].values, self.statistics.measurement, data.attrs["stellar_flux"]
        )
        return partial(list_candidates, planets, self.budget, self.removed)

    def facts(self, field_radius: float) -> dict[str, str]:
        return {"Candidates": "real ones are fitted and removed, which takes more time"} if self.removes else {}

    @staticmethod
    def warnings(results: xr.Dataset) -> list[str]:
        is_paired = results["candidate_paired"].values.astype(bool)
        if not is_paired.any():
            return []
        separations = results["candidate_separation"].values[is_paired]
        angles = results["candidate_position_angle"].values[is_paired]
        where = "; ".join(f"{s:.2f} FWHM, {angle:.1f} degrees" for s, angle in zip(separations, angles, strict=True))
        return [
            f"Candidates of about one height lie on opposite sides of the star ({where}). Speckles come in such pairs, "
            "so confirm them in other data."
        ]

    @staticmethod
    def conclusions(results: xr.Dataset) -> list[str]:
        removed = results[[name for name in results if results[name].dims == ("candidate",)]]
        removed = removed.isel(candidate=results["candidate_removed"].values.astype(bool))
        scale = results.attrs["fwhm"] * 1000 * results.attrs["pixel_scale"] if "pixel_scale" in results.attrs else 1
        unit, digits = ("mas", 1) if "pixel_scale" in results.attrs else ("FWHM", 3)
        lines = []
        for index in range(removed.sizes["candidate"]):
            own = {str(name).removeprefix("candidate_"): float(values[index]) for name, values in removed.items()}
            separation, error = own["separation"] * scale, own["separation_error"] * scale
            lines.append(
                f"Removed a source at {separation:.{digits}f} +- {error:.{digits}f} {unit}, "
                f"position angle {own['position_angle']:.2f} +- {own['position_angle_error']:.2f}, "
                f"contrast {own['contrast']:.2f} +- {own['contrast_error']:.2f} mag."
            )
        run = RecordedRun.of(results)
        left_out = left_out_of_errors(run.table("data"), run.table("star"))
        return [*lines, left_out] if lines and left_out else lines
