"""This module simulates a coronagraphic sequence whose speckles drift and boil.

Each frame is the image of a circular pupil with small phase errors, behind an ideal coronagraph. The
errors are a static screen and three that lose their memory at different rates, so the cube's
spectrum falls slowly, as a real one does. Photon and detector noise are added.

With several wavelengths the pattern grows with each, and the phase errors shrink. A part of them also changes from
one end of the band to the other, as errors away from the pupil do. Speckles that only scaled would make ASDI look
better than it is.
"""

from dataclasses import dataclass

import numpy as np

from ..types import Array, Point
from .geometry import middle
from .injection import add_psf, flux_ratio, track

#: The changing phase screens, as (amplitude relative to the static screen, lifetime as a fraction of the sequence).
#: These and the values below are chosen to look like real data, and are those of no instrument.
_SCREENS = ((0.45, 1.0), (0.3, 0.08), (0.22, 0.004))
_PHASE = 0.3  # radians rms of the static screen
_CHROMATIC = 0.6  # of the static screen, per unit of the logarithm of the wavelength
_PEAK = 2e6  # photons in the brightest pixel of the unblocked star
_READ_NOISE = 25.0  # photons rms in a pixel
_FLICKER = 0.02  # the relative rms of the star's flux from frame to frame
_BLOCKED = 0.97  # the fraction of the unaberrated wave's amplitude that the coronagraph removes
_AIRY_FWHM = 1.029  # lambda / D
_BATCH = 128  # frames made at once, which bounds the memory; the random numbers that a seed gives depend on it


@dataclass(frozen=True)
class Simulation:
    """A Simulation holds a made-up cube with its parallactic angles in degrees and its unsaturated PSF."""

    cube: Array
    angles: Array
    psf: Array  # with a peak of one at the mean wavelength
    psf_scale: float  # what takes the PSF to the star's flux in a frame


class _Telescope:
    """A _Telescope makes phase screens on a circular pupil, and images of the pupil's complex field.

    It serves frames of ``size`` px with a PSF of ``fwhm`` px. A ``scale`` is a wavelength over the mean wavelength.
    """

    def __init__(self, size: int, fwhm: float, least_scale: float) -> None:
        self.resolution = fwhm / _AIRY_FWHM  # lambda / D in px
        # The image of a sampled pupil repeats, so there are enough samples to put the repeats 1.5 frames apart.
        n_samples = max(int(1.5 * size / (self.resolution * least_scale)), 24)
        self.axis = (np.arange(n_samples) - middle(n_samples)) / n_samples  # in pupil diameters
        self.pupil = np.hypot(*np.meshgrid(self.axis, self.axis)) <= 0.5
        cycles = np.fft.fftfreq(n_samples, 1 / n_samples)
        frequency = np.hypot(*np.meshgrid(cycles, cycles))
        # The phase errors' power falls as frequency ** -2.6 beyond two cycles across the pupil.
        self.amplitudes = (1 + (frequency / 2) ** 2) ** -0.65
        self.amplitudes /= np.sqrt(np.mean(self.amplitudes**2))

    def phase_errors(self, white: Array) -> Array:
        """Filter white noise (..., y, x) on the pupil to the spectrum of the phase errors, keeping its rms."""
        return np.fft.ifft2(np.fft.fft2(white) * self.amplitudes).real

    def _fourier_matrix(self, centre: float, side: int, scale: float) -> Array:
        """Return the Fourier transform (pixel, pupil sample) along one axis, for a star at the pixel ``centre``."""
        offsets = np.arange(side) - centre
        return np.exp(-2j * np.pi * np.outer(offsets, self.axis) / (self.resolution * scale))

    def image(self, field: Array, star: Point, side: int, scale: float) -> Array:
        """Return the intensity (..., side, side) in the focal plane, for a complex field (..., y, x) on the pupil."""
        star_x, star_y = star
        along_x = self._fourier_matrix(star_x, side, scale)
        along_y = self._fourier_matrix(star_y, side, scale)
        # A perfect PSF peaks at one at the mean wavelength, and has the same flux at all others.
        normalised = field * self.pupil / (self.pupil.sum() * scale)
        return np.abs(along_y @ normalised @ along_x.T) ** 2


