import re
import tomllib

import h5py
import numpy as np
import pytest
from astropy.io import fits
from support import REPO, small, write_run

import hcitasks as hci
from hcitasks.runfile.document import read_run_file
from hcitasks.runfile.keys import TABLES
from hcitasks.surveys.manifest import read_manifest

BAD = [
    ({"data": {"cube": "gone.fits"}}, "gone.fits.*does not exist"),
    ({"data": {"angles": "short.txt"}}, "3 angles.*24 frames"),
    ({"data": {"psf_scale": None}}, "psf_scale, or dit_science"),
    ({"data": {"psf": None}}, "data.psf is missing"),
    ({"data": {"fwhm": "gauss"}}, "fwhm.*'gaussian' or 'moffat'"),
    ({"data": {"pixel_scale": 12.25}}, "write 0.01225"),
    ({"data": {"star_center": [1, 90]}}, "star_center"),
    ({"data": {"star_center": 20}}, "list of two numbers"),
    ({"data": {"frames": [0, 24]}}, "frames 0 to 23"),
    ({"data": {"sector": [10, 90]}, "injection": {"position_angles": [0]}}, "outside the sector"),
    ({"data": {"sigma": 5}}, r"Move it under \[statistics\]"),
    ({"reduction": {"components": [23]}}, "at most 22"),
    ({"reduction": {"compnents": [2]}}, "'compnents'.*Did you mean 'components'"),
    ({"reduction": {"algorithm": "rdi"}}, "reference"),
    ({"reduction": {"algorithm": "anular"}}, "Did you mean 'annular'"),
    ({"reduction": {"algorithm": "absent:function"}}, "Cannot load the algorithm"),
    ({"reduction": {"mask_radius": 2.5}}, "inside the mask"),
    ({"injection": {"separations": [2, 30]}}, "30 FWHM.*outside the field"),
    ({"injection": {"separations": ["200 mas"]}}, "pixel_scale"),
    ({"injection": {"separations": ["2 au"]}}, "not a length"),
    ({"injection": {"separations": {"start": 3, "stop": 1, "step": 1}}}, "never leads"),
    ({"injection": {"contrasts": [1e-4]}}, "flux ratio.*10.00"),
    ({"injection": {"contrasts": [float("nan")]}}, "finite"),
    ({"injection": {"contrasts": []}}, "empty"),
    ({"injection": {"position_angles": 10**9}}, "limit of 1,000,000"),
    ({"injection": {"position_angles": 45.5}}, r"\[45.5\]"),
    ({"statistics": {"noise": ["laplase"]}}, "Did you mean 'laplace'"),
    ({"statistics": {"sigma": 2.87e-7}}, "false-positive fraction"),
    ({"compute": {"chunks": {"contrasts": 1}}}, "Did you mean 'contrast'"),
    ({"statistic": {"sigma": 5}}, "Did you mean 'statistics'"),
]


