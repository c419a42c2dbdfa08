"""Evolutionary models as they are published and as people save them, against the peers' masses."""

import json

import h5py
import numpy as np
import pytest
from support import SHARED, needs_shared

import hcitasks as hci
from hcitasks.api.simulate import toy_model
from hcitasks.inputs.models import read_model
from hcitasks.planets.isochrones import STATUSES, Isochrones
from hcitasks.schema.validation import validated
from hcitasks.stages.mass_keys import PlanetsTable, StarTable
from hcitasks.stages.population import band_warnings, population_of

MODELS = SHARED / "data" / "models"
COND, DUSTY = "model.AMES-Cond-2003.M-0.0.NaCo", "model.AMES-dusty-2000.M-0.0.NaCo"
JWST = "model.AMES-Cond-2000.M-0.0.JWST.Vega"
ROWS = [(10, 1, 15.25, 16.5), (10, 100, 5.25, 6.5), (100, 1, 18.25, 19.5), (100, 100, 8.25, 9.5)]


def population(path, band, **star):
    star = validated(StarTable, {"distance": 19.44, "magnitude": 3.45, "age": 24, **star})
    return population_of(star, validated(PlanetsTable, {"models": path, "band": band}))


@needs_shared
def test_the_peers_masses():
    for row in json.loads((SHARED / "reference" / "planets.json").read_text())["masses"]:
        table = read_model(MODELS / row["table"], row["band"])[0]
        assert table.mass(np.array(row["absolute_magnitude"], float), row["age"])[0] == pytest.approx(
            row["mass"], 0.025
        )


@needs_shared
def test_beta_pic_b():
    found, warnings = population(MODELS / COND, "L'")
    assert found.masses_of(7.65)[0][0, 0] == pytest.approx(13.4, abs=0.05)
    assert not warnings


@needs_shared
def test_a_decoy_heading_is_passed_over():
    table = read_model(MODELS / "BHAC15_COND03_iso_t10_10.SPHERE", "d_h2")[0]
    assert table.magnitude(np.array(0.002 * 1047.57), 5) == pytest.approx(14.046)


@needs_shared
@pytest.mark.parametrize(
    ("name", "band", "star", "words"),
    [
        (COND, "M'", {}, "that column is wrong"),
        (DUSTY, "M'", {}, "that column is wrong"),
        (DUSTY, "L'", {"age": 3}, "fault of the table"),
        (COND, "Lp", {}, "no band 'Lp'.*J, H, Ks, L', M'"),
        (COND, "L'", {"age": 0.5}, "no isochrone for 0.5 Myr"),
        (COND, "L'", {"age_range": [20, 2e4]}, "no isochrone for 20000 Myr"),
    ],
)
def test_what_cannot_serve_is_refused(name, band, star, words):
    with pytest.raises(hci.InputError, match=words):
        population(MODELS / name, band, **star)


@needs_shared
def test_faults_at_other_ages_do_no_harm_and_suspect_tables_are_warned_of():
    assert population(MODELS / DUSTY, "L'", age=100)[1] == []
    assert "more than burning deuterium explains" in population(MODELS / DUSTY, "J", age=40)[1][0]
    assert "likely ages lie off" in population(MODELS / COND, "L'", age=2, age_range=[1.1, 3])[1][0]


def text(header="age,mass,L',M", mark=",", decimal=".", rows=ROWS, end="\n"):
    return end.join([header, *(mark.join(map(str, row)).replace(".", decimal) for row in rows)]) + end


def scaled(age=1, mass=1, rows=ROWS):
    return [(row[0] * age, row[1] * mass, *row[2:]) for row in rows]