def simulate(
    frames: int = 100,
    size: int = 65,
    fwhm: float = 4.2,
    rotation: float = 80.0,
    *,
    star: Point | None = None,
    planets: tuple[tuple[float, float, float], ...] = (),
    seed: int = 0,
    optics: int | None = None,
    wavelengths: Array | None = None,
    spectrum: Array | None = None,
) -> Simulation:
    """Simulate a sequence of ``frames`` frames of ``size`` px, over which the field rotates by ``rotation`` degrees.

    Planets are (separation in px, position angle, contrast in mag). Sequences with the same ``optics`` seed have the
    same static speckles, as a reference star would. With ``wavelengths``, the cube and the PSF have the channel as
    their first axis, ``fwhm`` (px) is that at their mean, and ``spectrum`` is the planets' relative flux in each.
    """
    rng = np.random.default_rng(seed)
    star = star or (middle(size), middle(size))
    scales = np.ones(1) if wavelengths is None else wavelengths / wavelengths.mean()
    planet_spectrum = np.ones(len(scales)) if spectrum is None else spectrum / spectrum.mean()
    telescope = _Telescope(size, fwhm, scales.min())
    pupil = telescope.pupil

    half = int(np.ceil(4 * fwhm))
    flat_wave = np.ones(pupil.shape)
    psfs = np.array([telescope.image(flat_wave, (half, half), 2 * half + 1, scale) for scale in scales])

    optics_rng = np.random.default_rng([seed if optics is None else optics, 1])
    static, *chromatic_screens = optics_rng.normal(size=(3, *pupil.shape))
    # Two screens are mixed differently in each channel, so that no single pattern holds the change with wavelength.
    mixing_angles = np.pi * np.log(scales)
    mixing = np.column_stack([np.sin(mixing_angles), 1 - np.cos(mixing_angles)])
    chromatic = np.tensordot(mixing, telescope.phase_errors(np.array(chromatic_screens)), 1)

    # Each changing screen is an autoregressive process, with the correlation ``memory`` from one frame to the next.
    amplitudes, lifetimes = np.array(_SCREENS).T
    memory = np.exp(-1 / (lifetimes * frames))[:, None, None]
    renewal = np.sqrt(1 - memory**2)
    screens = rng.normal(size=(len(_SCREENS), *pupil.shape))

    # The field rotates fastest in the middle of the sequence, as it does at transit.
    angles = rotation / 2 * np.arctan(np.linspace(-1, 1, frames)) / np.arctan(1)
    cube = np.empty((len(scales), frames, size, size), np.float32)
    for start in range(0, frames, _BATCH):
        batch = slice(start, start + _BATCH)
        white = np.empty((len(angles[batch]), *pupil.shape))
        for frame in white:
            screens = memory * screens + renewal * rng.normal(size=screens.shape)
            frame[:] = static + np.tensordot(amplitudes, screens, 1)
        errors = telescope.phase_errors(white)
        flicker = rng.normal(1, _FLICKER, (len(white), 1, 1))
        for channel, scale in enumerate(scales):
            channel_errors = errors + _CHROMATIC / np.pi * chromatic[channel]
            field = np.exp(1j * _PHASE / scale * channel_errors)
            unaberrated = field[:, pupil].mean(axis=1)
            field -= _BLOCKED * unaberrated[:, None, None]
            light = _PEAK * telescope.image(field, star, size, scale) * flicker
            for separation, position_angle, contrast in planets:
                positions = track(star, separation, position_angle, angles[batch])
                flux = _PEAK * planet_spectrum[channel] * float(flux_ratio(contrast))
                add_psf(light, psfs[channel], positions, flux)
            noise = np.sqrt(np.abs(light) + _READ_NOISE**2)
            cube[channel, batch] = light + noise * rng.normal(size=light.shape)
    if wavelengths is None:
        return Simulation(cube.squeeze(axis=0), angles, psfs.squeeze(axis=0), _PEAK)
    return Simulation(cube, angles, psfs, _PEAK)
