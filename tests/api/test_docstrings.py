"""Every public function explains itself, with an example that runs."""

import doctest
import inspect
import re
import runpy

import pytest
from astropy.io import fits
from outputs.test_exchange import write_checkpoint
from support import REPO, small

import hcitasks as hci
from hcitasks.runfile.keys import TABLES

PUBLIC = {name: getattr(module, name) for module in (hci, hci.plots) for name in module.__all__}
FUNCTIONS = {name: value for name, value in PUBLIC.items() if inspect.isfunction(value)}
SLOW_EXAMPLES = ("compare", "export", "occurrence")  # each makes whole runs, and then figures or further runs
EXAMPLES = [
    pytest.param(name, marks=[pytest.mark.slow] if name in SLOW_EXAMPLES else [])
    for name in sorted(set(FUNCTIONS) - set(hci.plots.__all__))
]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_parameter_is_explained(name):
    text = inspect.getdoc(FUNCTIONS[name])
    assert re.findall(r"^(\w+)\n-+$", text, re.MULTILINE) == ["Parameters", "Returns", "Raises", "Examples"]
    entries = re.findall(r"^([\w*, ]+?)(?: : .*)?\n    \S", text.split("Returns\n")[0], re.MULTILINE)
    explained = [parameter.strip("*") for entry in entries for parameter in entry.split(", ")]
    assert sorted(explained) == sorted(inspect.signature(FUNCTIONS[name]).parameters)


def test_help_shows_the_keys_behind_keywords_with_their_defaults():
    parameters = inspect.signature(hci.reduce).parameters
    assert (parameters["components"].default, parameters["library_size"].default) == ([5, 10, 20], 200)
    assert TABLES["reduction"].model_fields["mask_radius"].description in hci.reduce.__doc__


def run_examples(text, name, scope):
    example = doctest.DocTestParser().get_doctest(text, scope, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example, clear_globs=False)
    assert attempted
    assert not failed
    return example.globs


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if name == "import_applefy":
        planets = {"separations": 3, "contrasts": [5, 9], "position_angles": 2, "components": 2}
        write_checkpoint(tmp_path / "checkpoint", hci.reduce(hci.observation(**small()), **planets).compute())
        fits.writeto("psf.fits", small()["psf"])
    run_examples(FUNCTIONS[name].__doc__, name, {})


def test_the_examples_of_the_plots_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = run_examples(hci.plots.__doc__, "plots", {})
    for name in hci.plots.__all__:
        run_examples(FUNCTIONS[name].__doc__, name, scope)


def test_what_is_generated_from_the_keys_is_up_to_date():
    for path, make in runpy.run_path(REPO / "docs" / "reference.py")["FILES"].items():
        assert (REPO / path).read_text(encoding="utf-8") == make(), f"Run `make reference` to renew {path}."
