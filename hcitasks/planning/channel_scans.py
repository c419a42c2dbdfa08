"""This module scans all wavelength channels, and makes them agree on the frames that are used."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import listing
from ..imaging.band import star_fluxes
from ..imaging.copies import originals
from ..inputs.frames import Frames
from ..types import Array
from .frame_scan import Scan, UnusableFramesError, repair_warnings, scan_frames
from .outline import Outline

# These tell a channel without a star, and are empirical.
_MIN_STAR_SIGNIFICANCE = 5  # standard errors of the star's light
_MIN_FRACTION_WITH_STAR = 0.5  # of the channels; with fewer, the star's light is no test
_MAX_STARLESS_LIGHT = 0.2  # of the light in the channels that show the star


class ChannelScans(NamedTuple):
    """ChannelScans holds a scan of each channel and their warnings, or else only the channels to drop."""

    scans: list[Scan]
    warnings: list[str]
    unusable_channels: list[int]  # numbers in the files; the caller has to start again without them


def _channels_to_drop(unusable: Array) -> list[int]:
    """Return the indices of the channels to drop, given a mask (channel, frame) of the unusable images.

    Each such image costs either its channel or its frame. Whichever lacks the greatest fraction goes first.
    """
    n_channels, n_frames = unusable.shape
    kept_channels = list(range(n_channels))
    kept_frames = list(range(n_frames))
    remaining = unusable
    while remaining.any():
        by_channel = remaining.mean(axis=1)
        by_frame = remaining.mean(axis=0)
        if by_channel.max() > by_frame.max() or by_channel.max() == 1:
            del kept_channels[by_channel.argmax()]
        else:
            del kept_frames[by_frame.argmax()]
        remaining = unusable[np.ix_(kept_channels, kept_frames)]
    return [channel for channel in range(n_channels) if channel not in kept_channels]


def _unusable_images(scans: list[Scan | None], chosen: Array) -> Array:
    """Return the mask (channel, frame) of the frames ``chosen`` that each scan has dropped. None has dropped all."""
    usable = [np.isin(chosen, scan.reader.chosen if scan else []) for scan in scans]
    return ~np.array(usable)


def scan_channels(outline: Outline, frames: Frames, requested: Array) -> ChannelScans:
    """Scan the frames with the indices ``requested`` in each channel. A frame that one lacks is dropped from all."""
    channel_numbers = outline.channels.numbers
    channel_frames = outline.channels.frames(frames)
    has_several = len(channel_frames) > 1

    def scan_or_none(channel: int, chosen: Array) -> Scan | None:
        fwhm = min(outline.scales.fwhm, outline.channel_fwhms[channel])
        try:
            return scan_frames(channel_frames[channel], chosen, outline.field, fwhm, outline.data, fill=has_several)
        except UnusableFramesError:
            if has_several:
                return None
            raise

    chosen = requested
    attempts = [scan_or_none(channel, chosen) for channel in range(len(channel_frames))]
    unusable = _unusable_images(attempts, chosen)
    while unusable.any():
        to_drop = _channels_to_drop(unusable) if has_several else []
        if to_drop:
            return ChannelScans([], [], [channel_numbers[channel] for channel in to_drop])
        chosen = chosen[~unusable.any(axis=0)]
        for channel, scan in enumerate(attempts):
            if scan is None or len(scan.reader.chosen) != len(chosen):
                attempts[channel] = scan_or_none(channel, chosen)
        unusable = _unusable_images(attempts, chosen)
    scans = [scan for scan in attempts if scan]

    warnings = []
    dropped = np.setdiff1d(requested, chosen).tolist()
    if dropped:
        warnings.append(
            f"Dropped {len(dropped)} blank or largely NaN frame(s) of {frames.what}, "
            f"with their angles: {listing(dropped)}."
        )
    repairs = {number: list(repair_warnings(scan)) for number, scan in zip(channel_numbers, scans, strict=True)}
    warnings += outline.channels.merged_warnings(repairs)
    return ChannelScans(scans, warnings, [])


def starless_channels(outline: Outline, scans: list[Scan]) -> list[int]:
    """Return the numbers of the few channels whose frames hold neither the star's light nor its speckles."""
    if len(scans) < 2:
        return []
    light = np.array([scan.census.light for scan in scans])  # (channel, frame)
    light = light / star_fluxes(outline.band.psfs)[:, None]  # so that the channels can be compared
    n_frames = light.shape[1]
    median_light = np.median(light, axis=1)
    shows_star = median_light > _MIN_STAR_SIGNIFICANCE * np.std(light, axis=1) / np.sqrt(n_frames)
    if shows_star.mean() < _MIN_FRACTION_WITH_STAR:
        return []
    is_dark = np.abs(median_light) < _MAX_STARLESS_LIGHT * np.median(median_light[shows_star])
    has_speckles = np.array([bool(scan.meter and scan.meter.has_speckles) for scan in scans])
    numbers = np.array(outline.channels.numbers)
    return numbers[is_dark & ~has_speckles].tolist()


def science_frames(cube: list[Scan], reference: list[Scan]) -> Array:
    """Return the mask of the reference library's frames that are copies of the cube's, in any channel."""
    is_copy = []
    for cube_scan, reference_scan in zip(cube, reference, strict=True):
        original = originals(cube_scan.signatures, reference_scan.signatures)  # an index into the cube, or -1
        is_copy.append(original >= 0)
    return np.any(is_copy, axis=0)


def merged_scan(scans: list[Scan], weights: Array) -> Scan:
    """Merge the channels' scans into one of the whole band, for the checks and the overview.

    Its mean frame and halo light are means with the channels' ``weights``, and its good pixels are those that are good
    in every channel. All else is the first channel's.
    """
    census = replace(
        scans[0].census,
        good=np.all([scan.good for scan in scans], axis=0),
        mean=np.tensordot(weights, [scan.census.mean for scan in scans], 1),
        light=weights @ [scan.census.light for scan in scans],
    )
    no_pixels = np.zeros_like(census.good)  # `census.good` already accounts for these masks
    return replace(scans[0], census=census, saturated=no_pixels, hot=no_pixels, filled=no_pixels)
