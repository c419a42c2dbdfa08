"""This module gathers what shows a run's data as they were understood."""

import numpy as np
import xarray as xr

from ..graphs.observation_graph import scene_of
from ..graphs.variables import FRAME_TABLES
from ..imaging.geometry import unwrap
from .plan import Plan


def overview_of(plan: Plan) -> xr.Dataset:
    """Return a small Dataset that shows the data as they were understood: PSF, mean frame, fluxes and angles."""
    observation = plan.observation
    names = ("psf", "mean_frame", "halo_flux", "frame_flux", "angles", "wavelength", "spectrum", *FRAME_TABLES)
    overview = observation[[name for name in names if name in observation]].reset_coords(drop=True)
    used = scene_of(observation, plan.reduction).channels[0].used
    overview["angles"] = overview["angles"].copy(data=unwrap(overview["angles"].values))
    overview["mean_frame"] = overview["mean_frame"].copy(data=np.where(used, overview["mean_frame"], np.nan))
    field = plan.outline.field
    overview.attrs = {
        "fwhm": observation.attrs["fwhm"],
        "field_origin": np.array([field.x0, field.y0]),
        "frame_center": np.array(plan.outline.frames.flipped(plan.outline.star_center), float),
    }
    return overview
