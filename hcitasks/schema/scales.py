"""This module converts lengths in FWHM, arcsec or mas into pixels."""

from dataclasses import dataclass

import xarray as xr

from ..errors import InputError
from ..types import Length, Sector
from .values import split_length


@dataclass(frozen=True)
class Scales:
    """Scales holds the units of an observation's lengths, and the sector in which it may be measured."""

    fwhm: float  # px
    pixel_scale: float | None = None  # arcsec per px
    sector: Sector | None = None

    @classmethod
    def of(cls, dataset: xr.Dataset) -> "Scales":
        sector = dataset.attrs.get("sector")
        return cls(
            fwhm=float(dataset.attrs["fwhm"]),
            pixel_scale=dataset.attrs.get("pixel_scale"),
            sector=None if sector is None else (float(sector[0]), float(sector[1])),
        )

    def pixels_per(self, unit: str, what: str) -> float:
        """Return the pixels in one ``unit``. ``what`` names the length in an error message."""
        if unit in ("fwhm", "px"):
            return self.fwhm if unit == "fwhm" else 1.0
        if self.pixel_scale is None:
            raise InputError(
                f"{what} is in {unit}, but the size of a pixel is unknown. Give pixel_scale, in arcsec per px."
            )
        return (1e-3 if unit == "mas" else 1.0) / self.pixel_scale

    def pixels(self, length: Length, what: str) -> float:
        number, unit = split_length(length)
        return number * self.pixels_per(unit, what)
