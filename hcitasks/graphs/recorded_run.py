"""This module reads what finished results record of their run file, in their attribute ``run``."""

import tomllib
from dataclasses import dataclass

import xarray as xr

from ..statistics.t_statistic import Measurement
from ..types import Record


@dataclass(frozen=True)
class RecordedRun:
    """A RecordedRun holds a run file's tables. The results of the single steps, and of an import, lack most."""

    tables: Record
    attrs: Record  # of the results

    @classmethod
    def of(cls, results: xr.Dataset) -> "RecordedRun":
        """Read the run file that some results record."""
        return cls(tomllib.loads(results.attrs.get("run", "")), results.attrs)

    def table(self, name: str) -> Record:
        """Return the keys of one table, or none if it is missing."""
        return self.tables.get(name, {})

    @property
    def measurement(self) -> Measurement:
        """Return how sources were measured."""
        statistics = self.table("statistics")
        keys = {key: statistics[key] for key in ("photometry", "signal", "search", "rotations") if key in statistics}
        sector = tuple(self.attrs["sector"]) if "sector" in self.attrs else None
        return Measurement(self.attrs["fwhm"], sector=sector, **keys)

    @property
    def companions(self) -> list[Record]:
        """Return the known companions that were subtracted."""
        return self.table("data").get("companions", [])

    @property
    def spectral_mode(self) -> str:
        """Return "asdi" or "adi", for a spectral cube."""
        return self.table("reduction")["spectral"]

    @property
    def is_detection_map(self) -> bool:
        return self.table("reduction").get("detection_map", False)

    @property
    def star_name(self) -> str:
        """Return the name that joins a star's epochs, or "". `planet_limits` records it as an attribute."""
        return self.attrs.get("star") or self.table("star").get("name", "")
