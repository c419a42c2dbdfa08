"""These classes show editors the keywords of the public functions. `make reference` writes this file."""

from typing import TypedDict


class DataKeys(TypedDict, total=False):
    """These are keys of a run file."""

    name: object
    """The report's title. By default it is the name of the run file's folder."""
    reference: object
    """The frames of a reference star, cropped and centred like the cube's, for `"rdi"`."""
    psf_scale: object
    """The factor that scales the PSF to the star's flux in one science frame, or a list with one for each channel. Give
    either this key, or `dit_science` and `dit_psf`."""
    dit_science: object
    """The exposure time of a science frame, in seconds. `psf_scale` is then `dit_science / dit_psf /
    nd_transmission`."""
    dit_psf: object
    """The exposure time of the PSF, in seconds."""
    nd_transmission: object
    """The transmission, from 0 to 1, of a neutral-density filter that was used only for the PSF."""
    psf_background: object
    """`"subtract"` subtracts the background measured in the outer part of the PSF, and a number subtracts that value. 0
    turns off the warning about a background."""
    fwhm: object
    """The FWHM of the PSF in px, or `"gaussian"` or `"moffat"` to fit it. Default: `"gaussian"`."""
    pixel_scale: object
    """The size of a pixel in arcsec."""
    star_center: object
    """The star's zero-based `[x, y]` in px. By default it is the centre of the frames."""
    angle_offset: object
    """An offset in degrees: a frame's angle is `angle_sign * angle + angle_offset`. Default: `0.0`."""
    angle_sign: object
    """1, or -1 to negate the angles. Default: `1`."""
    angle_unit: object
    """The unit of the given angles, `"deg"` or `"rad"`. By default it is the file's unit, or else degrees."""
    mirror: object
    """Flips the frames, the PSF and any transmission map in x, for instruments that have east on the right.
    `star_center` still refers to the frames in the files. Default: `false`."""
    time_first: object
    """`true` if the four-dimensional arrays of the cube, the reference and the PSF are (time, channel, y, x). Default:
    `false`."""
    channel: object
    """A single wavelength channel to use, counted from 0."""
    wavelengths: object
    """The wavelength of each channel in µm or nm, as a file or a list. It makes the cube spectral, with the channel as
    the first axis of the cube and the PSF."""
    channels: object
    """With `wavelengths`, a list of the channels to use, counted from 0, or a boolean mask. By default all are used."""
    frames: object
    """A list of the frames to use, counted from 0, or a boolean mask with a value for each frame. By default all are
    used."""
    drop_frames: object
    """A list of the frames to leave out, or a boolean mask. Like `frames`, they are counted from 0 in the files."""
    bin: object
    """The number of consecutive frames to average, after the selection by `frames`. The last bin may hold fewer. There
    is a warning if binning smears the outermost planets by more than half a FWHM. Default: `1`."""
    sector: object
    """`[first, last]` position angles in degrees, through east. Fake planets and noise samples stay inside."""
    saturation: object
    """The level, in the frames' unit, at which a pixel saturates. By default saturation is detected automatically."""
    quality_bits: object
    """The sum of the bits of a `DQ` extension that make a value invalid. 0 ignores `DQ`. Default: `1`."""
    frame_flux: object
    """The star's flux in each frame relative to the scaled PSF, as a file or a list. By default it is 1. See
    dimming."""
    transmission: object
    """The coronagraph's transmission: a map, or a table with the columns `separation_fwhm` (or `_px`, `_arcsec`,
    `_mas`) and `transmission`, as a file or inline."""
    transmission_center: object
    """The star's `[x, y]` in the transmission map, in px. By default it is `star_center`, if the map has the same size
    as the frames."""
    epoch: object
    """The time of the observation, as `"2013-02-01"` or `"2013-02-01T02:30"` in UTC, or as an MJD."""
    star_center_error: object
    """The error of the star's position along x and along y, in px. It enters the errors of fitted sources, as the next
    three do."""
    pixel_scale_error: object
    """The error of `pixel_scale`, in arcsec."""
    angle_offset_error: object
    """The error of true north, in degrees."""
    psf_scale_error: object
    """The error of the PSF's scale, in the unit of `psf_scale`. If that is a list, it is the error of its mean."""
    companions: object
    """Known sources to subtract, each with a `separation` as a length, a `position_angle` in degrees and a `contrast`
    in mag. The contrast may be a list, with one value for each channel."""


