"""This module is the command line. Each command imports what it needs, so that start-up stays short."""

import gc
import io
import json as json_module
import signal
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from types import FrameType
from typing import Annotated, Any, NoReturn

from cyclopts import App, CycloptsError, Parameter

import hcitasks as hci

from ..clusters.prestart import prestart
from ..clusters.progress import say
from ..errors import DataWarning, InputError, RunError, warn
from . import check_text, result_text, source_text, status_text

app = App(
    name="hcitasks",
    help="Contrast grids and detection limits for exoplanet imaging.",
    version=hci.__version__,
    default_parameter=Parameter(negative=()),
    result_action="return_value",
    suppress_keyboard_interrupt=False,
)

_EXIT_DONE, _EXIT_FAILED, _EXIT_BAD_INPUT = 0, 1, 2
#: Allocations between two garbage collections. Imports make many lasting objects, which Python's default of 700 would
#: walk again and again.
_GC_THRESHOLD = 50_000

Out = Annotated[Path, Parameter(help="A new or empty folder, or that of an earlier run.")]
Workers = Annotated[
    int | None, Parameter(help="The most workers to start. By default one per core, or 10 on a batch system.")
]
Cluster = Annotated[
    str, Parameter(help="local, slurm, pbs, sge, lsf, htcondor, or the address of a running scheduler.")
]
Report = Annotated[Path | None, Parameter(help="Save Dask's performance report to this HTML file.")]
Separation = Annotated[str, Parameter(help='In FWHM, or with a unit: "453 mas", "0.45 arcsec", "16.6 px".')]
Angle = Annotated[float, Parameter(help="Degrees east of north.")]
Noise = Annotated[
    list[str] | None, Parameter(consume_multiple=True, help='Noise models, such as gaussian laplace "t(5)".')
]
Photometry = Annotated[str | None, Parameter(help="How flux is measured: pixel or aperture.")]
Signal = Annotated[str | None, Parameter(help="How the position of the signal is chosen: fit, fixed or peak.")]
PixelScale = Annotated[float | None, Parameter(help="Arcsec per px.")]


def _where(cluster: str, workers: int | None) -> dict[str, Any]:
    """Return the keywords that say where work runs. Local workers get a head start, while the driver imports."""
    if cluster.lower() == "local":
        prestart()
    return {"cluster": cluster, "workers": workers}


def _given(**keywords: object) -> dict[str, Any]:
    """Return the options that the user gave, so that the others keep their defaults."""
    return {name: value for name, value in keywords.items() if value is not None}


@app.command
def demo(
    *, out: Out = Path("demo"), workers: Workers = None, cluster: Cluster = "local", performance_report: Report = None
) -> None:
    """Simulate an observation and compute its detection limits."""
    where = _where(cluster, workers)
    from ..api.simulate import write_demo

    results = hci.run(write_demo(out), out, progress=True, performance_report=performance_report, **where)
    print(result_text.limits(results, out))


@app.command
def init(
    *paths: Path,
    out: Annotated[Path, Parameter(help="The run file to write.")] = Path("run.toml"),
    select: Annotated[
        list[str] | None,
        Parameter(consume_multiple=True, help="Words that select one of several data sets, such as a filter."),
    ] = None,
) -> None:
    """Write a commented run file for the data in some files or folders."""
    from ..inputs.recognition import recognise
    from ..runfile.template import run_file_text

    if out.exists():
        raise InputError(f"{out} exists, so it was left alone. Remove it, or choose another name with --out.")
    layout = recognise(list(paths) or [Path()], select or ())
    text = run_file_text(layout, out.absolute().parent)
    out.parent.mkdir(parents=True, exist_ok=True)
    out.write_text(text, encoding="utf-8")
    warn(layout.warnings)
    print(check_text.written_run_file(layout, out))


@app.command
def check(
    run_file: Path,
    /,
    *,
    plot: Annotated[Path | None, Parameter(help="Draw the data to this .png, .pdf, .svg or .html file.")] = None,
    workers: Workers = None,
    cluster: Cluster = "local",
) -> None:
    """Validate a run file and its inputs, and state what was understood and what the run will cost."""
    from ..api.check import check_plot_path, write_plot
    from ..clusters.choice import choose_site
    from ..planning.disk import check_disk
    from ..planning.plan import make_plan
    from ..runfile.document import read_run_file

    if plot:
        check_plot_path(plot)
    site = choose_site(cluster, workers)
    plan = make_plan(read_run_file(run_file), site.memory)
    print(check_text.plan_summary(plan, site))
    if plot:
        write_plot(plan, plot.expanduser())
        print(f"Plot: {plot}")
    check_disk(plan, Path("results"))


