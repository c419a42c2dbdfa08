"""This module proposes the key ``epoch`` from the headers of the science frames."""

from datetime import datetime

import numpy as np

from .proposal import Proposal

#: The keywords that hold a Modified Julian Date, with the middle of the exposure first.
_MJD_KEYWORDS = ("MJD-AVG", "MJD-MID", "EXPMID", "MJD-OBS", "MJD", "MJDSRT", "EXPSTART")
_MJD_RANGE = (40_000, 99_000)  # from 1968; some instruments write a time of day or a full Julian Date there


def find_epoch(proposal: Proposal) -> None:
    """Set the epoch to the mean of the files' MJDs, or else to the first file's DATE-OBS."""
    for keyword in _MJD_KEYWORDS:
        dates = np.array([array.number(keyword) for array in proposal.cube_arrays], float)
        if ((dates > _MJD_RANGE[0]) & (dates < _MJD_RANGE[1])).all():
            proposal.layout.data["epoch"] = round(float(dates.mean()), 4)
            return
    try:
        moment = datetime.fromisoformat(proposal.first_cube_array.text("DATE-OBS"))
    except ValueError:
        return
    if moment.year > 1970:  # a clock that was never set gives that year or an earlier one
        proposal.layout.data["epoch"] = moment.isoformat(timespec="minutes")
