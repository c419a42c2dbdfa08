"""This module scans one channel's frames once, for bad frames, bad pixels and a digest of their content."""

import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError, listing
from ..imaging import cleaning, copies, frame_table
from ..imaging.blas import one_thread
from ..imaging.cleaning import Census
from ..imaging.frame_table import FrameMeter, FrameTable
from ..imaging.geometry import Field
from ..imaging.saturation import SaturationFinder
from ..imaging.spikes import SpikeFinder, hot_pixels
from ..inputs.frames import Frames, Reader
from ..runfile.data_keys import DataTable
from ..types import Array

_MIN_CUBE_FRAMES = 2  # since the star in one frame is modelled from the others
_MIN_BATCH = 8  # frames, so that the spike finder can tell the static speckles from spikes
_MAX_FLOAT64_VALUES = 2**26  # 512 MiB; a larger cube is read in single precision
_MIN_GOOD_FRACTION = 0.05  # of the field's pixels
_MIN_HALO_OVER_SCATTER = 8  # the star's light counts as measured at so many times its change from frame to frame

# These are in units of the local noise. A steady hot pixel is subtracted with the star and does little harm, unless
# another star's frames are the model.
_HOT_THRESHOLD = 50
_HOT_THRESHOLD_WITH_REFERENCE = 10


class UnusableFramesError(InputError):
    """This error refuses frames that hold almost no data. A spectral cube then loses only that channel."""


@dataclass(frozen=True)
class Scan:
    """A Scan holds what one pass over a channel's frames found, and how to read those frames again."""

    reader: Reader  # of the usable frames; its ``chosen`` are their numbers in the files
    census: Census  # the mean frame, the valid pixels and the star's light, after the spikes are taken out
    spikes: Array  # rows of (frame, y, x), with the frames counted as the reader gives them
    saturated: Array  # mask (y, x)
    hot: Array  # mask (y, x) of the pixels that are steadily too bright
    filled: Array  # mask (y, x) of the bad pixels that take their neighbours' values, and count as good
    table: FrameTable
    signatures: Array  # (frame, patch): each frame's own noise, by which a copy of it is known
    meter: FrameMeter | None = None  # what measured the table; it is kept only until the checks have run
    sample_indices: Array | None = None  # of the frames that the meter was set up on

    @property
    def good(self) -> Array:
        """Return the mask (y, x) of the pixels that are used."""
        flawless = self.census.good & ~self.saturated & ~self.hot
        return flawless | self.filled

    @property
    def halo_flux(self) -> Array:
        """Return the star's light in each frame over its median, or NaN if the frames show too little of it."""
        light = self.census.light
        typical = np.median(light)
        scatter = np.median(np.abs(np.diff(light)))
        is_measured = typical > _MIN_HALO_OVER_SCATTER * scatter
        return light / (typical if is_measured else np.nan)


def repair_warnings(scan: Scan) -> Iterator[str]:
    """Yield a warning for each kind of bad value that a scan has filled, replaced or masked."""
    census = scan.census
    what = scan.reader.frames.what  # "cube" or "reference"
    frame_numbers = scan.reader.chosen
    spike_frames, spike_y, spike_x = scan.spikes.T

    if scan.filled.any():
        yield f"Filled {scan.filled.sum()} dead or hot pixel(s) of {what} from their neighbours."
    n_masked = np.sum(~census.good & ~scan.filled)
    if n_masked:
        yield f"Masked {n_masked} pixel(s) of {what} that are NaN, flagged, erratic, or always zero."
    if census.has_bad_region.any():
        yield (
            f"NaN regions that only some frames of {what} have ({listing(frame_numbers[census.has_bad_region])}) "
            "were masked in all, which costs depth. Fill them, or list those frames under drop_frames."
        )
    # Spikes were set to NaN before the census, which counted them too. They have a warning of their own.
    n_isolated = census.n_isolated - np.count_nonzero(census.good[spike_y, spike_x])
    if n_isolated > 0:
        yield f"Filled {n_isolated} lone NaN or flagged value(s) of {what} from their neighbours."
    if len(scan.spikes):
        yield (
            f"Replaced {len(scan.spikes)} value(s) of {what} that are sharper than the PSF, as cosmic rays are. "
            f"They lie in the frames {listing(frame_numbers[np.unique(spike_frames)])}."
        )
    n_hot = np.sum(scan.hot & ~scan.filled)
    if n_hot:
        yield f"Masked {n_hot} hot pixel(s) of {what}."
    if scan.saturated.any():
        yield (
            f"Masked {scan.saturated.sum()} saturated pixel(s) of {what}, "
            f"which are clipped near {np.median(census.mean[scan.saturated]):.4g}. "
            "No planet can be seen there, so they give no limit. If more are affected, give the level as saturation."
        )


