"""The checks of the data draw on one `Evidence`: the scans of all channels, taken together."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy import ndimage

from ..imaging import speckles
from ..imaging.frame_table import FrameMeter, FrameTable
from ..imaging.geometry import unwrap
from ..statistics.limits import quantile
from ..types import Array
from .cube import Scan
from .outline import Outline
from .scans import of_band

_NOISY = 4.0  # times the usual noise, from which a frame is bad; beta Pic's worst, in poor seeing, have up to 3.2
_FEWEST = 5  # frames among which one can be told to be unlike the rest
#: The multiples of the angles by which the speckles are tried. They follow -1 in frames that are already derotated.
_TURNS = np.array([0, 1, -1, -0.75, -0.5, -0.25])
_ZOOM_POWERS = np.linspace(-1, 1, 9)  # of the ratio of two wavelengths; true speckles grow by its first power


def band_table(scans: list[Scan]) -> FrameTable:
    """Return the median of the channels' tables, with brightness and noise in units of their own median."""
    columns = {f.name: np.array([getattr(scan.table, f.name) for scan in scans]) for f in fields(FrameTable)}
    for name in ("brightness", "noise"):
        columns[name] /= np.maximum(np.median(columns[name], axis=1, keepdims=True), 1e-300)
    return FrameTable(**{name: quantile(values.T) for name, values in columns.items()})


def unlike_frames(table: FrameTable, angles: Array, fwhm: float) -> Array:
    """Return the mask of the few frames that are far noisier than the rest, lack their speckles, or lie elsewhere."""
    if len(angles) < _FEWEST:
        return np.zeros(len(angles), bool)
    usual = np.median(table.likeness)
    odd = (table.noise > _NOISY) | ((table.likeness < 0.3 * usual) & (usual > 0.7))
    astray = (np.hypot(table.shift_x, table.shift_y) > 0.75 * fwhm) & (table.likeness > 0.8 * usual)
    if astray.mean() < 0.1 and np.nan_to_num(quantile(np.hypot(table.shift_x, table.shift_y), 0.85)) < 0.25 * fwhm:
        odd |= astray  # and else the star moves in all, which has a check of its own
    # A bright companion makes the frames of a second roll unlike the median, and those at the ends of a short turn.
    for roll in (np.abs(angles - angle) < 0.01 for angle in np.unique(angles[odd].round(2))):
        if (roll.sum() > 1 or len(np.unique(angles.round(2))) <= 3) and odd[roll].all() and np.ptp(angles) > 0:
            odd[roll] = False
    if odd.any() and not odd.all():
        around = np.interp(np.arange(len(odd)), np.flatnonzero(~odd), table.noise[~odd])
        starts = np.flatnonzero(np.diff(odd, prepend=False) & odd)
        for start, stop in zip(starts, np.flatnonzero(np.diff(odd, append=False) & odd) + 1, strict=True):
            gradual = np.max(np.abs(np.diff(np.log(table.noise[max(start - 1, 0) : stop + 1] + 1e-9)))) < np.log(1.6)
            odd[start:stop] &= not (gradual and around[start] > 2)
    return odd


