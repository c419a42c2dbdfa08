"""This module reduces frames to their speckles on a coarse grid, and measures shifts there by cross-correlation.

Frames are band-pass filtered around the PSF's scale, so a coarse grid holds all that is left. Each ring is divided by
its usual size, so that the faint outskirts have as much weight as the bright core. A "spectrum" is the real 2-D Fourier
transform (y frequency, x frequency) of such a filtered and weighted frame. By the shift theorem, the correlation of
a spectrum ``F`` with a model ``M`` that is moved by (x, y) grid steps is

    sum over frequencies (u, v) of Re[F conj(M) exp(i (u x + v y))] / sqrt(sum |F|^2  sum |M|^2)      (1)
"""

import numpy as np
from scipy import fft

from ..types import Array, Point

_SPACING = 0.45  # FWHM between the grid's points; a little finer than the Nyquist limit of the filtered frames
_FINE_BLUR, _COARSE_BLUR = 0.25, 0.8  # FWHM: the standard deviations of the Gaussians whose difference is the filter
_LAG_STEP = 0.5  # grid steps between the shifts that are tried
_LAGS = np.arange(-11, 12) * _LAG_STEP  # those shifts, out to 2.5 FWHM
_CLIP = 2.0  # of a ring's median size. Clipped there, a companion that rotates with the sky cannot bias the shift
_RING_WIDTH = 2  # grid steps, which is about a FWHM
_TAPER_WIDTH = 2.5  # grid steps over which the weight falls to zero at the rim; also about a FWHM
_RIM = 0.7  # of the grid's radius, beyond which `SpeckleGrid.rim_sizes` is measured
_LEAST_GAIN = 0.8  # a measured shift over the true one; the floor keeps a failed calibration from inflating shifts
_TINY = 1e-30  # the floor of a divisor that is zero for an empty frame


class _Blur:
    """A _Blur smooths frames of ``shape`` with a Gaussian of ``sigma`` px, and samples them on the grid.

    The grid's points lie at ``offsets`` (px) from the star along both axes.
    """

    def __init__(self, shape: tuple[int, ...], star: Point, offsets: Array, sigma: float) -> None:
        ny, nx = shape
        star_x, star_y = star
        sigma = max(sigma, 0.5)  # a narrower Gaussian would fall between the pixels
        self.along_x = self._matrix(star_x + offsets, nx, sigma)
        self.along_y = self._matrix(star_y + offsets, ny, sigma)

    @staticmethod
    def _matrix(positions: Array, size: int, sigma: float) -> Array:
        """Return the matrix (position, pixel) that smooths a line of ``size`` px and samples it at ``positions``."""
        distance = positions.clip(0, size - 1)[:, None] - np.arange(size)
        weights = np.exp(-0.5 * (distance / sigma) ** 2)
        normalised = weights / weights.sum(axis=1, keepdims=True)
        significant = weights > 1e-9  # denormal products are slow
        return (normalised * significant).astype(np.float32)

    def of_frames(self, frames: Array) -> Array:
        """Return the smoothed frames (frame, y, x) on the grid."""
        n_frames, ny, nx = frames.shape
        rows = frames.reshape(-1, nx) @ self.along_x.T  # one product for the rows of all frames
        return self.along_y @ rows.reshape(n_frames, ny, -1)


def _parabola_peak(before: Array, peak: Array, after: Array) -> Array:
    """Return the offset, within half a sample, of the top of the parabola through three successive values."""
    curvature = 2 * peak - before - after
    offset = (after - before) / np.maximum(2 * curvature, _TINY)
    return np.clip(offset, -0.5, 0.5)


def _between_rings(values: Array, radius: Array) -> Array:
    """Interpolate a value of each ring to each ``radius`` (grid steps), as float32. Rings with a zero are skipped."""
    if not values.any():
        return np.ones(radius.shape, np.float32)
    known = np.flatnonzero(values)
    ring_number = radius / _RING_WIDTH - 0.5  # a whole number in the middle of a ring
    return np.interp(ring_number, known, values[known]).astype(np.float32)


