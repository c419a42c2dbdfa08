"""The Exoplanet Imaging Data Challenge names its files <instrument>_{cube,pa,psf,pxscale,wls}_<id>.fits."""

import re

from ..stored import Stored
from .instrument import Instrument

_WORDS = {"angles": "pa", "psf": "psf", "pixel_scale": "pxscale", "wavelengths": "wls"}


class DataChallenge(Instrument):
    name = "Exoplanet Imaging Data Challenge"

    def recognises(self, array: Stored) -> bool:
        name = array.path.name
        return "_cube_" in name and array.path.with_name(name.replace("_cube_", "_pxscale_")).exists()

    def setting(self, array: Stored) -> tuple[str, ...]:
        return (array.path.name.split(".")[0],)

    def goes_with(self, cube: Stored, key: str) -> list[str]:
        return [re.escape(cube.path.name.lower().replace("_cube_", f"_{_WORDS[key]}_"))] if key in _WORDS else []
