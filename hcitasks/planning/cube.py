"""This module selects the frames, and scans them once for bad frames, bad pixels and a digest of their content."""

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
from ..schema.values import check_mask
from ..types import Array

_FEWEST_FRAMES = 2  # of a cube, since the star in one frame is modelled from the others
_FEWEST_AT_ONCE = 8  # frames in a batch, so that the spike finder can tell the static speckles from spikes


class Unusable(InputError):
    """Unusable is raised for frames that hold next to no data. A spectral cube then loses only that channel."""


@dataclass(frozen=True)
class Scan:
    """A Scan holds what one pass over a channel's frames found, and how to read those frames again."""

    reader: Reader  # of the usable frames
    census: Census  # after the spikes are taken out
    spikes: Array  # rows of (frame, y, x), with the frames counted as the reader gives them
    clipped: Array  # (y, x): saturated pixels
    hot: Array  # (y, x): pixels that are steadily too bright
    filled: Array  # (y, x): bad pixels that take their neighbours' values, and count as good
    table: FrameTable
    signatures: Array  # (frame, patch): each frame's own noise, by which a copy of it is known
    #: For the checks, and dropped after them: what measured the table, and which of the frames it was set up on.
    meter: FrameMeter | None = None
    sampled: Array | None = None

    @property
    def good(self) -> Array:
        """Return the mask (y, x) of the pixels that are used."""
        return self.census.good & ~self.clipped & ~self.hot | self.filled

    @property
    def halo_flux(self) -> Array:
        """Return the star's light in each frame over its median, or NaN if the frames show too little of it."""
        light = self.census.light
        typical = np.median(light)
        # The light counts as measured if it is 8 times its typical change from one frame to the next.
        return light / (typical if typical > 8 * np.median(np.abs(np.diff(light))) else np.nan)


def chosen_frames(data: DataTable, frames: Frames) -> Array:
    """Return the indices of the frames that the run file asks for, less those that it drops."""
    for key, listed in (("frames", data.frames), ("drop_frames", data.drop_frames)):
        check_mask(listed, key, frames.count, f"{frames.label} has {frames.count} frames")
        if listed and listed[-1] >= frames.count:
            raise InputError(
                f"{key} goes up to {listed[-1]}, but {frames.label} has frames 0 to {frames.count - 1}. Lower it."
            )
    chosen = np.setdiff1d(data.frames or range(frames.count), data.drop_frames or []).astype(int)
    if not len(chosen):
        raise InputError("drop_frames leaves no frame. List only the frames to leave out.")
    return chosen


def reference_frames(data: DataTable, frames: Frames) -> Frames | None:
    """Find the files of the reference library, if there is one, and refuse frames unlike the cube's."""
    if data.reference is None:
        return None
    exposures = None if frames.per_exposure else 0  # its files are laid out as the cube's are
    others = Frames.find(
        data.reference,
        "reference",
        data.first_channel,
        quality_bits=data.quality_bits,
        angles=exposures,
        time_first=data.time_first,
    )
    if others.shape != frames.shape:
        raise InputError(
            f"{others.label}: the reference frames are {others.shape}, but the cube's are {frames.shape}. "
            "Crop and centre them alike."
        )
    if data.wavelengths is not None and others.channels != frames.channels:
        raise InputError(
            f"{others.label}: the reference has {others.channels or 1} wavelength channel(s), "
            f"but the cube has {frames.channels or 1}. Give the same ones."
        )
    return replace(others, mirror=frames.mirror)


def repairs(scan: Scan) -> Iterator[str]:
    """Yield a warning for each kind of bad value that a scan has filled, replaced or masked."""
    census = scan.census
    what = scan.reader.frames.what
    if scan.filled.any():
        yield f"Filled {scan.filled.sum()} dead or hot pixel(s) of {what} from their neighbours."
    if masked := np.sum(~census.good & ~scan.filled):
        yield f"Masked {masked} pixel(s) of {what} that are NaN, flagged, erratic, or always zero."
    if census.patchy.any():
        yield (
            f"NaN regions that only some frames of {what} have ({listing(scan.reader.chosen[census.patchy])}) "
            "were masked in all, which costs depth. Fill them, or list those frames under drop_frames."
        )
    if (lone := census.lone - np.count_nonzero(census.good[*scan.spikes.T[1:]])) > 0:
        yield f"Filled {lone} lone NaN or flagged value(s) of {what} from their neighbours."
    if len(scan.spikes):
        yield (
            f"Replaced {len(scan.spikes)} value(s) of {what} that are sharper than the PSF, as cosmic rays are. "
            f"They lie in the frames {listing(scan.reader.chosen[np.unique(scan.spikes[:, 0])])}."
        )
    if hot := np.sum(scan.hot & ~scan.filled):
        yield f"Masked {hot} hot pixel(s) of {what}."
    if scan.clipped.any():
        yield (
            f"Masked {scan.clipped.sum()} saturated pixel(s) of {what}, "
            f"which are clipped near {np.median(census.mean[scan.clipped]):.4g}. "
            "No planet can be seen there, so they give no limit. If more are affected, give the level as saturation."
        )