class ReductionKeys(TypedDict, total=False):
    """These are keys of a run file."""

    algorithm: object
    """The name of a built-in reduction, or your own as `"module:function"` or as a function. Default: `"pca"`."""
    components: object
    """The numbers of principal components, each below the number of frames minus one. Under ASDI, that includes the
    frames of all channels. Default: `[5, 10, 20]`."""
    engine: object
    """`"fast"`, or `"direct"`, the textbook computation that the fast one is tested against. Default: `"fast"`."""
    combine: object
    """How the derotated frames are combined: `"mean"` or `"median"`. Default: `"mean"`."""
    spectral: object
    """With `wavelengths`: `"asdi"` for PCA of all channels together, or `"adi"` to reduce each one separately. Default:
    `"asdi"`."""
    mask_radius: object
    """Pixels closer to the star than this length are masked. Default: `0.0`."""
    high_pass: object
    """Applies a high-pass filter after injection, by subtracting a Gaussian blur with this length as its FWHM."""
    options: object
    """A table of keyword arguments for your own algorithm."""
    detection_map: object
    """`true` if your own algorithm returns a detection map instead of a flux. Default: `false`."""
    annulus_width: object
    """For `"annular"`. The width of an annulus, as a length. Default: `1.0`."""
    rotation_threshold: object
    """For `"annular"`. The length that a planet must have moved in a library frame. Default: `0.5`."""
    library_size: object
    """For `"annular"`. The most frames in a library. Default: `200`."""
    patch_radius: object
    """For `"matched"`. The radius of a patch whose covariance is used, as a length. Default: `1.4`."""
    tile_width: object
    """For `"matched"`. The width of a tile whose pixels share a patch, as a length. Default: `0.7`."""
    time_floor: object
    """For `"matched"`. What is added to the frames' correlation; more whitens less. Default: `0.3`."""
    patch_floor: object
    """For `"matched"`. What is added to the diagonal of a patch's covariance. Default: `0.02`."""
    ring_share: object
    """For `"matched"`. The share of that covariance which is its ring's mean. Default: `0.5`."""


class StatisticsKeys(TypedDict, total=False):
    """These are keys of a run file."""

    noise: object
    """The noise models: `"gaussian"`, `"laplace"`, `"measured"`, and any continuous scipy.stats distribution, with any
    shape parameters: `"logistic"`, `"t(5)"`. Default: `["gaussian", "laplace"]`."""
    sigma: object
    """Detection thresholds, in sigma. Default: `[3.0, 5.0]`."""
    shares: object
    """The fractions of the fake planets that must be detected, between 0 and 1, for the limits at a completeness.
    Default: `[0.5, 0.95]`."""
    photometry: object
    """How flux is measured: `"pixel"`, or `"aperture"` for a circle one FWHM in diameter. Default: `"pixel"`."""
    signal: object
    """Where the signal is measured: at a fitted position (`"fit"`), at the given one (`"fixed"`), or at the `"peak"`.
    Default: `"fit"`."""
    search: object
    """How far the position of the signal may be from the given one, in px along x and y. Default: `0.5`."""
    rotations: object
    """The number of rotated placements of the ring of noise samples. Default: `20`."""


class PlanetKeys(TypedDict, total=False):
    """These are keys of a run file."""

    name: object
    """In a survey, targets with the same name are epochs of one star, and count once."""
    distance: object
    """The star's distance in pc."""
    magnitude: object
    """Its apparent magnitude, in the observation's band."""
    magnitude_error: object
    """The error of that magnitude."""
    distance_error: object
    """The error of the distance, in pc."""
    age: object
    """Its age in Myr."""
    age_range: object
    """The 16th and 84th percentiles of that age, which is taken as normal in its logarithm on each side."""
    models: object
    """Tables of evolutionary models: a list of files, or a table of `name = file`."""
    band: object
    """The tables' column for the observation's band, or a table of `name = column`."""
    eccentricity: object
    """The orbits' prior: `"halfnormal"` with a sigma of 0.3, `"circular"`, `"uniform"`, `"thermal"`, or `"beta"` with
    0.867 and 3.03. Default: `"halfnormal"`."""
    masses: object
    """The map's masses in Jupiters. By default there are 100 from 0.1 to 100, even in the logarithm."""
    semi_major_axes: object
    """The map's semi-major axes in au. By default there are 100 from 0.5 to 1000, even in the logarithm."""
    pixel_scale: object
    """The size of a pixel in arcsec."""


class DetectKeys(StatisticsKeys, total=False):
    """These are keys of a run file."""

    fwhm: object
    """The FWHM of the PSF in px, or `"gaussian"` or `"moffat"` to fit it. Default: `"gaussian"`."""
    pixel_scale: object
    """The size of a pixel in arcsec."""
    star_center: object
    """The star's zero-based `[x, y]` in px. By default it is the centre of the frames."""


class ImportKeys(StatisticsKeys, total=False):
    """These are keys of a run file."""

    psf_scale: object
    """The factor that scales the PSF to the star's flux in one science frame, or a list with one for each channel. Give
    either this key, or `dit_science` and `dit_psf`."""
    dit_science: object
    """The exposure time of a science frame, in seconds. `psf_scale` is then `dit_science / dit_psf /
    nd_transmission`."""
    dit_psf: object
    """The exposure time of the PSF, in seconds."""
    nd_transmission: object
    """The transmission, from 0 to 1, of a neutral-density filter that was used only for the PSF."""
    pixel_scale: object
    """The size of a pixel in arcsec."""
    name: object
    """The report's title. By default it is the name of the run file's folder."""
