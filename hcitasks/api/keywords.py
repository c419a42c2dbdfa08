"""These classes show editors the keywords of the public functions. `make reference` writes this file."""

from typing import TypedDict


class DataKeys(TypedDict, total=False):
    """These are keys of a run file."""

    name: object
    """The report's title. By default it is the name of the run file's folder."""
    reference: object
    """Another star's frames, cropped and centred like the cube's, for `"rdi"`."""
    psf_scale: object
    """The factor that takes the PSF to the star's flux in one science frame, or a list with one for each channel.
    Either it or `dit_science` and `dit_psf` are required."""
    dit_science: object
    """The exposure of a science frame, in seconds. `psf_scale` is then `dit_science / dit_psf / nd_transmission`."""
    dit_psf: object
    """The exposure of the PSF, in seconds."""
    nd_transmission: object
    """The transmission, from 0 to 1, of a filter that only the PSF was taken through."""
    psf_background: object
    """`"subtract"` removes the level of the PSF's outskirts, and a number removes that. 0 silences the warning."""
    fwhm: object
    """The width of the PSF in px, or `"gaussian"` or `"moffat"` to fit it. Default: `"gaussian"`."""
    pixel_scale: object
    """The size of a pixel in arcsec."""
    star_center: object
    """The star's zero-based `[x, y]` in px. By default it is the middle of the frames."""
    angle_offset: object
    """Degrees to add: a frame's angle is `angle_sign * angle + angle_offset`. Default: `0.0`."""
    angle_sign: object
    """1, or -1 to negate the angles. Default: `1`."""
    angle_unit: object
    """`"deg"` or `"rad"`, for the given angles. By default it is the file's unit, or else degrees."""
    mirror: object
    """Flips the frames, the PSF and any map in x, for instruments that have east on the right. `star_center` stays that
    of the files. Default: `false`."""
    time_first: object
    """`true` if arrays of four axes, in the cube, the reference and the PSF, are (time, channel, y, x). Default:
    `false`."""
    channel: object
    """One wavelength channel to take by itself, from 0."""
    wavelengths: object
    """A file or a list, in µm or nm. It makes the cube spectral, with the channel as the first axis of the cube and the
    PSF."""
    channels: object
    """With `wavelengths`, a list of the channels to use, from 0, or a boolean mask. By default all are used."""
    frames: object
    """A list of the frames to use, from 0, or a boolean mask with a value for each. By default all are used."""
    drop_frames: object
    """A list of the frames to leave out, from 0, or a boolean mask. They are counted in the files, as `frames` are."""
    bin: object
    """Averages so many consecutive frames, after `frames`. The last bin may hold fewer. It warns if that smears the
    outermost planets by half a FWHM. Default: `1`."""
    sector: object
    """`[first, last]` position angles in degrees, through east. Planets and noise stay inside."""
    saturation: object
    """The level, in the frames' unit, from which a pixel is clipped. By default clipped pixels are looked for."""
    quality_bits: object
    """The sum of the bits of a `DQ` extension that make a value invalid. 0 ignores `DQ`. Default: `1`."""
    frame_flux: object
    """The star's flux in each frame relative to the scaled PSF, as a file or a list. By default it is 1. See
    dimming."""
    transmission: object
    """The coronagraph's: a map, or a table with `separation_fwhm` (or `_px`, `_arcsec`, `_mas`) and `transmission`, as
    a file or inline."""
    transmission_center: object
    """The star's `[x, y]` in that map, in px. By default it is `star_center`, if the map is of the frames' size."""
    companions: object
    """Sources to remove, each with a `separation` as a length, a `position_angle` in degrees and a `contrast` in mag.
    That may be a list, with one for each channel."""


class ReductionKeys(TypedDict, total=False):
    """These are keys of a run file."""

    algorithm: object
    """The name of a built-in reduction, or your own as `"module:function"` or as a function. Default: `"pca"`."""
    components: object
    """The numbers of principal components, each below the number of frames minus one. Under ASDI, the frames of all
    channels count. Default: `[5, 10, 20]`."""
    engine: object
    """`"fast"`, or `"direct"`, the textbook computation that the fast one is tested against. Default: `"fast"`."""
    combine: object
    """`"mean"` or `"median"`, over the derotated frames. Default: `"mean"`."""
    spectral: object
    """With `wavelengths`: `"asdi"` for PCA of all channels together, or `"adi"` to reduce each by itself. Default:
    `"asdi"`."""
    mask_radius: object
    """Pixels inside this length take no part. Default: `0.0`."""
    high_pass: object
    """Subtracts a Gaussian blur with this length as its FWHM, after injection."""
    options: object
    """A table of keywords for your own algorithm."""
    detection_map: object
    """`true` if your own algorithm returns a detection map, and no flux. Default: `false`."""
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
    """The noise models: `"gaussian"`, `"laplace"`, `"measured"`, and any continuous scipy.stats distribution, with its
    shape: `"logistic"`, `"t(5)"`. Default: `["gaussian", "laplace"]`."""
    sigma: object
    """Detection thresholds, in sigma. Default: `[3.0, 5.0]`."""
    shares: object
    """Shares of planets found, between 0 and 1, for the limits at a completeness. Default: `[0.5, 0.95]`."""
    photometry: object
    """`"pixel"`, or `"aperture"` for a circle one FWHM across. Default: `"pixel"`."""
    signal: object
    """Where the signal is measured: at a fitted position (`"fit"`), at the given one (`"fixed"`), or at the `"peak"`.
    Default: `"fit"`."""
    search: object
    """How far that may be from the given position, in px along x and y. Default: `0.5`."""
    rotations: object
    """The number of placements of the noise ring. Default: `20`."""


class PlanetKeys(TypedDict, total=False):
    """These are keys of a run file."""

    name: object
    """In a survey, targets with the same name are epochs of one star, and count once."""
    distance: object
    """The star's distance in pc."""
    magnitude: object
    """Its apparent magnitude, in the observation's band."""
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
    """The width of the PSF in px, or `"gaussian"` or `"moffat"` to fit it. Default: `"gaussian"`."""
    pixel_scale: object
    """The size of a pixel in arcsec."""
    star_center: object
    """The star's zero-based `[x, y]` in px. By default it is the middle of the frames."""


class ImportKeys(StatisticsKeys, total=False):
    """These are keys of a run file."""

    psf_scale: object
    """The factor that takes the PSF to the star's flux in one science frame, or a list with one for each channel.
    Either it or `dit_science` and `dit_psf` are required."""
    dit_science: object
    """The exposure of a science frame, in seconds. `psf_scale` is then `dit_science / dit_psf / nd_transmission`."""
    dit_psf: object
    """The exposure of the PSF, in seconds."""
    nd_transmission: object
    """The transmission, from 0 to 1, of a filter that only the PSF was taken through."""
    pixel_scale: object
    """The size of a pixel in arcsec."""
    name: object
    """The report's title. By default it is the name of the run file's folder."""