@pytest.mark.parametrize(
    "content",
    [
        text().encode(),
        text(end="\r\n").encode("utf-8-sig"),
        text("Age (Myr)\tMass [MJup]\tL\u2019 (mag)\tM", "\t").encode("utf-16"),
        text("sep=;\nMy model\n\nage;mass;L';M\nMyr;MJup;mag;mag", ";", ",").encode(),
        text("# a comment\n# age mass L' M", "  ", rows=ROWS[::-1]).encode(),
        text(',"age","mass","L\'","M"', rows=[(i, *row) for i, row in enumerate(ROWS)]).encode(),
        text(rows=[(10, 0.5, "", 19), *ROWS[:3], (100, 100, 8.25, ""), ROWS[0]]).encode(),
        text("; age mass L' M\n; Myr Mjup mag mag\n-----", " ").encode(),
        text("Table of age and mass\n# age, mass, L', M", "\t", end="  # a remark\n").encode(),
        text("age\t\tmass\tL'\tM\nGyr\t\t\tMsun", "\t\t\t", rows=scaled(1e-3, 1 / 1047.57)).encode(),
        text("age (Gyr) mass (Mearth) L' M", " ", ",", rows=scaled(1e-3, 317.83)).encode(),
        text("t(Gyr) M/MsTeff(K) L' M", " ", rows=[(a, m, 9, *r) for a, m, *r in scaled(1e-3, 1 / 1047.57)]).encode(),
        text("age,ageGyr,mass,L',M", rows=[(row[0], row[0] / 1000, *row[1:]) for row in ROWS]).encode(),
        text("log_age,mass,L',M", rows=[(np.log10(row[0]) + 6, *row[1:]) for row in ROWS]).encode(),
        text(rows=scaled(age=1e6)).encode(),
        text(rows=scaled(age=1e-3, mass=1 / 1047.57)).encode(),
        text(rows=scaled(mass=317.83)).encode(),
    ],
)
def test_a_plain_table_in_any_form(tmp_path, content):
    (tmp_path / "m.csv").write_bytes(content)
    table, band, _ = read_model(tmp_path / "m.csv", "L'")
    assert table.magnitude(np.array([10, 0.7]), 1000**0.5) == pytest.approx([11.75, np.nan], nan_ok=True)
    assert band[0] == "L"


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (text("age (Gyr),mass,L',M"), "not possible in Gyr"),
        (text("age (days),mass,L',M"), "no column age in a known unit"),
        (text("age,mass,L',M\nMyr,Msun,mag,mag"), "not possible in solar masses"),
        (text("age,mass,L',M\nMyr,kg,mag,mag"), "unknown unit 'kg'"),
        (text("age (Myr),mass,L',M\nGyr,Mjup,mag,mag"), "more than one unit"),
        (text("age (Myr),mass,L',M", rows=scaled(age=1e-3)), "not possible in Myr"),
        (text(rows=[(0.5, 1, 15, 15), (0.5, 50, 6, 6), (10, 1, 18, 18), (10, 50, 9, 9)]), "may be in Myr or Gyr"),
        (text("age,ageGyr,mass,L',M\nMyr,,,,", rows=[(r[0], r[0] / 100, *r[1:]) for r in ROWS]), "disagree"),
        (text("age mass Teff K L' M", " ", rows=[(*r[:2], 900, *r[2:]) for r in ROWS]), "each of its 6 headings"),
        (text() + text("mass,age,L',M"), "line 6: the columns or their units change"),
        (text(rows=[*ROWS, (10, "inf", 4, 4)]), "line 6: an age or a mass is infinite"),
        (text(rows=[*ROWS, *[(10, "?", 4, 4)] * 3]), "line 6, 7, 8: there is no positive age and mass"),
        (text("t,mass,L',M"), "no column age"),
        (text("age,mass,L',L'"), "2 columns"),
        (text(rows=[*ROWS, (10, 1, 14, 14)]), "two magnitudes"),
        ("t (Gyr) = 0.01\nM/Ms Teff L g R Li J L'\n0.001 9 1 1 1 1 15 14\n0.002 9 1 1 1 1 15", "line 4"),
        ("", "empty"),
    ],
)
def test_a_bad_table_is_refused(tmp_path, content, words):
    (tmp_path / "m.csv").write_text(content)
    with pytest.raises(hci.InputError, match=words):
        population(tmp_path / "m.csv", "L'")


