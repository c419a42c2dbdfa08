"""This module gathers the variables that the plots of a run's input data show."""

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
    present = [name for name in names if name in observation]
    overview = observation[present].reset_coords(drop=True)

    angles = overview["angles"]
    overview["angles"] = angles.copy(data=unwrap(angles.values))
    first_channel = scene_of(observation, plan.reduction).channels[0]
    mean_frame = overview["mean_frame"]
    overview["mean_frame"] = mean_frame.copy(data=np.where(first_channel.used, mean_frame, np.nan))

    star_in_mirrored_frames = plan.outline.frames.flipped(plan.outline.star_center)
    field = plan.outline.field
    overview.attrs = {
        "fwhm": observation.attrs["fwhm"],
        "field_origin": np.array([field.x0, field.y0]),
        "frame_center": np.array(star_in_mirrored_frames, float),
    }
    return overview
