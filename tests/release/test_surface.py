"""Programs written against a release keep working."""

import json
from pathlib import Path

import pytest
from release.surface import surface

RELEASES = sorted(Path(__file__).parent.glob("*.json"))


@pytest.fixture(scope="module")
def today(tmp_path_factory):
    return surface(tmp_path_factory.mktemp("surface"))


@pytest.mark.parametrize("record", RELEASES, ids=lambda path: path.stem)
def test_nothing_released_has_gone_or_changed(record, today):
    released = json.loads(record.read_text())
    assert len(released) > 500
    assert {name: today.get(name, "gone") for name in released} == released