def test_a_grid_of_madys(tmp_path):
    with h5py.File(tmp_path / "grid.h5", "w") as file:
        file.update({"masses": np.array([0.5, 1, 100]) / 1047.57, "ages": [10, 100], "filters": [b"J", b"L'"]})
        file["data"] = np.array([[[1, np.nan], [1, np.nan]], [[1, 15.25], [1, 18.25]], [[1, 5.25], [1, 8.25]]])
    assert read_model(tmp_path / "grid.h5", "L'")[0].mass(np.array(11.75), 1000**0.5)[0] == pytest.approx(10)
    with h5py.File(tmp_path / "grid.h5", "a") as file:
        del file["ages"]
    with pytest.raises(hci.InputError, match="no grid of MADYS"):
        read_model(tmp_path / "grid.h5", "L'")


def test_of_three_masses_the_highest_is_the_limit_and_nothing_is_extrapolated():
    table = Isochrones.of_rows(np.full(4, 20.0), np.array([1.0, 10, 20, 80]), np.array([15, 9.8, 10.2, 9.8]))
    masses, status = table.mass(np.array([10, 15, 9.8, 15.1, 9.7, np.nan]), 20)
    assert masses == pytest.approx([40, 1, 80, np.nan, np.nan, np.nan], nan_ok=True)
    assert STATUSES[status[3:]].tolist() == ["below_table", "above_table", "no_limit"]


@pytest.mark.parametrize("seed", range(10))
def test_a_mass_gives_its_magnitude_back(seed):
    rng = np.random.default_rng(seed)
    ages, masses = np.repeat([5.0, 30, 200], 12), 10 ** rng.uniform(-0.5, 2, 36)
    table = Isochrones.of_rows(ages, masses, 15 - 5 * np.log10(masses) + np.log(ages) + rng.normal(0, 0.3, 36))
    age, wanted = rng.uniform(5, 200), rng.uniform(5, 22, 200)
    found = table.mass(wanted, age)[0]
    known = np.isfinite(found)
    assert known.any()
    assert table.magnitude(found[known], age) == pytest.approx(wanted[known])
    assert not (table.magnitude(1.01 * found[known], age) > wanted[known]).any()


@needs_shared
@pytest.mark.parametrize(
    ("name", "band", "age", "magnitude", "mass"),
    [
        ("ATMO_NEQ_strong.txt", "MKO_Lp", 5.4, 11.5, 3.33),
        ("COND03.txt", "L", 5.4, 11.5, 2.87),
        ("ATMO_NEQ_strong.txt", "MKO_Lp", 24, 8.37, np.nan),
        (JWST, "F1000W", 20, 10.5, 4.7),
        (JWST, "F1130W", 20, 10.5, 3.4),
        (JWST, "F1500W", 20, 10.5, 3.1),
        (JWST, "F2100W", 20, 10.5, 2.0),
        ("model.BT-Settl.MKO.txt", "L'", 1, 8.172, 0.007 * 1047.57),  # a row of that table
    ],
)
def test_real_tables_give_their_masses(name, band, age, magnitude, mass):
    found, status = read_model(MODELS / name, band).isochrones.mass(np.array(magnitude), age)
    assert found == pytest.approx(mass, rel=0.02, nan_ok=True)
    assert STATUSES[status] == ("above_table" if np.isnan(mass) else "found")


@needs_shared
def test_inferred_units_and_placeholders_are_said():
    ages, masses, zeros = read_model(MODELS / "ATMO_NEQ_strong.txt", "MKO_Lp").warnings
    assert "read in Gyr" in ages
    assert "read in solar masses" in masses
    assert "1,658 row(s) have 0 in MKO_Lp" in zeros


@needs_shared
@pytest.mark.parametrize("band", ["F1065C", "F1140C", "F1550C", "F2300C"])
def test_filters_that_include_the_mask_are_refused(band):
    with pytest.raises(hci.InputError, match=r"F1000W.*F1130W.*F1500W.*F2100W"):
        read_model(MODELS / JWST, band)


def test_sound_coronagraphic_filters_are_read(tmp_path):
    (tmp_path / "m.csv").write_text(text("age,mass,F1140C,F1550C"))
    assert read_model(tmp_path / "m.csv", "F1140C").warnings == []


