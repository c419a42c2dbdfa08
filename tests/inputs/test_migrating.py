"""The lengths that docs/migrating.md translates mean the same here as in VIP."""

import re
import tomllib

import pytest
from support import REPO

from hcitasks.schema.values import split_length


@pytest.mark.parametrize(("argument", "unit"), [("asize", "px"), ("radius_int", "px"), ("delta_rot", "fwhm")])
def test_a_length_keeps_its_value_and_unit(argument, unit):
    page = (REPO / "docs" / "migrating.md").read_text(encoding="utf-8")
    theirs, ours = re.search(rf"\| `{argument}=([\d.]+)`[^|]*\| `(.*?)`", page).groups()
    [length] = tomllib.loads(ours).values()
    assert split_length(length) == (float(theirs), unit)
