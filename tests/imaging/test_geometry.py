import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from photutils.aperture import CircularAperture

from hcitasks.imaging import geometry, injection, psf
from hcitasks.imaging.derotation import derotate, derotate_many
from hcitasks.statistics import photometry


def gaussian(shape, x, y, fwhm, fwhm_y=None):
    rows, columns = np.indices(shape)
    return np.exp2(-4 * ((columns - x) ** 2 / fwhm**2 + (rows - y) ** 2 / (fwhm_y or fwhm) ** 2))


@pytest.mark.parametrize(
    ("star", "shape", "radius", "side"),
    [
        ((51, 51), (101, 101), None, 99),
        ((49.5, 49.5), (100, 100), None, 100),
        ((50, 50), (100, 100), None, 99),
        ((51, 51), (101, 101), 20, 41),
        ((49.5, 49.5), (100, 100), 20, 40),
        ((30, 10.3), (40, 80), None, 21),
    ],
)
def test_field_side(star, shape, radius, side):
    assert geometry.field_around(star, shape, radius).side == side


@given(st.floats(4, 35), st.floats(4, 55), st.none() | st.floats(3, 30))
def test_field_fits_the_frames_with_the_star_near_its_middle(x, y, radius):
    field = geometry.field_around((x, y), (60, 40), radius)
    assert np.zeros((60, 40))[field.window].shape == (field.side, field.side)
    assert np.abs(np.subtract(field.star, geometry.middle(field.side))).max() <= 0.5 + 1e-9
    assert np.allclose(np.add(field.star, (field.x0, field.y0)), (x, y))


def test_north_is_up_and_east_is_left():
    assert np.allclose(geometry.locate(21, 5, 0), (10, 15))
    assert np.allclose(geometry.locate(21, 5, 90), (5, 10))


@given(st.floats(-720, 720), st.floats(1, 170), st.integers(0, 99))
def test_rotation_ignores_wrapping_and_order(start, span, seed):
    rng = np.random.default_rng(seed)
    angles = rng.permutation(start + np.linspace(0, span, 9)) + 360 * rng.integers(-2, 3, 9)
    assert geometry.rotation(angles) == pytest.approx(span)


@given(st.floats(8, 13), st.floats(8, 13), st.floats(0.3, 6))
def test_apertures_are_those_of_photutils(x, y, radius):
    image = np.random.default_rng(0).normal(size=(22, 22))
    expected = np.sum(CircularAperture((x, y), radius).to_mask(method="exact").to_image(image.shape) * image)
    assert photometry.flux_at(image[None], (x, y), radius)[0] == pytest.approx(expected, abs=1e-6)
    assert photometry.aperture_matrix(np.array([x]), np.array([y]), radius, 22) @ image.ravel() == pytest.approx(
        expected, abs=1e-6
    )


def test_an_aperture_is_invalid_only_if_it_touches_nan_or_the_edge():
    image = np.ones((1, 9, 9))
    image[0, 4, 5] = np.nan
    assert photometry.flux_at(image, (4, 4), 0.5) == pytest.approx(np.pi / 4)
    assert np.isnan(photometry.flux_at(image, (4.1, 4), 0.5)).all()
    assert np.isnan(photometry.flux_at(image, (-0.1, 3), 0.5)).all()


@given(st.floats(-3, 43), st.floats(10, 30))
def test_an_injected_gaussian_is_the_gaussian_at_that_position(x, y):
    frames = np.zeros((1, 41, 41))
    injection.add_psf(frames, gaussian((25, 25), 12, 12, 4.2), np.array([[x], [y]]), 3.0)
    assert np.abs(frames[0] - 3 * gaussian((41, 41), x, y, 4.2)).max() < 3 * 5e-4  # a cubic spline errs by 2e-3


@pytest.mark.parametrize(
    ("shape", "x", "y", "fwhm"),
    [((31, 31), 15, 15, 4.2), ((30, 36), 12.3, 17.6, 4.2), ((16, 16), 8, 8, 2), ((120, 120), 60, 59.5, 20.75)],
)
def test_psf_fit_and_centring(shape, x, y, fwhm):
    image = gaussian(shape, x, y, 0.9 * fwhm, 1.1 * fwhm)
    fit = psf.fit_psf(image)
    assert (fit.x, fit.y, fit.fwhm) == pytest.approx((x, y, fwhm), abs=1e-5)
    square = psf.centred(image, fit, 200)
    centre = len(square) // 2
    expected = gaussian(square.shape, centre, centre, 0.9 * fwhm, 1.1 * fwhm)
    assert np.abs(square - expected).max() < 2e-3


def test_moffat_fit():
    radius, _ = geometry.polar_pixels(41)
    image = (1 + (radius / 3) ** 2) ** -2.5
    assert psf.fit_psf(image, "moffat").fwhm == pytest.approx(6 * np.sqrt(2**0.4 - 1))


ANGLES = np.array([-30.0, 10, 200])
STAR = (15.3, 14.6)
VALID = geometry.inscribed(31)


@pytest.fixture
def frames_with_planet():
    """Frames of a planet 7 px from the star, at a position angle of 40 degrees."""
    positions = injection.track(STAR, 7, 40, ANGLES)
    return np.array([gaussian((31, 31), x, y, 5) for x, y in positions.T])


def test_derotation_brings_a_track_to_its_position_angle(frames_with_planet):
    expected = gaussian((31, 31), *geometry.locate(31, 7, 40), 5)[VALID]
    assert np.abs(derotate(frames_with_planet, ANGLES, STAR, VALID) - expected).max() < 5e-3


def test_compiled_derotation_agrees_with_scipy(frames_with_planet):
    one_cube = frames_with_planet.reshape(3, 1, -1).astype(np.float32)
    compiled = np.array(list(derotate_many(one_cube, ANGLES, STAR, VALID))).squeeze(axis=-1)
    np.testing.assert_allclose(compiled, derotate(frames_with_planet, ANGLES, STAR, VALID), atol=1e-5)