@app.command
def run(
    run_file: Path,
    /,
    *,
    out: Out = Path("results"),
    workers: Workers = None,
    cluster: Cluster = "local",
    performance_report: Report = None,
) -> None:
    """Compute contrast grids and curves. Run again, it resumes."""
    where = _where(cluster, workers)
    results = hci.run(run_file, out, progress=True, performance_report=performance_report, **where)
    print(result_text.limits(results, out))


@app.command
def detect(
    source: Annotated[str, Parameter(help="A run file, or a residual image from any tool.")],
    /,
    *,
    separation: Separation,
    position_angle: Angle,
    json: Annotated[
        bool, Parameter(help="Print JSON, with an object for each noise model and number of components.")
    ] = False,
    fwhm: Annotated[float | None, Parameter(help="For an image: the PSF's FWHM in px.")] = None,
    pixel_scale: PixelScale = None,
    star_center: Annotated[
        tuple[float, float] | None, Parameter(help="For an image: the star's zero-based x and y.")
    ] = None,
    noise: Noise = None,
    photometry: Photometry = None,
    signal: Signal = None,
    workers: Workers = None,
    cluster: Cluster = "local",
) -> None:
    """Measure the significance of a candidate."""
    keywords = _given(
        fwhm=fwhm, pixel_scale=pixel_scale, star_center=star_center, noise=noise, photometry=photometry, signal=signal
    )
    where = _where(cluster, workers or 1)
    result = hci.detect(source, separation, position_angle, **where, **keywords)
    if json:
        print(json_module.dumps(source_text.detection_records(result), indent=2))
    else:
        print(source_text.detection(result))


@app.command
def fit(
    run_file: Path,
    /,
    *,
    separation: Separation,
    position_angle: Angle,
    n_components: Annotated[
        int | None, Parameter(help="The number of components. By default the middle one of those in the run file.")
    ] = None,
    trials: Annotated[
        int, Parameter(help="The number of other position angles from which the errors are estimated.")
    ] = 12,
    json: Annotated[bool, Parameter(help="Print JSON, with every value, its error and the error budget.")] = False,
    workers: Workers = None,
    cluster: Cluster = "local",
) -> None:
    """Measure a companion by negative injection, and print its table for the run file."""
    where = _where(cluster, workers)
    fitted = hci.fit(
        run_file, separation, position_angle, n_components=n_components, trials=trials, progress=True, **where
    )
    if json:
        print(json_module.dumps(source_text.fit_record(fitted), indent=2))
    else:
        print(source_text.companion(fitted))


@app.command
def survey(
    manifest: Path,
    /,
    *,
    out: Out = Path("results"),
    drop_residuals: Annotated[bool, Parameter(help="Delete each target's residuals once it is done.")] = False,
    workers: Workers = None,
    cluster: Cluster = "local",
    performance_report: Report = None,
) -> int:
    """Run many targets on one cluster. Run again, it does only what is missing or changed."""
    where = _where(cluster, workers)
    limits = hci.survey(
        manifest,
        out,
        keep_residuals=False if drop_residuals else None,
        progress=True,
        performance_report=performance_report,
        **where,
    )
    print(result_text.survey(limits, out))
    return _EXIT_FAILED if limits.attrs["failed"] else _EXIT_DONE


@app.command
def occurrence(
    folder: Path,
    /,
    *,
    mass: Annotated[tuple[float, float], Parameter(help="The range of masses, in Jupiter masses.")] = (2, 13),
    semi_major_axis: Annotated[tuple[float, float], Parameter(help="The range of semi-major axes, in au.")] = (5, 300),
    detections: Annotated[int, Parameter(help="The number of confirmed planets in those ranges.")] = 0,
    mass_power: Annotated[float, Parameter(help="The power-law index of dN / dlog(mass).")] = 0,
    semi_major_axis_power: Annotated[float, Parameter(help="The power-law index of dN / dlog(semi-major axis).")] = 0,
) -> None:
    """Estimate the occurrence rate, in planets per star, from a survey."""
    rates = hci.occurrence(
        folder, mass, semi_major_axis, detections, mass_power=mass_power, semi_major_axis_power=semi_major_axis_power
    )
    print(result_text.occurrence(rates))


@app.command
def status(folder: Path, /) -> None:
    """Show the progress of a run or survey. It works from another shell."""
    print(status_text.status(folder))


@app.command
def report(folder: Path, /) -> None:
    """Write the report of a run or survey again."""
    from ..outputs import run_files
    from ..outputs.folder import kind_of
    from ..surveys import summary

    rewrite = summary.rewrite_report if kind_of(folder) == "survey" else run_files.rewrite_report
    print(f"Report: {rewrite(folder)}")


