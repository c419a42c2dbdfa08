"""These are the steps of `run` one by one, for notebooks. Their keywords are the run file's keys, checked alike."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias, Unpack

import numpy as np
import xarray as xr

from ..clusters.choice import choose_site
from ..errors import InputError, warn
from ..graphs import limit_graph, residual_graph
from ..graphs.observation_graph import scene_of
from ..graphs.residual_graph import Grid, Layout
from ..graphs.run_cost import estimate_cost
from ..graphs.selections import labels_of
from ..graphs.variables import ResultTask
from ..planning.grid import chunks_of, covered_fraction, grid_of, grid_warnings, separations_of
from ..planning.observation import observation_of, read_inputs, with_spectrum
from ..planning.outline import make_outline
from ..planning.plan import check_inputs_are_of_one_run, naming
from ..planning.settings import components_of, reduction_of, statistics_of
from ..runfile.data_keys import DataTable
from ..runfile.document import read_run_file
from ..runfile.keys import ChunksTable, InjectionTable, ReductionTable, StatisticsTable
from ..running import auto_contrasts
from ..running.assembly import computed
from ..schema.scales import Scales
from ..schema.validation import validated
from ..stages.diagnostics import Diagnostics
from ..stages.measured_noise import MeasuredNoise
from ..stages.search import Search, untested_warnings
from ..stages.stage import Stage, tasks_of
from ..statistics.analysis import Statistics
from ..statistics.noise import portable
from ..types import Given, Length, RunFileSource
from .datasets import checked_observation, checked_residuals
from .documented import with_keys
from .keywords import DataKeys, ReductionKeys, StatisticsKeys

#: One value, several, or a table with start, stop and step.
Values: TypeAlias = Length | Iterable[Length] | Mapping[str, Length] | None
#: A file, a value for each channel, or columns by name.
Spectrum: TypeAlias = Given | Mapping[str, Given] | None


@with_keys(DataKeys)
def observation(
    cube: Given,
    angles: Given,
    psf: Given,
    *,
    field_radius: Length | None = None,
    spectrum: Spectrum = None,
    **data: Unpack[DataKeys],
) -> xr.Dataset:
    """Read and check an observation, from arrays or files.

    The frames are read once, to check them, and are not kept. NaN pixels are masked or filled. A length is a number in
    FWHM, or text with a unit, such as "453 mas" or "16.6 px".

    Parameters
    ----------
    **data
        The keys of a run file's [data] table. Either ``psf_scale``, or ``dit_science`` and ``dit_psf``, are required.

    Returns
    -------
    xarray.Dataset
        For `reduce`. Its ``cube`` (time, y, x) is lazy, cut to the field, and free of the known ``companions``.

    Raises
    ------
    InputError
        If an input cannot be read, or does not fit the others.

    Examples
    --------
    >>> import hcitasks as hci
    >>> observation = hci.observation(**hci.simulate(frames=20, size=41))
    >>> observation["cube"].shape
    (20, 41, 41)
    """
    radius = validated(ReductionTable, {"field_radius": field_radius}).field_radius
    table = validated(DataTable, {"cube": cube, "angles": angles, "psf": psf, **data})
    return _observed(table, radius, validated(InjectionTable, {"spectrum": spectrum}))


def open_observation(run_file: RunFileSource) -> xr.Dataset:
    """Read and check the observation that a run file describes.

    Parameters
    ----------
    run_file : path or dict
        A TOML file, or its tables as nested dicts.

    Returns
    -------
    xarray.Dataset
        What `observation` returns for its [data] table, ``field_radius`` and ``spectrum``.

    Raises
    ------
    InputError
        If the run file or one of its inputs is wrong.

    Examples
    --------
    >>> import hcitasks as hci
    >>> hci.open_observation({"data": hci.simulate(frames=20, size=41)}).attrs["fwhm"]
    4.2
    """
    job = read_run_file(run_file)
    check_inputs_are_of_one_run(job)
    with naming(job.origin):
        return _observed(job.settings.data, job.settings.reduction.field_radius, job.settings.injection)


def _observed(data: DataTable, field_radius: Length | None, injection: InjectionTable) -> xr.Dataset:
    """Read the observation of some validated keys, and show its warnings."""
    outline = make_outline(data, field_radius, injection.spectrum)
    result = observation_of(read_inputs(outline))
    warn(result.attrs["warnings"].splitlines())
    return result


def _at_once(parts: Sequence[ResultTask]) -> xr.Dataset:
    """Compute some tasks on the current Dask client, or else on this process's threads."""
    with choose_site().start(None, ()) as executor:
        return computed(parts, executor.compute)