@pytest.mark.parametrize(("tables", "words"), BAD)
def test_bad_input_is_one_message_and_no_output(tmp_path, cli, tables, words):
    run = write_run(tmp_path, **tables)
    (tmp_path / "short.txt").write_text("10\n20\n30\n")
    status, out, error = cli("run", run, "--out", tmp_path / "out")
    assert (status, out, error.count("\n")) == (2, "", 1)
    assert re.search(words, error)
    assert str(tmp_path) in error
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("#" * 1_100_000, "1.1 MB, above the limit of 1 MB"),
        ('[data]\ncube = "C:\\Users\\c.fits"', "single quotes"),
        ("[data]\nfwhm = 4,2", "line 2"),
    ],
)
def test_unreadable_run_files(tmp_path, text, words):
    (tmp_path / "run.toml").write_text(text)
    with pytest.raises(hci.InputError, match=words):
        read_run_file(tmp_path / "run.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_run_files_as_people_save_them(tmp_path, monkeypatch, encoding):
    monkeypatch.setenv("HOME", str(tmp_path))
    text = """[data]
cube = "~/é t/c.fits"
angles = 'sub\\a.txt'
psf = "p.fits"
dit_science = 2
dit_psf = 0.5
nd_transmission = 0.1
[injection]
separations = { start = "100 mas", stop = "300 mas", step = "100 mas" }
contrasts = 7
[reduction]
components = [10, 5, 5]
[statistics]
noise = "Laplace"
sigma = 5
signal = "Fixed"
"""
    (tmp_path / "run.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    got = read_run_file(tmp_path / "run.toml").settings
    assert (got.data.cube, got.data.angles, got.data.scale) == (
        str(tmp_path / "é t/c.fits"),
        str(tmp_path / "sub/a.txt"),
        40,
    )
    assert (got.injection.separations, got.injection.contrasts) == (["100.0 mas", "200.0 mas", "300.0 mas"], [7])
    assert (got.reduction.components, got.statistics.sigma, got.statistics.signal) == ([5, 10], [5], "fixed")


def test_every_key_is_documented():
    page = (REPO / "docs" / "run-file.md").read_text()
    assert [key for table in TABLES.values() for key in table.model_fields if f"`{key}`" not in page] == []


@pytest.mark.parametrize(
    "text",
    [
        "target,run_file\nHD 1,a/run.toml\nHD 2,b/run.toml\n",
        "\ufeffOur survey;\r\n\r\nName;Run file\r\nHD 1;a\\run.toml\r\n;\r\n# later\r\nHD 2; b/run.toml\r\n",
        'path\ttarget\n"a/run.toml"\tHD 1\nb\tHD 2',
    ],
)
def test_csv_manifests(tmp_path, text):
    (tmp_path / "b").mkdir()
    (tmp_path / "m.csv").write_bytes(text.encode())
    assert [(t.name, t.run_file) for t in read_manifest(tmp_path / "m.csv")] == [
        ("HD 1", tmp_path / "a/run.toml"),
        ("HD 2", tmp_path / "b/run.toml"),
    ]


def test_csv_columns_override_keys(tmp_path):
    (tmp_path / "m.csv").write_text("target;cube;psf_scale;reduction.components;notes\n../x;c.fits;1,5;[2, 3];windy\n")
    with pytest.warns(hci.DataWarning, match="'notes' is no run-file key"):
        [target] = read_manifest(tmp_path / "m.csv")
    assert target.overrides == {
        "data": {"cube": str(tmp_path / "c.fits"), "psf_scale": 1.5},
        "reduction": {"components": [2, 3]},
    }
    assert (tmp_path / target.folder).resolve().parent == tmp_path


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("m.csv", "x/a/run.toml\ny/a/run.toml\n", "share the name 'a'"),
        ("m.csv", "target,run_file\n", "no targets"),
        ("m.csv", 'run_file,psf_scale\na/run.toml,"623,391"', "thousands"),
        ("m.toml", 'targets = ["none/*/run.toml"]', "no file matches"),
        ("m.toml", 'targets = ["a/run.toml"]\n[statistics]\nsigmas = 5', "Did you mean 'sigma'"),
    ],
)
def test_bad_manifests(tmp_path, name, text, words):
    (tmp_path / name).write_text(text)
    with pytest.raises(hci.InputError, match=words):
        read_manifest(tmp_path / name)


def as_fits(folder, **arrays):
    for name, array in arrays.items():
        fits.writeto(folder / f"{name}.fits", np.asarray(array))


def as_hdf5(folder, d, cube, psf, angles):
    with h5py.File(folder / "database.hdf5", "w") as file:
        file[cube], file[psf], file[f"header_{cube}/{angles}"] = d["cube"], d["psf"][None], d["angles"]
        file[f"header_{cube}/INDEX"], file[cube].attrs["PIXSCALE"] = np.arange(24), 0.027


