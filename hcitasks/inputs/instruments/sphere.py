"""SPHERE, at the VLT, is read as its data centre and as the pipeline vlt-sphere leave it.

The facts are from vlt-sphere's ImagingReduction.py, IFS.py and its two .ini files.
"""

import re

from ..layout import Layout
from ..stored import Stored
from .instrument import Instrument, Role, Unused

IRDIS_PIXEL = 0.01225  # arcsec
IFS_PIXEL = 0.00746  # arcsec
_IRDIS_CHANNELS = 2


class _Sphere(Instrument):
    centre_offset = 0.0

    def pixel_scale(self, array: Stored) -> float | None:
        is_ifs = len(array.shape) == 4 and array.shape[0] > _IRDIS_CHANNELS  # (channel, time, y, x)
        return IFS_PIXEL if is_ifs else IRDIS_PIXEL


class SphereDataCentre(_Sphere):
    name = "SPHERE data centre"
    file_patterns = (("angles", "para_rotation_cube"), ("psf", "psf_master_cube"))
    sign_warning = (
        "Angles from the SPHERE data centre usually have to be negated. "
        "Set angle_sign to -1, or to 1 if they already are."
    )

    def recognises(self, array: Stored) -> bool:
        return bool(re.search("REDUCED_(SPECTRAL_)?MASTER_CUBE|PARA_ROTATION_CUBE", array.path.name.upper()))

    def finish(self, layout: Layout, files: list[Stored]) -> None:
        """Propose the angles' sign in the run file that `init` writes, with a comment that asks the user to check."""
        layout.data["angle_sign"] = -1
        layout.notes["angle_sign"] = "the data centre's angles are usually negated; check it on a known source"


class VltSphere(_Sphere):
    name = "vlt-sphere"
    file_patterns = (("angles", "science_derot"), ("psf", "psf_cube"), ("wavelengths", r"\Wwavelength\.fits$"))
    centre_warning = "the star is at N/2 with cpix=True, and half a pixel lower with cpix=False"

    def recognises(self, array: Stored) -> bool:
        return bool(re.match(r"(science|psf|starcenter)_cube(_scaled)?\.fits", array.path.name))

    def role(self, array: Stored) -> Role:
        name = array.path.name
        if name.startswith("science_cube_scaled") and not array.path.with_name(name.replace("_scaled", "")).exists():
            return Unused("are rescaled by wavelength, which moves the planets. Give science_cube.fits")
        if "_scaled" in name or name.startswith("starcenter"):
            return Unused()
        return super().role(array)

    def unit(self, array: Stored) -> str:
        return array.text("UNIT")

    def finish(self, layout: Layout, files: list[Stored]) -> None:
        """Set psf_scale to 1 if the pipeline has normalised the cube, and the PSF is its own."""
        cube = files[0]
        psf_path = cube.path.with_name(cube.path.name.replace("science", "psf"))
        if self.unit(cube) == "ADU/s" and layout.data.get("psf") == str(psf_path):
            layout.data["psf_scale"] = 1.0
            layout.notes["psf_scale"] = "both cubes are in ADU/s: vlt-sphere has divided out exposures and filters"
            del layout.todo["psf_scale"]
