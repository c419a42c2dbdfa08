"""This module scans all wavelength channels, and makes them agree on the frames that are used."""

from dataclasses import replace

import numpy as np

from ..errors import listing
from ..imaging.band import star_fluxes
from ..imaging.copies import originals
from ..inputs.frames import Frames
from ..types import Array
from .cube import Scan, Unusable, repairs, scan_frames
from .outline import Outline


def _worst_channels(lacking: Array) -> list[int]:
    """Return the channels to drop, given a mask (channel, frame) of the unusable images.

    Each such image costs either its channel or its frame. Whichever lacks the greatest share goes first.
    """
    channels, frames = list(range(len(lacking))), list(range(lacking.shape[1]))
    while (left := lacking[np.ix_(channels, frames)]).any():
        by_channel, by_frame = left.mean(axis=1), left.mean(axis=0)
        if by_channel.max() > by_frame.max() or by_channel.max() == 1:
            del channels[by_channel.argmax()]
        else:
            del frames[by_frame.argmax()]
    return [c for c in range(len(lacking)) if c not in channels]


def scan_channels(outline: Outline, frames: Frames, asked: Array) -> tuple[list[Scan], list[int], list[str]]:
    """Scan the frames ``asked`` for in each channel, and return (scans, channels to drop, warnings).

    If there are channels to drop, the other two are empty, and the caller has to start again without them.
    """
    each = outline.channels.frames(frames)
    several = len(each) > 1

    def scan(c: int, chosen: Array) -> Scan | None:
        fwhm = min(outline.scales.fwhm, outline.channel_fwhms[c])
        try:
            return scan_frames(each[c], chosen, outline.field, fwhm, outline.data, fill=several)
        except Unusable:
            if several:
                return None
            raise

    found = [scan(c, asked) for c in range(len(each))]
    chosen = asked
    while (lacking := np.array([~np.isin(chosen, s.reader.chosen if s else []) for s in found])).any():
        if several and (lost := _worst_channels(lacking)):
            return [], [outline.channels.numbers[c] for c in lost], []
        chosen = chosen[~lacking.any(axis=0)]
        found = [s if s and len(s.reader.chosen) == len(chosen) else scan(c, chosen) for c, s in enumerate(found)]
    scans = [s for s in found if s]
    dropped = np.setdiff1d(asked, chosen).tolist()
    note = (
        f"Dropped {len(dropped)} blank or largely NaN frame(s) of {frames.what}, with their angles: {listing(dropped)}."
    )
    notes = {number: list(repairs(s)) for number, s in zip(outline.channels.numbers, scans, strict=True)}
    return scans, [], [note] * bool(dropped) + outline.channels.summary(notes)


def starless_channels(outline: Outline, scans: list[Scan]) -> list[int]:
    """Return the numbers of the few channels whose frames hold neither the star's light nor its speckles."""
    if len(scans) < 2:
        return []
    lights = np.array([scan.census.light for scan in scans]) / star_fluxes(outline.band.psfs)[:, None]
    light = np.median(lights, axis=1)
    # The star shows where its light is several standard errors above nothing, or where speckles last.
    shown = light > 5 * np.std(lights, axis=1) / np.sqrt(lights.shape[1])
    speckled = np.array([bool(scan.meter and scan.meter.has_speckles) for scan in scans])
    if shown.mean() < 0.5:
        return []
    dark = ~speckled & (np.abs(light) < 0.2 * np.median(light[shown]))
    return [number for number, is_dark in zip(outline.channels.numbers, dark, strict=True) if is_dark]


def science_frames(cube: list[Scan], reference: list[Scan]) -> Array:
    """Return the mask of the reference library's frames that are copies of the cube's, in any channel."""
    copied = [originals(own.signatures, other.signatures) >= 0 for own, other in zip(cube, reference, strict=True)]
    return np.any(copied, axis=0)


def of_band(scans: list[Scan], weights: Array) -> Scan:
    """Merge the channels' scans into one for the checks and the overview.

    Its mean frame and halo light are weighted means, and its good pixels are those that are good in every channel.
    """
    census = replace(
        scans[0].census,
        good=np.all([scan.good for scan in scans], axis=0),
        mean=np.tensordot(weights, [scan.census.mean for scan in scans], 1),
        light=weights @ [scan.census.light for scan in scans],
    )
    nothing = np.zeros_like(census.good)
    return replace(scans[0], census=census, clipped=nothing, hot=nothing, filled=nothing)