def saved(folder, isochrones, age_unit, mass_unit):
    """Write isochrones as a table whose headings state no unit."""
    rows = [
        (age / age_unit, mass / mass_unit, magnitude)
        for age, masses, magnitudes in zip(isochrones.ages, isochrones.masses, isochrones.magnitudes, strict=True)
        for mass, magnitude in zip(masses, magnitudes, strict=True)
    ]
    (folder / "m.csv").write_text(text("age,mass,L", rows=rows))
    return folder / "m.csv"


@needs_shared
@pytest.mark.parametrize("mass_unit", [1, 1047.57, 1 / 317.83])
@pytest.mark.parametrize("age_unit", [1, 1e3, 1e-6])
@pytest.mark.parametrize(("name", "band"), [("BEX_evol_mags_-2_MH_0.00.dat", "NACOLp"), ("COND03.txt", "L")])
def test_a_real_table_in_any_unstated_units_gives_the_same_mass(tmp_path, name, band, age_unit, mass_unit):
    original = read_model(MODELS / name, band).isochrones
    copy = read_model(saved(tmp_path, original, age_unit, mass_unit), "L").isochrones
    assert copy.mass(original.magnitude(np.array(1.5), 24), 24)[0] == pytest.approx(1.5)


def test_stars_in_solar_masses_are_not_taken_for_planets(tmp_path):
    rows = [(age, mass, 3 - 4 * np.log10(mass) + np.log10(age)) for age in (5, 50) for mass in (0.01, 0.1, 1.4)]
    (tmp_path / "m.csv").write_text(text("age,mass,L", rows=rows))
    assert read_model(tmp_path / "m.csv", "L").isochrones.masses[0][0] == pytest.approx(10.4757)


def test_ages_that_may_be_in_gyr_too_are_warned_of(tmp_path):
    (tmp_path / "m.csv").write_text(text(rows=scaled(age=0.1)))
    [warning] = read_model(tmp_path / "m.csv", "M").warnings
    assert "may be in Myr or Gyr. It was read in Myr" in warning


def toy_with(folder, row):
    """Write the toy model with another row in place of that of 100 Jupiters at 20 Myr, in line 31."""
    lines = toy_model().decode().split("\n")
    assert lines[30].startswith("20,100,")
    (folder / "m.csv").write_text("\n".join([*lines[:30], row, *lines[31:]]))
    return read_model(folder / "m.csv", "L")


@pytest.mark.parametrize("placeholder", ["0.0", "99.99", "-99", "-999.0", "-9.999", "", "nan", "--", "N/A", "*****"])
def test_a_placeholder_is_no_magnitude(tmp_path, placeholder):
    isochrones, _, warnings = toy_with(tmp_path, f"20,100,{placeholder}")
    assert isochrones.magnitude(np.array(100), 20) == pytest.approx(5.5, abs=1e-3)
    assert len(warnings) == any(character.isdigit() for character in placeholder)


@pytest.mark.parametrize(
    "row", ["20,100,#REF!", "20,1oo,5.5", "20,-100,5.5", "2e7,100,5.5", "20,100,5.5,3", "20,100,55", "20,300,2.9"]
)
def test_one_bad_row_is_left_out_with_a_warning(tmp_path, row):
    isochrones, _, [warning] = toy_with(tmp_path, row)
    assert isochrones.mass(np.array(11.0), 20)[0] == pytest.approx(10)
    assert "line 31" in warning
    assert "left out" in warning


@pytest.mark.parametrize(
    ("band", "is_outside"),
    [("L'", True), ("MKO_Lp", True), ("F444W", True), ("D_H2", False), ("F160W", False), ("my band", False)],
)
def test_a_band_outside_the_wavelengths_is_warned_of(tmp_path, band, is_outside):
    (tmp_path / "m.csv").write_text(text(f"age,mass,{band},other"))
    found, _ = population(tmp_path / "m.csv", band)
    assert bool(list(band_warnings(found, np.array([1.0, 1.6])))) == is_outside