class SpeckleGrid:
    """A SpeckleGrid is a square grid around the star, with the filter and the weights that suit one sequence."""

    def __init__(self, sample: Array, median: Array, unmasked: Array, star: Point, fwhm: float) -> None:
        """Set the weights from a few finite frames ``sample`` (frame, y, x), whose median frame is ``median``.

        ``unmasked`` (y, x) marks the pixels that have data. ``star`` (x, y) and ``fwhm`` are in the frames' pixels.
        """
        ny, nx = median.shape
        star_x, star_y = star
        self.step = max(_SPACING * fwhm, 1)  # px between the grid's points
        to_nearest_edge = min(star_x, star_y, nx - star_x - 1, ny - star_y - 1)
        half = max(int(to_nearest_edge / self.step), 2)  # points on each side of the star
        offsets = np.arange(-half, half) + 0.5  # in grid steps
        self.fine = _Blur(median.shape, star, offsets * self.step, _FINE_BLUR * fwhm)
        self.coarse = _Blur(median.shape, star, offsets * self.step, _COARSE_BLUR * fwhm)
        self.unit = float(np.abs(median).max()) or 1.0  # frames are divided by it, so that float32 can square any flux

        self.y_frequencies = 2 * np.pi * fft.fftfreq(2 * half)  # radians per grid step
        self.x_frequencies = 2 * np.pi * fft.rfftfreq(2 * half)
        # Only half of a real image's spectrum is stored, so most of its columns stand for two.
        has_mirror = (self.x_frequencies > 0) & (self.x_frequencies < np.pi)
        self.column_weights = np.where(has_mirror, 2, 1).astype(np.float32)

        x, y = np.meshgrid(offsets, offsets)
        radius = np.hypot(x, y)
        self.taper = self._taper(half - radius, unmasked)
        #: How many independent values a filtered frame has, at one in about every four points of the grid.
        self.n_independent = np.sum(self.taper**2) / 4 + 1

        # A "size" is the absolute value of a filtered frame.
        sizes = np.abs(self._filtered(sample))
        rms, median_size = self._ring_statistics(sizes, radius, half // _RING_WIDTH + 1)
        self.typical_rms = float(np.median(rms[rms > 0])) if rms.any() else 1.0
        #: At each point of the grid, its ring's rms and its ring's median size.
        self.rms = _between_rings(rms, radius)
        self.median_size = _between_rings(median_size, radius)
        #: The speckles' median size in each eighth of the rim; NaN where that is masked.
        self.rim_sizes = self._octant_medians(sizes, np.arctan2(x, y), radius > _RIM * half)

        #: A measured shift over the true one. It is 1 while it is being measured.
        self.gain = 1.0
        self.gain = self._measured_gain(median)

    def _taper(self, to_rim: Array, unmasked: Array) -> Array:
        """Return a weight from 0 to 1 for each point of the grid, given its distance ``to_rim`` in grid steps.

        It falls to zero at the rim, where a shift brings other pixels in, and near masked pixels, which never shift.
        """
        inside_rim = np.clip(to_rim / _TAPER_WIDTH, 0, 1)
        unmasked_fraction = self.coarse.along_y @ unmasked @ self.coarse.along_x.T
        clear_of_masks = np.clip(20 * unmasked_fraction - 19, 0, 1)  # 0 where 5% of the blur is masked, 1 where none
        return (inside_rim * clear_of_masks).astype(np.float32)

    def _ring_statistics(self, sizes: Array, radius: Array, n_rings: int) -> tuple[Array, Array]:
        """Return each ring's rms in the typical frame, and its median size. Both are 0 for a ring that is all masked.

        ``sizes`` is (frame, y, x), and ``radius`` (y, x) is in grid steps.
        """
        ring_number = radius // _RING_WIDTH
        rms: list[float] = []
        median_size: list[float] = []
        for number in range(n_rings):
            ring = sizes[:, (ring_number == number) & (self.taper > 0)]
            if ring.size:
                rms_by_frame = np.sqrt(np.mean(ring**2, axis=1))
                rms.append(np.median(rms_by_frame))
                median_size.append(np.median(ring))
            else:
                rms.append(0)
                median_size.append(0)
        return np.array(rms), np.array(median_size)

    def _octant_medians(self, sizes: Array, direction: Array, region: Array) -> Array:
        """Return the median of ``sizes`` (frame, y, x) in each eighth of a ``region``, by ``direction`` (radians)."""
        octant = (direction // (np.pi / 4)).astype(int) % 8
        usable = region & (self.taper > 0)
        medians = []
        for number in range(8):
            in_octant = sizes[:, usable & (octant == number)]
            medians.append(np.median(in_octant) if in_octant.size else np.nan)
        return np.array(medians)

    def _measured_gain(self, image: Array) -> float:
        """Shift an image by a known amount along both axes, and return the fraction of it that is measured.

        The weights stay in position while a star moves, which makes its shift look smaller than it is.
        """
        true_shift = round(self.step)
        moved = np.roll(image, true_shift, axis=(0, 1))
        original_spectrum, moved_spectrum = self.clipped_spectra(np.array([image, moved]))
        measured, _ = self.best_shifts(moved_spectrum[None], original_spectrum)
        return float(np.clip(measured.mean() / true_shift, _LEAST_GAIN, 1))

    def _filtered(self, frames: Array) -> Array:
        """Return the band-pass filtered frames (frame, y, x) on the grid, as float32 in units of ``unit``."""
        frames = np.multiply(frames, 1 / self.unit).astype(np.float32, copy=False)
        return self.fine.of_frames(frames) - self.coarse.of_frames(frames)

    def _clipped_transform(self, filtered: Array, weight: Array) -> Array:
        """Clip filtered frames at a few times their rings' median size, weight them, and return their spectra."""
        clipped = (filtered / self.median_size).clip(-_CLIP, _CLIP)
        return fft.rfft2(clipped * weight)

    def clipped_spectra(self, frames: Array, region: Array | None = None) -> Array:
        """Return the spectra by which shifts are measured, of frames (frame, y, x) within a ``region`` of the grid."""
        weight = self.taper if region is None else self.taper * region
        return self._clipped_transform(self._filtered(frames), weight)

    def spectra(self, frames: Array) -> tuple[Array, Array]:
        """Return the spectra of frames (frame, y, x) without clipping, and their `clipped_spectra`."""
        filtered = self._filtered(frames)
        unclipped = fft.rfft2(filtered * (self.taper / self.rms))
        return unclipped, self._clipped_transform(filtered, self.taper)

    def power(self, spectra: Array) -> Array:
        """Return the sum of squares over all frequencies, for each of some spectra."""
        by_column = (spectra.real**2 + spectra.imag**2).sum(axis=-2)
        return np.maximum(by_column @ self.column_weights, _TINY)

    def best_shifts(self, spectra: Array, model: Array) -> tuple[Array, Array]:
        """Return the shifts (frame, 2) in px along x and y of some spectra from a model, and the correlations there.

        The sum of (1) is evaluated for all pairs of `_LAGS`, and its peak is refined by a parabola along each axis.
        """
        along_y = np.exp(1j * np.outer(_LAGS, self.y_frequencies)).astype(np.complex64)
        along_x = np.exp(1j * np.outer(self.x_frequencies, _LAGS))
        along_x = (along_x * self.column_weights[:, None]).astype(np.complex64)
        maps = (along_y @ (spectra * model.conj()) @ along_x).real  # (frame, y lag, x lag)
        # The parabolas need a neighbour on each side, so the peak is not looked for on a map's border.
        interior = maps[:, 1:-1, 1:-1].reshape(len(maps), -1)
        y, x = np.divmod(interior.argmax(axis=1), len(_LAGS) - 2)
        y += 1
        x += 1
        frame = np.arange(len(maps))
        peak = maps[frame, y, x]
        lag_x = _LAGS[x] + _LAG_STEP * _parabola_peak(maps[frame, y, x - 1], peak, maps[frame, y, x + 1])
        lag_y = _LAGS[y] + _LAG_STEP * _parabola_peak(maps[frame, y - 1, x], peak, maps[frame, y + 1, x])
        shifts = self.step / self.gain * np.column_stack([lag_x, lag_y])
        correlations = peak / np.sqrt(self.power(spectra)) / np.sqrt(self.power(model))
        return shifts, correlations

    def overlap(self, spectra: Array, model: Array, shifts: Array) -> Array:
        """Return the sum of (1) for each of some spectra at its own shift. ``shifts`` (frame, 2) are x and y in px."""
        lag_x, lag_y = shifts.T / self.step
        along_x = np.exp(1j * np.outer(lag_x, self.x_frequencies)).astype(np.complex64) * self.column_weights
        along_y = np.exp(1j * np.outer(lag_y, self.y_frequencies)).astype(np.complex64)
        sums = along_y[:, None] @ (spectra * model.conj()) @ along_x[..., None]
        return sums.real.ravel()

    def rms_of(self, power: Array) -> Array:
        """Convert a spectrum's `power` to an rms in the frames' own unit, at a typical ring."""
        # Parseval's theorem gives the first factor, and the second is the number of points that have weight.
        variance = power / (self.taper.size * max(np.sum(self.taper**2), 1))
        return np.sqrt(variance, dtype=float) * self.typical_rms * self.unit
