"""The report's plots, for notebooks. Each returns a Bokeh layout for ``bokeh.io.show``.

All take the Dataset that `hcitasks.run` returns. They also take the step that makes their variables, once
computed: `contrast_grid` for the first three, `search` for `residual`, and `diagnose` for the last three.
"""

from .report.curves import limits, throughput
from .report.grids import grid
from .report.images import residual
from .report.noise import correlation, qq, shapiro

__all__ = ["correlation", "grid", "limits", "qq", "residual", "shapiro", "throughput"]
