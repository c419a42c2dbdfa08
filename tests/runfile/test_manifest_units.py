"""The headings, units and layouts of CSV manifests."""

import warnings

import pytest

import hcitasks as hci
from hcitasks.surveys.manifest import read_manifest

STAR = {"age": 24, "distance": 20, "magnitude": 3.5}


@pytest.fixture
def read(tmp_path):
    """Return a function that reads a manifest's text, and gives its targets and its warnings as one text."""

    def targets_and_warnings(text):
        (tmp_path / "m.csv").write_text(text)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", hci.DataWarning)
            targets = read_manifest(tmp_path / "m.csv")
        return targets, "\n".join(str(each.message) for each in caught)

    return targets_and_warnings


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("target,run_file,age,distance,magnitude\n,,(Gyr),(pc),(mag)\nHD 1,a.toml,0.024,20,3.5", "is in Gyr"),
        ("run_file,age,distance,magnitude\n,Myr,pc,mag\na.toml,24,20,3.5", ""),
        ("run_file,Age [Myr],distance (kpc),mag\na.toml,24,0.02,3.5", "is in kpc"),
        ("run_file,age_gyr,distance(pc),star.magnitude\na.toml,0.024,20,3.5", "is in Gyr"),
        ("run_file,age,plx,magnitude\na.toml,0.024,50,3.5", "It was read in Gyr"),
        ("run_file,age,parallax,magnitude\na.toml,2.4e7,0.05,3.5", "It was read in arcsec"),
        ("run_file,log(age/yr),distance,magnitude\na.toml,7.380211241712,20,3.5", "is in yr"),
        ("run_file,age,distance,magnitude\na.toml,0.024 Gyr,20 pc,3.5", ""),
        ("target\t\trun_file\tage\tdistance\tmagnitude\nHD 1\t\t\ta.toml\t\t24\t20\t\t3.5", ""),
        ("target\t\trun_file\tage\tdistance\tmagnitude\n\t\tGyr\tpc\tmag\nHD 1\ta.toml\t0.024\t20\t3.5", "in Gyr"),
        ("target  run_file  age  distance  magnitude\nHD 1    a.toml    24   20        3.5", ""),
        ('target,run_file,age,distance,magnitude\n"HD 1\nnight 2",a.toml,24,20,3.5', ""),
        ("# target,run_file,age,distance,magnitude\nHD 1,a.toml,24,20,3.5", ""),
        ("# name,file,age,dist,mag,star\ntarget,run_file,age,distance,magnitude,fwhm\nHD 1,a.toml,24,20,3.5", ""),
    ],
)
def test_the_star_is_read_in_any_unit_and_layout(read, text, said):
    [target], warned = read(text)
    assert target.for_masses["star"] == pytest.approx(STAR)
    assert said in warned
    assert bool(said) == bool(warned)


@pytest.mark.parametrize("heading", ["name", "star", "star_name", "Star name"])
def test_a_name_beside_the_target_is_the_stars(read, heading):
    targets, _ = read(f"target,{heading},run_file\none,HD 1,a.toml\ntwo,HD 1,b.toml")
    assert [(each.name, each.for_masses["star"]["name"]) for each in targets] == [("one", "HD 1"), ("two", "HD 1")]


def test_a_stars_name_alone_names_the_target_too(read):
    targets, _ = read("star_name,run_file\nHD 1,a.toml\nHD 2,a.toml")
    assert [each.name for each in targets] == ["HD 1", "HD 2"]


@pytest.mark.parametrize(
    "text", ["age,Agemin,Agemax\na.toml,2000,1500,2500", "age (Gyr),age_min,age_max\na.toml,2,1.5,2.5"]
)
def test_the_ends_of_the_age_become_its_range(read, text):
    [target], _ = read(f"run_file,{text}")
    assert target.for_masses["star"] == {"age": 2000, "age_range": [1500, 2500]}


def test_other_keys_take_their_units_too(read):
    [target], _ = read("run_file,pixel_scale (mas),mask_radius,fwhm (px)\n,,px,\na.toml,27,6,4")
    assert target.overrides == {"data": {"pixel_scale": 0.027, "fwhm": "4 px"}, "reduction": {"mask_radius": "6 px"}}
    assert not target.fault


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("age (Gyr)\na.toml,24", "not possible in Gyr"),
        ("age\n,(days)\na.toml,24", "unknown unit 'days'"),
        ("distance\na.toml,-20", "not possible in pc"),
        ("plx\na.toml,0", "not possible in mas"),
        ("plx\na.toml,large", "not a number"),
    ],
)
def test_what_is_not_possible_is_a_fault(read, text, words):
    [target], _ = read(f"run_file,{text}")
    assert words in target.fault_for_masses


def test_one_impossible_row_fails_alone(read):
    targets, _ = read("target,run_file,age\na,a.toml,24\nb,a.toml,0.045\nc,a.toml,120")
    assert [bool(each.fault_for_masses) for each in targets] == [False, True, False]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (",run_file\n0,a.toml", "column 1 has no heading"),
        ("run_file,age,age_gyr\na.toml,24,0.024", "'age' and 'age_gyr' both set age"),
        ("target,run_file,data.name\nx,a.toml,y", "'data.name' is no run-file key"),
        ("run_file,age,agemin\na.toml,24,20", "an end of the age's range was ignored"),
        ("run_file,distance,plx\na.toml,20,10", "the distance and the parallax disagree"),
        ("run_file,bin\n,s\na.toml,2", "the unit 's' of bin was not applied"),
    ],
)
def test_nothing_is_dropped_without_a_word(read, text, words):
    assert words in read(text)[1]


def test_a_short_row_of_aligned_columns_is_refused(read):
    with pytest.raises(hci.InputError, match="line 3: it has not one cell for each heading"):
        read("run_file\t\tage\tdistance\na.toml\t24\t20\nb.toml\t20")