class _BatchInspector:
    """A _BatchInspector finds spikes and saturation, and measures each frame, while the batches pass to the census."""

    def __init__(self, reader: Reader, field: Field, fwhm: float, data: DataTable) -> None:
        n_frames = len(reader.chosen)
        self.spikes = SpikeFinder(n_frames, fwhm)
        self.saturation = SaturationFinder((field.side, field.side), data.saturation)
        self.table_parts: list[Array] = []  # (column, frame) for each batch
        self.signatures: list[Array] = []  # (frame, patch) for each batch
        #: The (y, x) slices of the central part of the field, in which frames are measured.
        self.window = frame_table.window_around(field.star, field.side, fwhm)
        evenly_spaced = np.linspace(0, n_frames - 1, frame_table.SAMPLE)
        self.sample_indices = np.unique(evenly_spaced.round().astype(int))
        self.meter = self._set_up_meter(reader, field, fwhm)

    def _set_up_meter(self, reader: Reader, field: Field, fwhm: float) -> FrameMeter:
        """Read the window of a few frames ahead of the pass, since the meter needs their median from the start."""
        rows, columns = self.window
        frame_rows = slice(field.y0 + rows.start, field.y0 + rows.stop)
        frame_columns = slice(field.x0 + columns.start, field.x0 + columns.stop)
        batches = reader.frames.batches(reader.chosen[self.sample_indices], (frame_rows, frame_columns), reader.dtype)
        sample = np.concatenate(list(batches))
        sample[np.isinf(sample)] = np.nan
        star_x, star_y = field.star
        return FrameMeter(sample, (star_x - columns.start, star_y - rows.start), fwhm)

    def inspect(self, batches: Iterable[Array]) -> Iterator[Array]:
        """Pass on batches (frame, y, x), with their spikes set to NaN."""
        for batch in batches:
            central = batch[:, *self.window]  # a view, so it loses its spikes too
            self.signatures.append(copies.signatures(central))
            self.spikes.blank_out(batch)
            self.saturation.add(batch)
            self.table_parts.append(self.meter.measure(central))
            yield batch


def _scan_usable_frames(
    reader: Reader, field: Field, fwhm: float, data: DataTable
) -> tuple[Reader, Census, _BatchInspector]:
    """Return a reader of only the usable frames, with their digest, and what a pass over them found.

    Unusable frames spoil the census of the pixels, so the pass is repeated without them.
    """
    min_frames = _MIN_CUBE_FRAMES if reader.frames.what == "cube" else 1
    while len(reader.chosen) >= min_frames:
        sha = hashlib.sha256()
        inspector = _BatchInspector(reader, field, fwhm, data)
        batches = reader.hashed(sha, _MIN_BATCH)
        census = cleaning.take_census(inspector.inspect(batches))
        if census.usable.all():
            return replace(reader, digest=sha.hexdigest()), census, inspector
        reader = replace(reader, chosen=reader.chosen[census.usable])
    raise UnusableFramesError(
        f"{reader.frames.label}: only {len(reader.chosen)} of its frames can be used. "
        "Check the data, star_center and frames."
    )


@one_thread()
def scan_frames(
    frames: Frames, chosen: Array, field: Field, fwhm: float, data: DataTable, *, fill: bool = False
) -> Scan:
    """Drop the unusable ones of the frames ``chosen``, and find the bad pixels, the table and the digest of the rest.

    ``fwhm`` is that of the narrowest true source, in px. With ``fill``, isolated bad pixels are filled and not masked:
    once frames are magnified, a hole lies elsewhere in each channel, and is no longer subtracted with the star.
    """
    n_values = len(chosen) * field.side**2
    dtype = np.float64 if frames.precise and n_values < _MAX_FLOAT64_VALUES else np.float32
    reader = Reader(frames, chosen, field.window, dtype)
    reader, census, inspector = _scan_usable_frames(reader, field, fwhm, data)
    if census.good.mean() < _MIN_GOOD_FRACTION:
        raise UnusableFramesError(
            f"{frames.label}: nearly every pixel of the field is NaN or zero in some frame. "
            "Leave out the bad frames with drop_frames."
        )

    saturated = inspector.saturation.clipped(census.mean, census.good, fwhm)
    unsaturated = census.good & ~saturated
    if unsaturated.mean() < _MIN_GOOD_FRACTION:
        raise InputError(f"{frames.label}: nearly every pixel of the field is saturated. Check the key saturation.")

    hot_threshold = _HOT_THRESHOLD if data.reference is None else _HOT_THRESHOLD_WITH_REFERENCE
    hot = hot_pixels(census.mean, unsaturated, fwhm, hot_threshold)
    filled = np.zeros_like(hot)
    if fill:
        filled, filled_mean = cleaning.fillable(unsaturated & ~hot, ~saturated, census.mean)
        census = replace(census, mean=filled_mean)
    return Scan(
        reader=reader,
        census=census,
        spikes=inspector.spikes.found,
        saturated=saturated,
        hot=hot,
        filled=filled,
        table=FrameTable(*np.hstack(inspector.table_parts)),
        signatures=np.vstack(inspector.signatures),
        meter=inspector.meter,
        sample_indices=inspector.sample_indices,
    )