@dataclass(frozen=True)
class Evidence:
    """Evidence is what the scans of a cube and of any reference library show, with a scan for each channel."""

    outline: Outline
    cube: list[Scan]
    reference: list[Scan]

    @cached_property
    def scan(self) -> Scan:
        """Return the mean frame, the good pixels and the star's light of the whole band."""
        return of_band(self.cube, self.outline.band.weights)

    @cached_property
    def table(self) -> FrameTable:
        return band_table(self.cube)

    @cached_property
    def static_flux(self) -> Array:
        """Return how bright the median frame's speckles are in each frame, as the slope of a regression on them.

        These speckles come from the optics, and dim with the star. Wind and seeing add others, which raise a frame's
        brightness and lower its correlation by the same factor, and so leave the product as it is.
        """
        return self.table.brightness * self.table.likeness

    @property
    def numbers(self) -> Array:
        """Return the numbers, in the files, of the frames that are used."""
        return self.cube[0].reader.chosen

    @cached_property
    def angles(self) -> Array:
        return unwrap(self.outline.angles[self.numbers])

    @cached_property
    def clearest(self) -> int:
        """Return the index of the channel whose speckles show best. Checks that need frames look at that one."""
        return int(np.argmax([np.median(scan.table.likeness) for scan in self.cube]))

    def meter(self, channel: int | None = None) -> FrameMeter:
        meter = self.cube[self.clearest if channel is None else channel].meter
        assert meter is not None
        return meter

    @cached_property
    def _steadiness(self) -> Array:
        meter, angles = self.meter(), self.angles[self.cube[self.clearest].sampled]
        return speckles.steadiness(meter.sample, np.outer(_TURNS, angles), meter.star, meter.fwhm)

    @property
    def is_derotated(self) -> bool:
        """Say whether the speckles turn against the angles, clearly more than they stand still."""
        still, _, *against = self._steadiness
        return max(against) > max(still, 0) + 0.15 + 0.5 / len(self.meter().aligned)

    @cached_property
    def is_rescaled(self) -> bool:
        """Say whether the speckles lie at the same places at a short and a long wavelength, or even shrink."""
        wavelengths = self.outline.band.wavelengths
        order = [c for c in np.argsort(wavelengths) if self.meter(c).has_speckles]
        # Speckles also change with the wavelength, so the two are no further apart than it takes to see them grow.
        short = order[len(order) // 5] if order else 0
        long = min(order, key=lambda c: abs(wavelengths[c] / wavelengths[short] - 1.3), default=0)
        if not (ratio := wavelengths[long] / wavelengths[short]) > 1.03:
            return False
        small, large = self.meter(short), self.meter(long)
        # Each channel's window is as many of its own FWHM wide.
        (left, bottom), (height, width) = np.subtract(large.star, small.star).round().astype(int), small.median.shape
        cut = np.pad(large.median, width, mode="edge")[width + bottom :, width + left :][:height, :width]
        likeness = speckles.likeness_by_zoom(small.median, cut, ratio**_ZOOM_POWERS, small.star, small.fwhm)
        return bool(likeness.max() > max(0.4, likeness[-1] + 0.25) and _ZOOM_POWERS[likeness.argmax()] < 0.7)

    @property
    def sky_dominates(self) -> bool:
        """Say whether most rings show sources on the sky, as beside a very bright companion, and not speckles."""
        still, with_sky = self._steadiness[:2]
        return bool(with_sky > still + 0.05)

    @cached_property
    def companion_outshines(self) -> bool:
        """Say whether the brightest feature of the frames turns with the sky, and so is not the star's."""
        meter, angles = self.meter(), self.angles[self.cube[self.clearest].sampled]
        smooth = ndimage.gaussian_filter(meter.sample, meter.fwhm / 3, axes=(1, 2))
        y, x = np.divmod(smooth.reshape(len(smooth), -1).argmax(axis=1), smooth.shape[2])
        places = x + 1j * y - complex(*meter.star)
        return bool(np.std(places * np.exp(1j * np.radians(angles))) < 0.7 * np.std(places) - 0.1)

    @property
    def has_dark_hole(self) -> bool:
        """Say whether the speckles on one side are under a tenth of those opposite, out to the field's rim."""
        around = self.meter().around
        return bool((around < 0.1 * np.roll(around, 4)).any())

    @cached_property
    def bad(self) -> Array:
        """Return the mask of the frames that are unlike the rest."""
        odd = unlike_frames(self.table, self.angles, self.outline.scales.fwhm)
        if (flux := self.outline.dimming.frame_flux) is not None:
            odd &= (flux[self.numbers] > 0.5 * np.median(flux)) | (self.table.noise > _NOISY)  # clouds, as declared
        return odd & (not self.is_derotated) & (not self.companion_outshines or self.table.noise > _NOISY)