LAYOUTS = {
    "VIP": (
        lambda f, d: np.savez(
            f / "set.npz", cube=d["cube"], angles=d["angles"], psf=d["psf"], fwhm=4.2, px_scale=0.027, cuberef=None
        ),
        {"star_center": [21, 21], "pixel_scale": 0.027, "fwhm": 4.2},
    ),
    "PynPoint": (
        lambda f, d: as_hdf5(f, d, "science", "flux", "NEW_PARA"),
        {"star_center": [20.5, 20.5], "pixel_scale": 0.027},
    ),
    "applefy": (
        lambda f, d: as_hdf5(f, d, "science_no_planet", "psf_template", "PARANG"),
        {"star_center": [20.5, 20.5]},
    ),
    "SPHERE data centre": (
        lambda f, d: as_fits(
            f,
            **{
                "ird-IRD_SCIENCE_REDUCED_MASTER_CUBE-center_im": [d["cube"] * 0, d["cube"]],
                "ird-IRD_SCIENCE_PARA_ROTATION_CUBE-rotnth": -d["angles"],
                "ird-IRD_SCIENCE_PSF_MASTER_CUBE-median_unsat": [[d["psf"]] * 2] * 2,
                "ird-IRD_SCIENCE_LAMBDA_INFO-lam": [1.6, 1.7],
            },
        ),
        {"star_center": [21, 21], "angle_sign": -1},
    ),
    "vlt-sphere": (
        lambda f, d: as_fits(
            f,
            science_cube=d["cube"],
            science_derot=d["angles"],
            science_parang=d["angles"] + 9,
            psf_cube=[d["psf"]] * 3,
            psf_derot=[0.0] * 3,
            starcenter_cube=d["cube"][:2],
            science_cube_scaled=d["cube"] * 2,
            psf_cube_scaled=[d["psf"]] * 3,
        ),
        {"star_center": [21, 21]},
    ),
    "Exoplanet Imaging Data Challenge": (
        lambda f, d: as_fits(
            f,
            nirc2_cube_1=d["cube"],
            nirc2_pa_1=[d["angles"], np.full(24, 1.2)],
            nirc2_psf_1=d["psf"],
            nirc2_pxscale_1=[0.01],
        ),
        {"pixel_scale": 0.01},
    ),
    "plain files": (
        lambda f, d: (
            as_fits(f, psf=d["psf"], **{f"im{i}": x for i, x in enumerate(d["cube"])}),
            np.savetxt(f / "rot.txt", d["angles"]),
        ),
        {"cube": "im*.fits"},
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_init(tmp_path, cli, layout):
    (write, known), data, run = LAYOUTS[layout], small(24, 42), tmp_path / "run.toml"
    write(tmp_path, data)
    status, out, _ = cli("init", tmp_path, "--out", run)
    assert status == 0
    assert layout in out
    assert "psf_scale" in out
    assert known.items() <= tomllib.loads(run.read_text())["data"].items()
    assert cli("check", run)[0] == 2  # until the scale is given
    run.write_text(run.read_text().replace("# psf_scale", "psf_scale").replace("# channel = 0", "channel = 1"))
    observation = hci.open_observation(run)
    np.testing.assert_array_equal(observation["cube"].squeeze()[:, -41:, -41:], data["cube"][:, 1:, 1:])
    np.testing.assert_allclose(observation["angles"], data["angles"])
    assert cli("check", run)[0] == 0
    assert cli("init", tmp_path, "--out", run)[0] == 2  # it never overwrites


def test_check_states_what_it_understood(tmp_path, cli):
    status, out, _ = cli("check", write_run(tmp_path))
    assert status == 0
    for words in (
        "24 used of 24",
        "41 x 41",
        "80.0 degrees",
        "x = 20, y = 20",
        "4.200 px used; the PSF fits 3.9",
        "Planets:      12",
        "Time",
        "Memory",
        "Disk",
        "Nothing looks wrong",
    ):
        assert words in out


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"psf_scale": 1}, "Check psf_scale"),
        ({"star_center": [25, 24]}, "away from star_center"),
        ({"psf": small()["psf"].clip(None, 0.6)}, "saturated"),
        ({"angles": np.linspace(0, 1.4, 24)}, "radians"),
        ({"angles": np.linspace(10, 14, 24)}, "little rotation"),
    ],
)
def test_check_flags_what_looks_wrong(tmp_path, cli, change, words):
    assert words in cli("check", write_run(tmp_path, {**small(), **change}, injection={"separations": 2}))[1]


@pytest.mark.parametrize("frames", [2, 3, 6, 7])
def test_what_init_writes_for_few_frames_passes_check(tmp_path, cli, frames):
    as_fits(tmp_path, cube=small()["cube"][:frames], angles=np.arange(frames) * 20.0, psf=small()["psf"])
    cli("init", tmp_path, "--out", run := tmp_path / "run.toml")
    run.write_text(run.read_text().replace("# psf_scale = 1.0", "psf_scale = 2e6"))
    assert cli("check", run)[0] == 0


def test_a_bad_cell_is_blamed_on_the_manifest(tmp_path):
    (tmp_path / "m.csv").write_text("target,run_file,fwhm\na,a.toml,4\nb,b.toml,wide\n")
    good, bad = read_manifest(tmp_path / "m.csv")
    assert not good.fault
    assert bad.fault.startswith(f"{tmp_path / 'm.csv'}, line 3: data.fwhm")


@pytest.mark.parametrize(("name", "start"), [("a.png", b"\x89PNG"), ("a.html", b"<!DOCTYPE")])
def test_check_draws_the_data(tmp_path, cli, name, start):
    assert cli("check", write_run(tmp_path), "--plot", tmp_path / name)[0] == 0
    assert (tmp_path / name).read_bytes().startswith(start)
    assert cli("check", tmp_path / "run.toml", "--plot", tmp_path / "run.toml")[0] == 2


def test_a_number_for_frame_flux_in_a_manifest_is_no_path(tmp_path):
    (tmp_path / "m.csv").write_text("target,run_file,frame_flux\na,a.toml,0.8\nb,b.toml,flux.txt\n")
    assert [t.overrides["data"]["frame_flux"] for t in read_manifest(tmp_path / "m.csv")] == [
        0.8,
        str(tmp_path / "flux.txt"),
    ]


def test_a_mistyped_extension_gets_a_hint_in_its_own_case(tmp_path):
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(small()["cube"], name="SCI")]).writeto(tmp_path / "c.fits")
    with pytest.raises(hci.InputError, match="Did you mean 'SCI'"):
        hci.observation(**small() | {"cube": f"{tmp_path}/c.fits:SCII"})
