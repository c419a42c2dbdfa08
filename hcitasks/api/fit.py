"""This module measures where a companion is, and how bright."""

import math
from collections.abc import Iterator

import numpy as np
import xarray as xr

from ..clusters.choice import Cluster, choose_site
from ..clusters.progress import stage
from ..errors import InputError, listing, warn
from ..graphs import companion_graph
from ..planning.plan import Plan, make_plan
from ..runfile.document import read_run_file
from ..stages.masses import Masses
from ..statistics.negative_injection import Solution
from ..types import Length, RunFileSource
from .position import position_in, removed_near


def _doubts(plan: Plan, found: Solution, ridge: float, result: xr.Dataset) -> Iterator[str]:
    """Yield the warnings that a finished fit calls for."""
    if found.left > 5:  # a good fit leaves about 1
        yield (
            f"The fit leaves {found.left:.0f} times the noise of its ring at the source. "
            "It may have failed to find the true minimum, and its errors may be too small. "
            "Check the PSF and star_center, and try fewer components."
        )
    if ridge > 1.5:  # noise reaches this on both sides of about one source in five hundred
        yield (
            f"The source lies on extended light, such as a disc, at {ridge:.1f} times the noise. The fit takes some of "
            "that for the source's, so its contrast is too bright by more than its error. Subtract a model of that "
            "light from the frames first."
        )
    if not result["contrast_error"] < 0.5:  # mag; it is infinite if a trial found nothing
        yield (
            "Fake planets of this contrast are hardly recovered, so the source is too faint to be fitted, or there is "
            f"none at {result['separation'].item():.2f} FWHM. A separation without a unit is in FWHM. Test the source "
            "with detect before you list it."
        )
    if found.spectrum is None and "wavelength" in plan.observation:
        yield (
            "The algorithm does not show its channels, so no spectrum was fitted, and the contrast assumes a flat one. "
            'Return residual frames for each channel, or set spectral = "adi".'
        )
    if found.spectrum is not None and len(unseen := plan.observation["channel"].values[np.isnan(found.spectrum)]):
        yield (
            f"The source is masked or magnified out of the field in the channel(s) {listing(unseen)}, so their "
            'contrasts are copied from their neighbours. Widen the field, or set spectral = "adi".'
        )


def fit(
    run_file: RunFileSource,
    separation: Length,
    position_angle: float,
    *,
    n_components: int | None = None,
    trials: int = 12,
    cluster: Cluster = None,
    workers: int | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Measure a companion's place and contrast, by taking a planet out of the frames until nothing of it is left.

    Parameters
    ----------
    run_file : path or dict
        A TOML file, or its tables. A companion that it lists at this place is left in the data for the fit.
    separation : float or str
        Where to start, within about half a FWHM of the source: in FWHM, or with a unit, such as "453 mas".
    position_angle : float
        Likewise, in degrees east of north.
    n_components : int, optional
        The number of principal components. By default it is the middle one of the run file's.
    trials : int, default 12
        How many fake planets of the fitted contrast and separation are fitted in turn, for the errors.
    cluster, workers : optional
        Where the work is done, as for `run`.
    progress : bool, default False
        Whether to show progress on standard error.

    Returns
    -------
    xarray.Dataset
        ``separation`` in FWHM, ``position_angle`` in degrees and ``contrast`` in mag. Each has an ``_error``: the rms
        by which the trials miss. It leaves out errors in the star's centre, the plate scale and the PSF's scale. With
        ``wavelengths`` there are ``channel_contrast`` and ``channel_flux_ratio`` too, and ``contrast`` is the band's.
        With [planets] there is a ``mass`` in Jupiters for each model, and ``mass_young`` and ``mass_old``.
        Doubts about the fit are in the attribute ``warnings``.

    Raises
    ------
    InputError
        For bad input, if there is no source at that place, or if the fit comes to no minimum.

    Examples
    --------
    >>> import hcitasks as hci
    >>> tables = {"data": hci.simulate(frames=24, size=41, planets=[(3, 120, 4)])}
    >>> round(hci.fit(tables, separation=3.1, position_angle=118, n_components=2, trials=2)["contrast"].item(), 1)
    4.0
    """
    if trials < 2:
        raise InputError(f"trials is {trials}, too few for an error. Use 2 or more.")
    site = choose_site(cluster, workers)
    job = read_run_file(run_file, {} if n_components is None else {"reduction": {"components": [n_components]}})
    if job.settings.reduction.detection_map:
        raise InputError("A fit needs fluxes, and a detection map has none. Choose another algorithm for it.")
    plan = make_plan(job, site.memory, inject=False)
    start = position_in(plan, separation, position_angle)
    if listed := removed_near(plan, *start):
        data = job.settings.data
        data = data.model_copy(update={"companions": [c for c in data.companions if c not in listed]})
        plan = make_plan(job.with_data(data), site.memory, inject=False)
    warn(plan.warnings)
    count = plan.grid.n_components[len(plan.grid.n_components) // 2]
    graph, keys = companion_graph.graph(plan.observation, plan.reduction, count, start, trials)
    with site.start(None, plan.files) as executor, stage("fitting", len(keys), "planets", shown=progress) as bar:
        found, ridge, *misses = executor.compute(graph, keys, keys, lambda key: bar.advance(1))
    if math.isnan(found.flux):
        raise InputError(
            "There is no source to fit at that place: no negative planet improves the residual. "
            "Check the separation and position angle."
        )
    if not found.converged:
        raise InputError(
            "The fit failed: it came to no minimum within a FWHM of that place. "
            "Start closer to the source, or try fewer components."
        )
    result = companion_graph.result(plan.observation, count, found, misses)
    for planned in plan.stages:
        if isinstance(planned, Masses):
            result = result.assign(planned.of_fit(result["contrast"].values).data_vars)
    doubts = list(_doubts(plan, found, ridge, result))
    warn(doubts)
    return result.assign_attrs(warnings="\n".join(doubts))
