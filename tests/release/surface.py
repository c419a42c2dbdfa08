"""Everything that users' programs can lean on, as flat facts.

`python tests/release/surface.py > tests/release/COMMIT.json` records those of a release, which is then added to
`RELEASES`. Never write one again.
"""

import csv
import inspect
import json
import sys
import tempfile
import tomllib
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from astropy.io import fits

import hcitasks as hci
from hcitasks.api.simulate import toy_model
from hcitasks.cli.commands import app
from hcitasks.runfile.data_keys import CompanionTable
from hcitasks.runfile.keys import TABLES, ChunksTable
from hcitasks.schema.table import Table

#: Each released commit and the version that it reports, the oldest first.
RELEASES = {"9d8605d": "0.1.0", "3717f79": "0.1.0", "9273c02": "0.2.0"}

GRID = {"separations": [2, 3], "contrasts": [4, 7, 10], "position_angles": 2}


def _parameters(owner, function):
    """A positional parameter keeps its place, and no new one may be required."""
    parameters = inspect.signature(function).parameters.values()
    for place, p in enumerate(parameters):
        kind = p.kind.description if p.kind == p.KEYWORD_ONLY or p.kind == p.VAR_KEYWORD else f"place {place}"
        default = "" if p.default is p.empty else f", default {p.default!r}"
        yield f"{owner}({p.name})", kind + default
    variable = (inspect.Parameter.VAR_KEYWORD, inspect.Parameter.VAR_POSITIONAL)
    yield f"{owner} requires", [p.name for p in parameters if p.default is p.empty and p.kind not in variable]


def names():
    for module in (hci, hci.plots):
        for name in module.__all__:
            value, label = getattr(module, name), f"{module.__name__}.{name}"
            yield label, [base.__name__ for base in value.__mro__] if isinstance(value, type) else type(value).__name__
            if inspect.isfunction(value):
                yield from _parameters(label, value)


def commands():
    for name in (name for name in app if not name.startswith("-")):
        yield from _parameters(f"command {name}", app[name].default_command)
        for argument in app[name].assemble_argument_collection(default_parameter=app.default_parameter):
            yield from ((f"command {name} {flag}", True) for flag in argument.names if flag.startswith("-"))


def keys():
    for table, model in {**TABLES, "companions": CompanionTable, "chunks": ChunksTable}.items():
        fields = model.model_fields
        yield f"[{table}] requires", [key for key, field in fields.items() if field.is_required()]
        for key, field in fields.items():
            default = field.get_default(call_default_factory=True)
            yield f"[{table}] {key}", "table" if isinstance(default, Table) else repr(default)


def _contents(owner, dataset):
    for name, variable in dataset.variables.items():
        yield f"{owner}[{name}]", f"({', '.join(variable.dims)}) in {variable.attrs.get('units')}"
    yield from ((f"{owner}.attrs[{name}]", True) for name in dataset.attrs)


def _files(owner, folder):
    for path in folder.iterdir():
        if not path.name.startswith("."):
            yield f"{owner}/{path.name}", True
        if path.suffix == ".csv":
            header = next(csv.reader(path.read_text().splitlines()))
            yield from ((f"{owner}/{path.name} column {column}", place) for place, column in enumerate(header))


def outputs(folder):
    data = hci.simulate(24, 41, planets=[(3, 100, 4)]) | {"pixel_scale": 0.02}
    yield from ((f"simulate[{name}]", True) for name in hci.simulate(3, 21))
    results = hci.run({"data": data, "injection": GRID, "reduction": {"components": [2, 5]}}, folder / "run")
    run_file = folder / "run" / "run.toml"
    (folder / "survey.toml").write_text('targets = [{ run_file = "run", name = "a" }]')
    extras = {"reference": data["cube"][::2], "transmission": {"separation_px": [0], "transmission": [1]}}
    observation = hci.observation(**data, **extras, name="a", sector=[0, 270])
    residuals = hci.reduce(observation, **GRID, components=2)
    datasets = {
        "run": results,
        "results.nc": xr.load_dataset(folder / "run" / "results.nc"),
        "survey": hci.survey(folder / "survey.toml", folder / "survey"),
        "compare": hci.compare([folder / "run", folder / "survey" / "a"], folder / "page.html"),
        "open_residuals": hci.open_residuals(folder / "run"),
        "observation": observation,
        "reduce": residuals,
        "detect": hci.detect(run_file, 3, 100),
        "fit": hci.fit(run_file, 3, 100, trials=2),
        "bootstrap": hci.bootstrap(1.0, np.arange(9), draws=1000),
    }
    for step in (hci.contrast_grid, hci.contrast_curve, hci.search, hci.diagnose):
        datasets[step.__name__] = step(residuals)
    for owner, dataset in datasets.items():
        yield from _contents(owner, dataset)
    for table, resolved in tomllib.loads(run_file.read_text()).items():
        yield from ((f"run.toml [{table}] {key}", True) for key in resolved)
    hci.export(folder / "run", folder / "export", planets=True)
    with fits.open(folder / "export" / "residual.fits") as hdus:
        yield from ((f"export/residual.fits {hdu.name} {key}", True) for hdu in hdus for key in hdu.header)
    for owner in ("run", "survey", "export"):
        yield from _files(owner, folder / owner)


