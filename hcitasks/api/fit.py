"""This module measures where a companion is, and how bright."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from ..clusters.choice import Cluster, choose_site
from ..clusters.progress import stage
from ..errors import InputError, listing, warn
from ..graphs.tasks.fit_tasks import OVERLAP
from ..graphs.variables import Registry, dataset
from ..planning.plan import Plan, make_plan
from ..runfile.document import read_run_file
from ..running.fitting import Fitting
from ..stages.companions import Companions, left_out_of_errors, measured_variables
from ..stages.masses import Masses
from ..statistics.fit_quality import MAG_PER_FRACTION, Fit
from ..statistics.forward_fit import Companion
from ..types import Array, Length, RunFileSource
from .position import position_in

FIT_VARIABLES: Registry = {
    **measured_variables("", "", "the fitted source"),
    "channel_contrast": ("channel", "mag", "fitted contrast in each channel"),
    "channel_contrast_error": ("channel", "mag", "error of that contrast from the speckles"),
    "channel_flux_ratio": ("channel", "1", "fitted flux over the star's in each channel"),
    "channel_flux_ratio_error": ("channel", "1", "error of that flux ratio from the speckles"),
    "error_budget": ("cause quantity", "1", "error from each cause, in the quantity's unit; NaN if it is not given"),
    "cause": ("cause", "1", "cause of an error"),
    "quantity": ("quantity", "1", "fitted quantity"),
}


def _spectrum_variables(observation: xr.Dataset, found: Fit) -> dict[str, Array]:
    """Return the fitted spectrum and its errors for every channel of the files, as a run file lists them.

    A channel's contrast is NaN if it is not used, and inf if it has no light.
    """
    fluxes = np.array(found.companion.fluxes)
    flux_errors = np.asarray(found.channel_errors)
    has_light = fluxes > 0
    positive_fluxes = np.where(has_light, fluxes, np.nan)
    of_used_channels = {
        "wavelength": observation["wavelength"].values,
        "channel_contrast": np.where(has_light, -2.5 * np.log10(positive_fluxes), np.inf),
        "channel_contrast_error": np.where(has_light, MAG_PER_FRACTION * flux_errors / positive_fluxes, np.inf),
        "channel_flux_ratio": fluxes,
        "channel_flux_ratio_error": flux_errors,
    }
    variables = {}
    for name, values in of_used_channels.items():
        variables[name] = np.full(observation.attrs["channel_count"], np.nan)
        variables[name][observation["channel"].values] = values
    return variables


def _result(plan: Plan, found: Fit, n_components: int) -> xr.Dataset:
    """Return the Dataset of a fit, with the errors of the calibration added."""
    budget = plan.stage(Companions).budget
    separation, position_angle = np.array(found.companion[:2])
    fit_terms = found.error_terms(budget.fwhm)
    values = budget.measured(separation, position_angle, np.array(found.contrast), fit_terms)
    terms = fit_terms | budget.calibration_terms(separation)
    values["error_budget"] = np.array([budget.in_result_units(separation, term) for term in terms.values()])
    if found.channel_errors is not None:
        values |= _spectrum_variables(plan.observation, found)
    coords = {
        "channel": np.arange(plan.observation.attrs.get("channel_count", 0)),
        "cause": list(terms),
        "quantity": ["separation", "position_angle", "contrast"],
    }
    tables = {name: dict(table) for name, table in plan.run_file.settings}
    attrs = {
        "fwhm": budget.fwhm,
        "pixel_scale": budget.pixel_scale,
        "epoch": tables["data"]["epoch"],
        "n_components": n_components,
        "trials": found.trials,
        "errors_leave_out": left_out_of_errors(tables["data"], tables["star"]),
    }
    result = dataset(values, coords, attrs, FIT_VARIABLES)
    for planned in plan.stages:
        if isinstance(planned, Masses):
            result = result.assign(planned.of_fit(values["contrast"], values["contrast_error"]).data_vars)
    return result


def _warnings(plan: Plan, found: Fit, others: Sequence[Fit], ridge: float) -> Iterator[str]:
    """Yield the warnings that a finished fit calls for. ``others`` are the sources that were fitted with it."""
    fwhm = plan.outline.scales.fwhm
    yield from found.warnings(fwhm, ridge)
    for other in others:
        yield (
            "Another source overlaps this one, and the two were fitted together. List it too, with separation = "
            f'"{other.companion.separation:.3f} px", position_angle = {other.companion.position_angle:.2f} and '
            f"contrast = {other.contrast:.3f}."
        )
    if "wavelength" not in plan.observation:
        return
    if found.channel_errors is None:
        yield (
            "The algorithm does not show its channels, so no spectrum was fitted, and the contrast assumes a flat one. "
            'Return residual frames for each channel, or set spectral = "adi".'
        )
    elif np.isinf(found.channel_errors).any():
        unseen = plan.observation["channel"].values[np.isinf(found.channel_errors)]
        yield (
            f"The source is masked or magnified out of the field in the channel(s) {listing(unseen)}, so their "
            'contrasts are copied from their neighbours. Widen the field, or set spectral = "adi".'
        )


def _with_overlapping(plan: Plan, start: tuple[float, float], memory: float) -> tuple[Plan, list[Companion]]:
    """Put the listed companions that overlap a position back into the frames, and return those beside it.

    The nearest is the source itself if it lies within a FWHM, and so is any second entry for that one.
    """
    data = plan.run_file.settings.data
    fwhm = plan.outline.scales.fwhm
    listed = list(zip(data.companions, plan.outline.companions(), strict=True))
    near = sorted(
        (source for _, source in listed if source.distance_to(*start) < OVERLAP * fwhm),
        key=lambda source: source.distance_to(*start),
    )
    if not near:
        return plan, []
    far = [entry for entry, source in listed if source not in near]
    plan = make_plan(plan.run_file.with_data(data.model_copy(update={"companions": far})), memory, inject=False)
    if near[0].distance_to(*start) >= fwhm:
        return plan, near
    return plan, [source for source in near if source.distance_to(*near[0][:2]) >= fwhm / 2]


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
    """Measure a companion's position and contrast, by taking a planet out of the frames until nothing of it is left.

    Parameters
    ----------
    run_file : path or dict
        A TOML file, or its tables. A companion that it lists at this position is left in the data for the fit.
        One that overlaps it, whether listed or not, is fitted together with it.
    separation : float or str
        Where to start, within about half a FWHM of the source: in FWHM, or with a unit, such as "453 mas".
    position_angle : float
        Likewise, in degrees east of north.
    n_components : int, optional
        The number of principal components. By default it is the middle one of the run file's.
    trials : int, default 12
        At how many other position angles the fit is repeated, for the errors.
    cluster, workers : optional
        Where the work is done, as for `run`.
    progress : bool, default False
        Whether to show progress on standard error.

    Returns
    -------
    xarray.Dataset
        ``separation`` in FWHM, ``position_angle`` in degrees and ``contrast`` in mag. With ``pixel_scale`` there are
        ``ra_offset`` and ``dec_offset`` in mas, and with [star] ``apparent_magnitude`` and ``absolute_magnitude``. Each
        has an ``_error``, which includes those that the run file gives, and ``error_budget`` lists its terms. With
        ``wavelengths`` there are ``channel_contrast`` and ``channel_flux_ratio`` too, and ``contrast`` is the band's.
        With [planets] there is a ``mass`` in Jupiters for each model, in the range ``mass_young`` to ``mass_old``.
        Any warnings about the fit are in the attribute ``warnings``.

    Raises
    ------
    InputError
        For bad input, if there is no source at that position, or if the fit comes to no minimum.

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
    plan, neighbours = _with_overlapping(plan, start, site.memory)
    warn(plan.warnings)
    with site.start(None, plan.files) as executor, stage("fitting", 0, "fits", shown=progress) as bar:
        fitting = Fitting(plan, executor, bar, trials)
        [(source, has_converged)] = fitting.first_fits([start], neighbours)
        if math.isnan(source.fluxes[0]):
            raise InputError(
                "There is no source to fit at that position: no negative planet improves the residual. "
                "Check the separation and position angle."
            )
        sources = dict(enumerate([source, *neighbours]))
        refined = fitting.refined(sources, next_number=len(sources))
        fits = sorted(refined.values(), key=lambda each: each.companion.distance_to(*start))
        is_near = fits and fits[0].companion.distance_to(*start) <= fitting.fwhm
        if not is_near or not (has_converged or (fits[0].is_significant and not fits[0].is_poor)):
            raise InputError(
                "The fit failed: it came to no minimum within a FWHM of that position. "
                "Start closer to the source, or try fewer components."
            )
        ridge, *_ = fitting.ridges(fits)
    found, *others = fits
    notes = list(_warnings(plan, found, others, ridge))
    warn(notes)
    return _result(plan, found, fitting.n_components).assign_attrs(warnings="\n".join(notes))