@with_keys(ReductionKeys)
def reduce(
    observation: xr.Dataset,
    *,
    separations: Values = None,
    contrasts: Values = None,
    position_angles: Given = 6,
    spectrum: Spectrum = None,
    chunks: Mapping[str, int] | None = None,
    **reduction: Unpack[ReductionKeys],
) -> xr.Dataset:
    """Put fake planets into an observation, and build the lazy residual of each, for each number of components.

    Nothing is computed, unless ``contrasts="auto"``, which needs a first pass. A length is a number in FWHM, or text
    with a unit, such as "453 mas" or "16.6 px".

    Parameters
    ----------
    observation : xarray.Dataset
        What `observation` returns. Frames or channels may have been selected from it.
    contrasts : list of float or "auto", optional
        The planets' contrasts in mag. Without them there are only the planet-free residuals.
    **reduction
        The keys of a run file's [reduction] table.

    Returns
    -------
    xarray.Dataset
        ``planet_residual`` (n_components, contrast, separation, position_angle, y, x) and the planet-free ``residual``,
        in the frames' unit, with north up, east left and NaN where there is no value.

    Raises
    ------
    InputError
        If a keyword is wrong or does not suit the data, or if the observation has been cut or has lost a variable.

    Examples
    --------
    >>> import hcitasks as hci
    >>> observation = hci.observation(**hci.simulate(frames=20, size=41))
    >>> residuals = hci.reduce(observation, separations=[2, 3], contrasts=[6, 9], components=5)
    >>> residuals["planet_residual"].shape
    (1, 2, 2, 6, 41, 41)
    """
    observation = checked_observation(observation)
    observation = with_spectrum(observation, validated(InjectionTable, {"spectrum": spectrum}).spectrum)
    channels = observation.sizes.get("channel", 0)
    table = validated(ReductionTable, reduction)
    scales = Scales.of(observation)
    side = observation.sizes["x"]
    if table.field_radius is not None:
        raise InputError("field_radius cuts the frames as they are read. Give it to hcitasks.observation.")
    wanted = {
        "separations": separations,
        "contrasts": "auto" if contrasts is None else contrasts,
        "position_angles": position_angles,
    }
    settings = reduction_of(table, scales, Path.cwd(), channels)
    seen = covered_fraction(scene_of(observation, settings).band, settings)
    grid = grid_of(validated(InjectionTable, wanted), scales, side, settings.mask_radius, seen=seen)
    components, warnings = components_of(table, settings, observation)
    grid = replace(grid, n_components=components)
    warn([*warnings, *grid_warnings(observation, settings, grid)])
    site = choose_site()
    given = validated(ChunksTable, dict(chunks or {}))
    cost = estimate_cost(observation.sizes["time"], side, len(grid.n_components), settings, channels=channels or 1)
    source = residual_graph.source(observation, settings, grid.n_components)

    def residuals(grid: Grid) -> xr.Dataset:
        sizes = chunks_of(given, grid, cost, site.workers, site.memory)
        return residual_graph.residuals(Layout.of(observation), grid, sizes, source, nulls=True)

    def limits_of(probed: Grid, statistics: Statistics) -> xr.Dataset:
        return _at_once([limit_graph.limits(residuals(probed), statistics)])

    if contrasts is not None and not grid.contrast:  # they are "auto"
        standard = statistics_of(StatisticsTable(), scales)
        guess = auto_contrasts.first_guess(grid, standard, source.scene, limits_of)
        grid = replace(grid, contrast=guess)
    return residuals(grid)


@with_keys(StatisticsKeys)
def contrast_grid(residuals: xr.Dataset, **statistics: Unpack[StatisticsKeys]) -> xr.Dataset:
    """Test every fake planet, and find the contrasts at which they reach each threshold.

    This is the contrast grid of Section 6.2 of Bonse et al. 2023, with the test statistic of its Equation 1.

    Parameters
    ----------
    residuals : xarray.Dataset
        What `reduce` or `open_residuals` returns, or a selection from it.
    **statistics
        The keys of a run file's [statistics] table. ``noise`` may hold scipy.stats distributions.

    Returns
    -------
    xarray.Dataset
        Lazy: ``significance`` in sigma, ``throughput``, ``completeness``, and ``grid_limit`` and ``best_limit`` in mag.
        A limit is NaN where the grid does not cross the threshold, and ``grid_status`` says why.

    Raises
    ------
    InputError
        If a keyword is wrong, or if the residuals have been cut or renamed so that they would give a wrong number.

    Examples
    --------
    >>> import hcitasks as hci
    >>> observation = hci.observation(**hci.simulate(frames=20, size=41))
    >>> residuals = hci.reduce(observation, separations=3, contrasts=[4, 7, 10], components=5)
    >>> hci.contrast_grid(residuals, noise="gaussian", sigma=3).compute()["grid_status"].item()
    'found'
    """
    residuals, settings = checked_residuals(residuals, ["planet_residual", "residual", "psf"], statistics)
    names: tuple[str, ...] = limit_graph.GRID
    if settings.measured is not None:
        names += limit_graph.INTERVAL
    return limit_graph.limits(residuals, settings).lazy(names)