def measured_outputs(folder):
    """A survey whose targets count their false alarms."""
    data = hci.simulate(16, 61, fwhm=3.0, planets=[(5, 100, 4)]) | {"pixel_scale": 0.02}
    statistics = {"noise": ["gaussian", "measured"]}
    tables = {"data": data, "injection": GRID, "reduction": {"components": 2}, "statistics": statistics}
    datasets = {"run": hci.run(tables, folder / "run")}
    (folder / "survey.toml").write_text('targets = [{ run_file = "run", name = "a" }]')
    datasets["survey"] = hci.survey(folder / "survey.toml", folder / "survey")
    datasets["compare"] = hci.compare([folder / "run", folder / "survey" / "a"])
    datasets["open_residuals"] = residuals = hci.open_residuals(folder / "run")
    datasets |= {step.__name__: step(residuals, **statistics) for step in (hci.contrast_grid, hci.search)}
    for owner, dataset in datasets.items():
        yield from _contents(f"measured {owner}", dataset)


def spectral_outputs(folder):
    """A cube of three channels, behind a mask and under clouds."""
    data = hci.simulate(6, 41, fwhm=3.0, planets=[(3, 100, 4)], wavelengths=[1.0, 1.1, 1.2])
    yield from ((f"spectral simulate[{name}]", True) for name in data)
    data |= {"transmission": np.ones((41, 41)), "frame_flux": np.linspace(0.9, 1, 6)}
    tables = {"data": data, "injection": GRID, "reduction": {"components": 2}}
    datasets = {
        "run": hci.run(tables, folder),
        "observation": hci.observation(**data),
        "fit": hci.fit(tables, 3, 100, trials=2),
    }
    for owner, dataset in datasets.items():
        yield from _contents(f"spectral {owner}", dataset)
    for table, resolved in tomllib.loads((folder / "run.toml").read_text()).items():
        yield from ((f"spectral run.toml [{table}] {key}", True) for key in resolved)


def mass_outputs(folder):
    """A survey with masses, whose target is reduced by the matched filter."""
    folder.mkdir()
    (folder / "toy.csv").write_bytes(toy_model())
    tables = {
        "data": hci.simulate(16, 41, fwhm=3.0, planets=[(3, 100, 4)]) | {"pixel_scale": 0.02},
        "injection": GRID,
        "reduction": {"algorithm": "matched"},
        "star": {"name": "a", "distance": 30, "magnitude": 5, "age": 24, "age_range": [20, 30]},
        "planets": {"models": str(folder / "toy.csv"), "band": "L"},
    }
    datasets = {"run": hci.run(tables, folder / "run")}
    (folder / "survey.toml").write_text('targets = [{ run_file = "run", name = "a" }]')
    datasets["survey"] = hci.survey(folder / "survey.toml", folder / "survey")
    datasets["planet_limits"] = hci.planet_limits(folder / "run")
    datasets["occurrence"] = hci.occurrence(folder / "survey")
    datasets["fit"] = hci.fit(folder / "run" / "run.toml", 3, 100, trials=2)
    for owner, dataset in datasets.items():
        yield from _contents(f"masses {owner}", dataset)
    for table, resolved in tomllib.loads((folder / "run" / "run.toml").read_text()).items():
        yield from ((f"masses run.toml [{table}] {key}", True) for key in resolved)
    yield from _files("masses run", folder / "run")
    for owner in ("run", "survey"):
        hci.export(folder / owner, folder / f"{owner}-export")
        yield from _files(f"masses {owner} export", folder / f"{owner}-export")


def surface(folder):
    results = [*outputs(folder), *measured_outputs(folder / "measured"), *spectral_outputs(folder / "spectral")]
    results += mass_outputs(folder / "masses")
    return dict(sorted([*names(), *commands(), *keys(), *results]))


if __name__ == "__main__":
    warnings.simplefilter("ignore", hci.DataWarning)
    with tempfile.TemporaryDirectory() as scratch:
        lines = [f"{json.dumps(name)}: {json.dumps(fact)}" for name, fact in surface(Path(scratch)).items()]
    sys.stdout.write("{\n" + ",\n".join(lines) + "\n}\n")
