"""This module lists the checks of the data. A check takes the `Evidence`, and yields a warning for what looks wrong.

Fake planets follow the declared centre, angles and PSF, and real ones follow the frames. Where the two disagree, a
limit looks fine and is wrong.

The checks' thresholds are empirical: tight enough to catch the usual mistakes, and loose enough for good data to pass.
`make bench ARGS=quiet` counts how often good data get a warning.
"""

from . import centring_checks, companion_checks, fading_check, frame_checks, psf_checks

#: In the order in which their warnings are shown: the more serious first, and a cause before its symptoms.
CHECKS = (
    frame_checks.frames_are_not_derotated,
    frame_checks.channels_are_not_rescaled,
    companion_checks.companions_are_distinct,
    companion_checks.companions_are_present,
    frame_checks.frames_are_alike,
    frame_checks.frames_are_distinct,
    centring_checks.star_does_not_move,
    psf_checks.psf_matches_speckles,
    frame_checks.channels_are_equally_noisy,
    centring_checks.reference_is_centred,
    frame_checks.reference_frames_are_alike,
    psf_checks.fwhm_matches_psf,
    psf_checks.psf_is_well_sampled,
    companion_checks.companions_are_near,
    centring_checks.files_agree_on_centre,
    centring_checks.star_is_at_centre,
    fading_check.star_does_not_fade,
    psf_checks.exposures_are_not_applied_twice,
    psf_checks.psf_outshines_halo,
    psf_checks.psf_widens_with_wavelength,
)