class _Watcher:
    """A _Watcher looks at each batch of frames on its way to the census."""

    def __init__(self, reader: Reader, field: Field, fwhm: float, data: DataTable) -> None:
        self.spikes = SpikeFinder(len(reader.chosen), fwhm)
        self.saturation = SaturationFinder((field.side, field.side), data.saturation)
        self.window = rows, columns = frame_table.window_around(field.star, field.side, fwhm)
        self.sampled = np.unique(np.linspace(0, len(reader.chosen) - 1, frame_table.SAMPLE).round().astype(int))
        # The median frame is needed before the pass, so the middles of a few frames are read ahead of it.
        y, x = (slice(start + part.start, start + part.stop) for start, part in ((field.y0, rows), (field.x0, columns)))
        sample = np.concatenate(list(reader.frames.batches(reader.chosen[self.sampled], (y, x), reader.dtype)))
        sample[np.isinf(sample)] = np.nan
        self.meter = FrameMeter(sample, (field.star[0] - columns.start, field.star[1] - rows.start), fwhm)
        self.columns: list[Array] = []
        self.signatures: list[Array] = []

    def watch(self, batches: Iterable[Array]) -> Iterator[Array]:
        """Pass on batches of frames, with their spikes set to NaN."""
        for batch in batches:
            middles = batch[:, *self.window]
            self.signatures.append(copies.signatures(middles))
            self.spikes.blank_out(batch)
            self.saturation.add(batch)
            self.columns.append(self.meter.measure(middles))
            yield batch


@one_thread()
def scan_frames(
    frames: Frames, chosen: Array, field: Field, fwhm: float, data: DataTable, *, fill: bool = False
) -> Scan:
    """Drop the unusable frames, and find the bad pixels, the table and the digest of the rest.

    ``fwhm`` is that of the narrowest true source, in px. With ``fill``, lone bad pixels are filled and not masked: once
    frames are magnified, a hole lies elsewhere in each channel, and is no longer subtracted with the star.
    """
    # Double precision is kept only while the cube takes less than 512 MiB in it.
    dtype = np.float64 if frames.precise and len(chosen) * field.side**2 < 2**26 else np.float32
    reader = Reader(frames, chosen, field.window, dtype)
    while True:  # unusable frames taint the census of the pixels, so it is taken again without them
        if len(reader.chosen) < (_FEWEST_FRAMES if frames.what == "cube" else 1):
            raise Unusable(
                f"{frames.label}: only {len(reader.chosen)} of its frames can be used. "
                "Check the data, star_center and frames."
            )
        sha = hashlib.sha256()
        seen = _Watcher(reader, field, fwhm, data)
        census = cleaning.take_census(seen.watch(reader.hashed(sha, _FEWEST_AT_ONCE)))
        if census.usable.all():
            break
        reader = replace(reader, chosen=reader.chosen[census.usable])
    if census.good.mean() < 0.05:
        raise Unusable(
            f"{frames.label}: nearly every pixel of the field is NaN or zero in some frame. "
            "Leave out the bad frames with drop_frames."
        )
    clipped = seen.saturation.clipped(census.mean, census.good, fwhm)
    if (census.good & ~clipped).mean() < 0.05:
        raise InputError(f"{frames.label}: nearly every pixel of the field is saturated. Check the key saturation.")
    # A steady hot pixel is subtracted with the star and does no harm, unless another star's frames are the model.
    hot = hot_pixels(census.mean, census.good & ~clipped, fwhm, 50 if data.reference is None else 10)
    filled, mean = np.zeros_like(hot), census.mean
    if fill:
        filled, mean = cleaning.fillable(census.good & ~clipped & ~hot, ~clipped, mean)
    return Scan(
        reader=replace(reader, digest=sha.hexdigest()),
        census=replace(census, mean=mean),
        spikes=seen.spikes.found,
        clipped=clipped,
        hot=hot,
        filled=filled,
        table=FrameTable(*np.hstack(seen.columns)),
        signatures=np.vstack(seen.signatures),
        meter=seen.meter,
        sampled=seen.sampled,
    )
