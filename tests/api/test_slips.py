"""Slips that a newcomer makes on the way through the first tutorial."""

import tomllib

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import small, write_run

import hcitasks as hci


@pytest.mark.parametrize(("turn", "doubled"), [(0, True), (362, True), (25, False)])
def test_a_companion_that_is_listed_twice_is_warned_of(turn, doubled):
    companions = [{"separation": 4, "position_angle": 120 + each, "contrast": 12} for each in (0, turn)]
    said = hci.observation(**small(), companions=companions).attrs["warnings"]
    assert ("4.00 FWHM and position angle 120 is listed twice" in said) == doubled


def test_an_uncertain_fit_says_so_in_what_is_pasted(tmp_path, cli):
    run = write_run(tmp_path, small(planets=((3, 120, 8),)))
    printed = cli("fit", run, "--separation", 3, "--position-angle", 120, "--trials", 6, "--workers", 1)[1]
    assert "# Warning: Fake planets of this contrast are hardly recovered" in printed
    assert len(tomllib.loads(printed)["data"]["companions"]) == 1


def test_each_slip_gets_its_own_remedy(tmp_path, cli):
    run = write_run(tmp_path)
    assert "Give the output folder" in cli("export", run)[2]
    assert 'as in "450 mas"' in cli("detect", run, "--separation", 450, "mas", "--position-angle", 0)[2]
    run.write_text(run.read_text() + "\n[data]\nbin = 2\n")
    assert "merge this one into the first" in cli("check", run)[2]


@pytest.mark.report
def test_the_interval_to_quote_is_in_every_table(tmp_path, cli):
    tables = {"statistics": {"noise": ["gaussian", "measured"]}, "injection": {"separations": [4], "contrasts": "auto"}}
    out = tmp_path / "out"
    printed = cli("run", write_run(tmp_path, small(24, 61), **tables), "--out", out, "--workers", 1)[1]
    results = xr.load_dataset(out / "results.nc").sel(sigma=5, noise="measured").squeeze("separation")
    ends = [
        results[f"measured_limit_{end}"].sel(n_components=results["best_n_components"]) for end in ("bright", "faint")
    ]
    text = "{:.2f} to {:.2f}".format(*map(float, ends))
    assert text in printed
    assert f"<td>{text}</td>" in (out / "report.html").read_text()
    rows = pd.read_csv(out / "limits.csv").query("sigma == 5 and is_best").set_index("noise")
    columns = rows[["measured_limit_bright_mag", "measured_limit_faint_mag"]]
    np.testing.assert_allclose(columns.loc["measured"], ends)
    assert columns.loc["gaussian"].isna().all()
