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
        """Return the scales that a Dataset's attributes record."""
        sector = dataset.attrs.get("sector")
        if sector is not None:
            first, last = sector
            sector = (float(first), float(last))
        return cls(
            fwhm=float(dataset.attrs["fwhm"]),
            pixel_scale=dataset.attrs.get("pixel_scale"),
            sector=sector,
        )

    def pixels_per(self, unit: str, what: str) -> float:
        """Return the pixels in one ``unit``. ``what`` names the length in an error message."""
        if unit == "fwhm":
            return self.fwhm
        if unit == "px":
            return 1.0
        if self.pixel_scale is None:
            raise InputError(
                f"{what} is in {unit}, but the size of a pixel is unknown. Give pixel_scale, in arcsec per px."
            )
        arcsec_per_unit = 1e-3 if unit == "mas" else 1.0
        return arcsec_per_unit / self.pixel_scale

    def pixels(self, length: Length, what: str) -> float:
        """Return a length in px. ``what`` names it in an error message."""
        number, unit = split_length(length)
        return number * self.pixels_per(unit, what)
