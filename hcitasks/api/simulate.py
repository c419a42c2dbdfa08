"""This module simulates observations, to try things on."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..imaging import simulation
from ..inputs.series import read_wavelengths
from ..outputs import folder, publication
from ..types import Array, Record

_RUN_FILE = """\
# A simulated observation, with one planet which the run finds, measures and removes.
[data]
name = "Simulated star"
cube = "cube.fits"
angles = "angles.fits"
psf = "psf.fits"
psf_scale = {psf_scale}
pixel_scale = 0.027
epoch = "2026-01-01"

[candidates]
remove = true

[star]
distance = 30
magnitude = 5.5
age = 24
age_range = [19, 30]

[planets]
models = {{ toy = "toy.csv" }}  # made up for this demo
band = "L"

[injection]
contrasts = "auto"

[reduction]
components = [5, 10, 20]

[statistics]
noise = ["gaussian", "laplace", "measured"]
"""


def _checked_spectrum(spectrum: Sequence[float] | Array, wavelengths: Array | None) -> Array:
    """Return a spectrum as an array, once it is known to have a value for each wavelength, and some light."""
    values = np.asarray(spectrum, float)
    has_all_channels = wavelengths is not None and values.shape == wavelengths.shape
    if not (has_all_channels and values.min() >= 0 and values.max() > 0):
        raise InputError("spectrum needs wavelengths, and a value for each that is not negative.")
    return values


def simulate(
    frames: int = 100,
    size: int = 65,
    *,
    fwhm: float = 4.2,
    rotation: float = 80.0,
    planets: Sequence[tuple[float, float, float]] = (),
    seed: int = 0,
    wavelengths: Sequence[float] | Array | None = None,
    spectrum: Sequence[float] | Array | None = None,
) -> Record:
    """Simulate a coronagraphic sequence whose speckles drift and decorrelate.

    Parameters
    ----------
    frames : int, default 100
        The number of frames.
    size : int, default 65
        Their side in px.
    fwhm : float, default 4.2
        The width of the PSF in px, at the mean of any ``wavelengths``.
    rotation : float, default 80
        The field rotation in degrees.
    planets : list of (float, float, float), optional
        Each planet's separation in FWHM, position angle in degrees and contrast in mag.
    seed : int, default 0
        The seed of the noise.
    wavelengths : list of float, optional
        One for each channel, in µm or nm. The speckles grow with the wavelength, and also change with it.
    spectrum : list of float, optional
        The planets' relative brightness in each channel. By default it is flat.

    Returns
    -------
    dict
        Keywords for `observation`, which are also a run file's [data] table.

    Raises
    ------
    InputError
        If the frames are too few or too small, or the spectrum does not fit the wavelengths.

    Examples
    --------
    >>> import hcitasks as hci
    >>> hci.simulate(frames=10, size=41, wavelengths=[1.0, 1.2])["cube"].shape
    (2, 10, 41, 41)
    """
    if frames < 3 or size < 4 * fwhm or fwhm < 1.5:
        raise InputError("A simulation needs 3 frames or more, a FWHM of 1.5 px or more, and a size of 4 FWHM or more.")
    microns = None if wavelengths is None else read_wavelengths(np.asarray(wavelengths, float))
    brightness = None if spectrum is None else _checked_spectrum(spectrum, microns)
    planets_in_px = tuple((separation * fwhm, angle, contrast) for separation, angle, contrast in planets)
    simulated = simulation.simulate(
        frames, size, fwhm, rotation, planets=planets_in_px, seed=seed, wavelengths=microns, spectrum=brightness
    )
    middle = (size - 1) / 2
    data: Record = {} if microns is None else {"wavelengths": microns}
    return data | {
        "cube": simulated.cube,
        "angles": simulated.angles,
        "psf": simulated.psf,
        "psf_scale": simulated.psf_scale,
        "fwhm": fwhm,
        "star_center": (middle, middle),
    }


def toy_model() -> bytes:
    """Return a table that looks like an evolutionary model, but is a made-up formula and fit for no science."""
    lines = ["# A toy, and no real model.", "age,mass,L"]
    for age in (5, 10, 20, 50, 100, 300):  # Myr
        for mass in (0.2, 0.5, 1, 2, 5, 10, 20, 50, 100, 300):  # Jupiters
            magnitude = 16.5 - 5.5 * np.log10(mass) + 2.5 * np.log10(age / 20)
            lines.append(f"{age},{mass:g},{magnitude:.3f}")
    return "\n".join([*lines, ""]).encode()


def write_demo(out: Path) -> Path:
    """Put an observation and its run file in ``out``/inputs, and return the run file."""
    from astropy.io import fits

    data = simulate(150, 75, planets=[(5, 130, 9.0)])
    inputs = out / "inputs"
    with folder.held(out, "run") as lease:
        if (out / "results.nc").exists() and not (inputs / "run.toml").exists():
            raise InputError(f"{out} holds the results of another run, so it was left alone. Choose another folder.")
        arrays = {
            f"inputs/{name}.fits": partial(fits.writeto, data=data[name], overwrite=True)
            for name in ("cube", "angles", "psf")
        }
        run_file = _RUN_FILE.format(psf_scale=data["psf_scale"]).encode()
        publication.publish(lease, {**arrays, "inputs/toy.csv": toy_model(), "inputs/run.toml": run_file})
    return inputs / "run.toml"