@with_keys(StatisticsKeys)
def contrast_curve(residuals: xr.Dataset, **statistics: Unpack[StatisticsKeys]) -> xr.Dataset:
    """Compute the analytic contrast curve, from the planet-free noise and the throughput of faint planets.

    This is Equation B4 of Bonse et al. 2023. Two faint contrasts are all that it needs. It ignores that bright planets
    subtract themselves, so it has a value even where `contrast_grid` detects nothing.

    Parameters
    ----------
    residuals : xarray.Dataset
        What `reduce` or `open_residuals` returns, or a selection from it.
    **statistics
        The keys of a run file's [statistics] table. ``noise`` may hold scipy.stats distributions.

    Returns
    -------
    xarray.Dataset
        Lazy: ``analytic_limit``, its spread ``analytic_limit_mad``, and ``analytic_share_limit``, all in mag.

    Raises
    ------
    InputError
        If a keyword is wrong, or if the residuals have been cut or renamed so that they would give a wrong number.

    Examples
    --------
    >>> import hcitasks as hci
    >>> observation = hci.observation(**hci.simulate(frames=20, size=41))
    >>> residuals = hci.reduce(observation, separations=3, contrasts=[11, 12], components=5)
    >>> gaussian, laplace = hci.contrast_curve(residuals, sigma=5)["analytic_limit"].values.ravel()
    >>> bool(gaussian > laplace)
    True
    """
    residuals, settings = checked_residuals(residuals, ["planet_residual", "residual", "psf"], statistics)
    return limit_graph.curve(residuals, settings)


@with_keys(StatisticsKeys)
def search(residuals: xr.Dataset, *, threshold: float = 5.0, **statistics: Unpack[StatisticsKeys]) -> xr.Dataset:
    """Map the significance of the planet-free residual, and list the sources in it.

    Each is tested as in Section 6.1 of Bonse et al. 2023. It computes at once, since their number is not known before.

    Parameters
    ----------
    residuals : xarray.Dataset
        What `reduce` or `open_residuals` returns, or a selection from it.
    threshold : float, default 5
        The significance in sigma that a source needs. It and the map are those of the first ``noise`` model, or of
        the Gaussian if that is "measured". Candidates are tested under all.
    **statistics
        The keys of a run file's [statistics] table. ``noise`` may hold scipy.stats distributions.

    Returns
    -------
    xarray.Dataset
        ``significance_map`` and ``stim_map``; and along ``candidate``, the ``candidate_separation`` in FWHM, the
        ``candidate_position_angle`` in degrees and the ``candidate_significance`` in sigma.

    Raises
    ------
    InputError
        If a keyword is wrong, or if the residuals have been cut or renamed so that they would give a wrong number.

    Examples
    --------
    >>> import hcitasks as hci
    >>> observation = hci.observation(**hci.simulate(frames=20, size=41, planets=[(3, 120, 5)]))
    >>> found = hci.search(hci.reduce(observation, components=2))
    >>> round(found["candidate_position_angle"].item(), -1)
    120.0
    """
    residuals, settings = checked_residuals(residuals, ["residual"], statistics)
    first_model = portable(settings.assumed[0])
    stages: list[Stage] = [Search(settings, first_model, threshold)]
    if settings.measured is not None:
        stages.append(MeasuredNoise(settings))
    result = _at_once(tasks_of(stages, residuals))
    notes = untested_warnings(result)
    if settings.measured is not None:
        notes += MeasuredNoise.warnings(result)
    warn(notes)
    return result


@with_keys(StatisticsKeys)
def diagnose(residuals: xr.Dataset, *, separations: Values = None, **statistics: Unpack[StatisticsKeys]) -> xr.Dataset:
    """Ask of annuli one FWHM wide whether their noise is Gaussian, and whether its values are independent.

    These are the checks of Section 4.2 and Appendices C and E of Bonse et al. 2023. It computes at once, and warns of
    correlations that are too wide.

    Parameters
    ----------
    residuals : xarray.Dataset
        What `reduce` or `open_residuals` returns, or a selection from it.
    separations : list of lengths, optional
        The annuli's radii, in FWHM or with a unit. By default they are those of the planets.
    **statistics
        The keys of a run file's [statistics] table. ``noise`` may hold scipy.stats distributions.

    Returns
    -------
    xarray.Dataset
        Q-Q plots (``qq_model``, ``qq_observed``), Shapiro-Wilk tests with their power (``shapiro_p``,
        ``shapiro_power``), and the spatial ``correlation`` with its ``correlation_width`` in FWHM.

    Raises
    ------
    InputError
        If a keyword is wrong, or if the residuals have been cut or renamed so that they would give a wrong number.

    Examples
    --------
    >>> import hcitasks as hci
    >>> observation = hci.observation(**hci.simulate(frames=20, size=41))
    >>> hci.diagnose(hci.reduce(observation, components=5), separations=[2, 3])["shapiro_p"].shape
    (1, 2)
    """
    if separations is None and "separation" in getattr(residuals, "coords", ()):
        separations = np.atleast_1d(labels_of(residuals, "separation"))
    residuals, settings = checked_residuals(residuals, ["residual", "correlation_sums", "psf"], statistics)
    lengths = validated(InjectionTable, {"separations": separations}).separations
    # An annulus needs no room for a mask, and only its central pixels have to lie inside the image.
    rings = separations_of(lengths, Scales.of(residuals), residuals.sizes["x"], mask_radius=0, radius=0.5)
    on_rings = residuals.assign_coords(separation=list(rings))
    result = _at_once(tasks_of([Diagnostics(settings)], on_rings))
    warn(Diagnostics.warnings(result))
    return result
