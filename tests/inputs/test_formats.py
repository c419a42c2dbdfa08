"""The corners of FITS and HDF5, against what astropy and h5py themselves read."""

import zipfile

import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from support import small

import hcitasks as hci
from hcitasks.inputs.frames import Frames
from hcitasks.inputs.series import read_angles

CUBE = np.random.default_rng(0).integers(0, 900, (5, 9, 8))


def read(source):
    frames = Frames.find(str(source), "cube", None)
    return np.concatenate(list(frames.batches(np.arange(5), np.s_[1:8, 2:7], float)))


def assert_cube(source, expected=CUBE):
    np.testing.assert_allclose(read(source), expected[:, 1:8, 2:7], rtol=1e-6)


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "u8", "i8", "f4"])
@pytest.mark.parametrize("ending", ["", ".gz", ".bz2"])
def test_every_type_of_number(tmp_path, dtype, ending):
    fits.writeto(tmp_path / f"c.fits{ending}", (CUBE % 100).astype(dtype))
    assert_cube(tmp_path / f"c.fits{ending}", CUBE % 100)


@pytest.mark.parametrize(("scale", "zero", "blank"), [(0.5, 7, 0), (1, 32768, -32768), (1, 0, 0), (1, 0, -5)])
def test_scaled_and_blank_values(tmp_path, scale, zero, blank):
    raw = CUBE.astype("i2") + 1
    raw[2, 3, 4] = blank
    hdu = fits.PrimaryHDU(raw)
    hdu.header.update(BSCALE=scale, BZERO=zero, BLANK=blank)
    hdu.writeto(tmp_path / "c.fits")
    assert_cube(tmp_path / "c.fits", np.where(raw == blank, np.nan, raw * float(scale) + zero))


@pytest.mark.parametrize("name", ["c.fits", "c.fits.zip"])
def test_a_zip_archive(tmp_path, name):
    fits.writeto(tmp_path / "inner.fits", CUBE.astype(float))
    with zipfile.ZipFile(tmp_path / name, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(tmp_path / "inner.fits", "inner.fits")
    assert_cube(tmp_path / name)


@pytest.mark.parametrize("card", [b"COMMENT   'B       '", b"TTYPE2  = 'A       '"])
def test_an_unrelated_broken_table_does_no_harm(tmp_path, card):
    path = tmp_path / "c.fits"
    fits.HDUList([fits.PrimaryHDU(CUBE), fits.BinTableHDU(Table({"A": [1, 2], "B": [3, 4]}))]).writeto(path)
    path.write_bytes(path.read_bytes().replace(b"TTYPE2  = 'B       '", card))
    assert_cube(path)


def test_several_science_extensions_have_to_be_chosen_from(tmp_path):
    fits.HDUList([fits.PrimaryHDU(), *(fits.ImageHDU(CUBE * k, name="SCI") for k in (1, 2))]).writeto(
        tmp_path / "c.fits"
    )
    for selector in ("", ":SCI"):
        with pytest.raises(hci.InputError, match=r"SCI,1 .*SCI,2 .*c\.fits:NAME"):
            read(f"{tmp_path / 'c.fits'}{selector}")
    assert_cube(f"{tmp_path / 'c.fits'}:sci,2", CUBE * 2)
    assert_cube(f"{tmp_path / 'c.fits'}:1")


def test_null_values_and_units_of_a_column(tmp_path):
    Table([MaskedColumn([1, 2, 3], "PARANG", [0, 1, 0], fill_value=-99, unit="rad")]).write(tmp_path / "a.fits")
    angles, unit = read_angles(str(tmp_path / "a.fits"))
    assert unit == "rad"
    assert angles.tolist() == pytest.approx([1, np.nan, 3], nan_ok=True)


def test_angles_beside_the_airmass():
    angles, airmass = np.linspace(-20, 30, 7), np.linspace(1.1, 1.4, 7)
    for both in (np.array([angles, airmass]), np.array([airmass, angles]).T):
        np.testing.assert_array_equal(read_angles(both)[0], angles)
    with pytest.raises(hci.InputError, match="at most the airmass"):
        read_angles(np.array([angles, angles]))


def test_hdf5_links_in_a_file_that_is_open(tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["data"] = CUBE
    with h5py.File(tmp_path / "c.h5", "w") as file:
        file["a/frames"] = CUBE
        file["hard"], file["soft"], file["a/loop"] = file["a/frames"], h5py.SoftLink("/a/frames"), file["a"]
        file["dead"] = h5py.SoftLink("/gone")
        file.flush()
        for selector in ("", ":hard", ":soft"):
            assert_cube(f"{tmp_path / 'c.h5'}{selector}")
        file["far"] = h5py.ExternalLink("other.h5", "/data")
    assert_cube(f"{tmp_path / 'c.h5'}:far")


@pytest.mark.parametrize("columns", [{"separation_px": None}, {"SEPARATION": "pix"}])
def test_a_transmission_table_in_fits(tmp_path, columns):
    Table([[0.0, 9], [0.5, 1]], names=[*columns, "transmission"], units=[*columns.values(), None]).write(
        tmp_path / "t.fits"
    )
    table = hci.observation(**small(), transmission=tmp_path / "t.fits")["transmission"]
    np.testing.assert_array_equal([table["transmission_separation"], table], [[0, 9], [0.5, 1]])


@pytest.mark.parametrize(("rows", "line"), [("0,0.2\n1,n/a", 3), ("o,0.2\n1,0.5\n2,1", 2), ("0,\n1,1", 2)])
def test_a_bad_cell_of_a_transmission_table_is_named(tmp_path, rows, line):
    (tmp_path / "t.csv").write_text(f"separation_px,transmission\n{rows}\n")
    with pytest.raises(hci.InputError, match=f"line {line}: .* is not a number"):
        hci.observation(**small(), transmission=tmp_path / "t.csv")
