"""SPHERE, at the VLT, is read as its data centre and as the pipeline vlt-sphere leave it.

The facts are from vlt-sphere's ImagingReduction.py, IFS.py and its two .ini files.
"""

import re

from ..layout import Layout
from ..stored import Stored
from .instrument import Aside, Instrument, Role

IRDIS_PIXEL, IFS_PIXEL = 0.01225, 0.00746  # arcsec


class _Sphere(Instrument):
    below_half = 0.0

    def pixel_scale(self, array: Stored) -> float | None:
        return IFS_PIXEL if len(array.shape) == 4 and array.shape[0] > 2 else IRDIS_PIXEL  # IRDIS has two bands


class SphereDataCentre(_Sphere):
    name = "SPHERE data centre"
    preferred = (("angles", "para_rotation_cube"), ("psf", "psf_master_cube"))
    sign_warning = (
        "Angles from the SPHERE data centre usually have to be negated. "
        "Set angle_sign to -1, or to 1 if they already are."
    )

    def recognises(self, array: Stored) -> bool:
        return bool(re.search("REDUCED_(SPECTRAL_)?MASTER_CUBE|PARA_ROTATION_CUBE", array.path.name.upper()))

    def finish(self, layout: Layout, files: list[Stored]) -> None:
        layout.data["angle_sign"] = -1
        layout.notes["angle_sign"] = "the data centre's angles are usually negated; check it on a known source"


class VltSphere(_Sphere):
    name = "vlt-sphere"
    preferred = (("angles", "science_derot"), ("psf", "psf_cube"), ("wavelengths", r"\Wwavelength\.fits$"))
    centre_doubt = "the star is at N/2 with cpix=True, and half a pixel lower with cpix=False"

    def recognises(self, array: Stored) -> bool:
        return bool(re.match(r"(science|psf|starcenter)_cube(_scaled)?\.fits", array.path.name))

    def role(self, array: Stored) -> Role:
        name = array.path.name
        if name.startswith("science_cube_scaled") and not array.path.with_name(name.replace("_scaled", "")).exists():
            return Aside("are rescaled by wavelength, which moves the planets. Give science_cube.fits")
        return Aside() if "_scaled" in name or name.startswith("starcenter") else super().role(array)

    def unit(self, array: Stored) -> str:
        return array.text("UNIT")

    def finish(self, layout: Layout, files: list[Stored]) -> None:
        own_psf = str(files[0].path.with_name(files[0].path.name.replace("science", "psf")))
        if self.unit(files[0]) == "ADU/s" and layout.data.get("psf") == own_psf:
            layout.data["psf_scale"] = 1.0
            layout.notes["psf_scale"] = "both cubes are in ADU/s: vlt-sphere has divided out exposures and filters"
            del layout.todo["psf_scale"]
