"""Programs written against a release keep working, and a larger surface has a later version."""

import json
from pathlib import Path

import pytest
import xarray as xr
from release.surface import RELEASES, surface

import hcitasks as hci

HERE = Path(__file__).parent


def recorded(commit):
    return json.loads((HERE / f"{commit}.json").read_text())


def added_without_a_new_version(facts, version):
    """The facts that are new since the last release, if ``version`` is no later than that release's."""
    commit, released = list(RELEASES.items())[-1]
    later = tuple(map(int, version.split("."))) > tuple(map(int, released.split(".")))
    return [] if later else sorted(set(facts) - set(recorded(commit)))


@pytest.fixture(scope="module")
def today(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("hcitasks.surveys.summary._page", lambda *_: b"")  # only the names of files are facts
        patch.setattr("hcitasks.outputs.exports.figure_bytes", lambda *_: b"")
        return surface(tmp_path_factory.mktemp("surface"))


@pytest.mark.xdist_group("surface")
@pytest.mark.parametrize("commit", RELEASES)
def test_nothing_released_has_gone_or_changed(commit, today):
    released = recorded(commit)
    assert len(released) > 500
    assert {name: today.get(name, "gone") for name in released} == released


@pytest.mark.xdist_group("surface")
def test_a_larger_surface_has_a_later_version(today):
    assert added_without_a_new_version(today, hci.__version__) == []


def test_a_name_that_is_added_under_a_released_version_is_seen():
    commit, version = list(RELEASES.items())[-1]
    assert added_without_a_new_version({**recorded(commit), "hcitasks.new": "function"}, version) == ["hcitasks.new"]


def test_every_record_is_listed():
    assert {path.stem for path in HERE.glob("*.json")} == set(RELEASES)


def test_results_record_the_version(finished):
    attrs = xr.load_dataset(finished / "results.nc").attrs
    assert attrs["hcitasks_version"] == json.loads(attrs["library_versions"])["hcitasks"] == hci.__version__
