"""The Exoplanet Imaging Data Challenge names its files <instrument>_{cube,pa,psf,pxscale,wls}_<id>.fits."""

import re

from ..stored import Stored
from .instrument import Instrument

#: The word that a file has instead of "cube", by run-file key.
_WORDS = {"angles": "pa", "psf": "psf", "pixel_scale": "pxscale", "wavelengths": "wls"}


class DataChallenge(Instrument):
    name = "Exoplanet Imaging Data Challenge"

    def recognises(self, array: Stored) -> bool:
        name = array.path.name
        return "_cube_" in name and array.path.with_name(name.replace("_cube_", "_pxscale_")).exists()

    def setting(self, array: Stored) -> tuple[str, ...]:
        stem, _, _ = array.path.name.partition(".")
        return (stem,)  # each cube is a data set of its own

    def name_patterns(self, cube: Stored, key: str) -> list[str]:
        if key not in _WORDS:
            return []
        name = cube.path.name.lower().replace("_cube_", f"_{_WORDS[key]}_")
        return [re.escape(name)]