@app.command
def export(
    folder: Path,
    /,
    *,
    out: Annotated[Path | None, Parameter(help="By default the run's subfolder export.")] = None,
    sigma: Annotated[
        float | None, Parameter(help="The threshold for the curves. By default the run's highest.")
    ] = None,
    figure_format: Annotated[str, Parameter(help="pdf or svg.")] = "pdf",
    star: Annotated[
        tuple[float, float] | None, Parameter(help="The star's right ascension and declination in degrees.")
    ] = None,
    planets: Annotated[bool, Parameter(help="Also write the residual of every fake planet.")] = False,
) -> None:
    """Write ECSV, FITS, arrays for MADYS and ExoDMC, and figures for a paper. Of a survey, draw the depth of search."""
    written = hci.export(folder, out, sigma=sigma, figure_format=figure_format, star=star, planets=planets)
    print(*written, sep="\n")


@app.command
def compare(
    *folders: Path, out: Annotated[Path, Parameter(help="The page to write.")] = Path("comparison.html")
) -> None:
    """Draw the limits of several runs together, and warn if comparing them is unfair."""
    print(result_text.comparison(hci.compare(folders, out)))


@app.command
def import_applefy(
    checkpoint: Path,
    /,
    *,
    psf: Annotated[str, Parameter(help="The PSF that applefy was given.")],
    fwhm: Annotated[float, Parameter(help="In px: twice applefy's psf_fwhm_radius.")],
    psf_scale: Annotated[float, Parameter(help="applefy's dit_science / dit_psf_template * scaling_factor.")],
    out: Out = Path("results"),
    method: Annotated[str | None, Parameter(help="Which reduction, if the folder holds several kinds.")] = None,
    pixel_scale: PixelScale = None,
    noise: Noise = None,
    sigma: Annotated[
        list[float] | None, Parameter(consume_multiple=True, help="Detection thresholds, in sigma.")
    ] = None,
    photometry: Photometry = None,
    signal: Signal = None,
) -> None:
    """Get limits and a report from an applefy checkpoint folder, without reducing again."""
    keywords = _given(pixel_scale=pixel_scale, noise=noise, sigma=sigma, photometry=photometry, signal=signal)
    results = hci.import_applefy(checkpoint, out, psf=psf, fwhm=fwhm, psf_scale=psf_scale, method=method, **keywords)
    print(result_text.limits(results, out))


def _terminate(signal_number: int, frame: FrameType | None) -> NoReturn:
    """Treat a signal like Ctrl-C, so that jobs are cancelled when a batch system ends the driver."""
    raise KeyboardInterrupt


def _usage_hint(arguments: Sequence[str]) -> str:
    """Return advice for arguments that could not be parsed. A unit on its own means that quotes were forgotten."""
    if any(unit in arguments for unit in ("mas", "arcsec", "px")):
        return 'Quote a number with its unit, as in "450 mas".'
    return "See hcitasks --help."


def _report_error(message: str, exit_status: int) -> int:
    """Print an error, and return ``exit_status``."""
    print(f"Error: {message}", file=sys.stderr)
    return exit_status


def invoke(arguments: Sequence[str]) -> int:
    """Run a command, and return its exit status: 0 done, 2 bad input, 1 anything else."""
    show_other_warning = warnings.showwarning

    def show_warning(message: Warning | str, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        """Show a warning about the data as one line, without Python's file name and line number."""
        if issubclass(category, DataWarning):
            say(f"Warning: {message}")
        else:
            show_other_warning(message, category, *args, **kwargs)

    with warnings.catch_warnings():
        warnings.simplefilter("default", DataWarning)
        warnings.showwarning = show_warning
        try:
            return app(list(arguments), exit_on_error=False, print_error=False) or _EXIT_DONE
        except CycloptsError as error:
            return _report_error(f"{error} {_usage_hint(arguments)}", _EXIT_BAD_INPUT)
        except InputError as error:
            return _report_error(str(error), _EXIT_BAD_INPUT)
        except (RunError, OSError) as error:
            return _report_error(str(error), _EXIT_FAILED)
        except KeyboardInterrupt:
            message = "Interrupted. Finished work is kept; run the same command again to resume."
            return _report_error(message, _EXIT_FAILED)


def main() -> NoReturn:
    """Run the command line as a process of its own, and exit with the command's status."""
    for name in ("SIGTERM", "SIGHUP"):
        signal_number = getattr(signal, name, None)  # Windows has no SIGHUP
        # A signal that is already ignored, as under nohup, stays so.
        if signal_number is not None and signal.getsignal(signal_number) == signal.SIG_DFL:
            signal.signal(signal_number, _terminate)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for names that the locale cannot show
    gc.set_threshold(_GC_THRESHOLD)
    exit_status = invoke(sys.argv[1:])
    gc.freeze()  # so that Python does not walk all objects once more as it exits
    sys.exit(exit_status)
