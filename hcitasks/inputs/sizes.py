"""This module holds the limits on the size of what is read into memory at once. docs/sizes.md lists them."""

from ..errors import InputError

MEGABYTE = 10**6  # bytes

#: In a list of numbers or an image. A whole detector of 4096 x 4096 px fits.
MOST_VALUES = 20_000_000
#: In a stack of images. A PSF of 100 x 100 px for each of 50,000 frames fits.
MOST_STACK_VALUES = 500_000_000
#: Of a cube whose layout in the file does not allow it to be read in parts; chosen to fit a large workstation.
MOST_WHOLE_BYTES = 20_000 * MEGABYTE
#: Of a FITS table, which astropy reads with all its columns. Reading takes about three times as much memory.
MOST_FITS_TABLE_BYTES = 1_000 * MEGABYTE
#: Of a text table, and of its lines and cells. A model spectrum at full resolution fits. A table at all three limits is
#: read in about half a minute and 1.5 GB.
MOST_TEXT_BYTES = 100 * MEGABYTE
MOST_ROWS = 2_000_000
MOST_CELLS = 6_000_000
#: Of a run file or a TOML manifest, which Python parses slowly.
MOST_TOML_BYTES = MEGABYTE


def check_count(subject: str, count: int, things: str, limit: int, remedy: str) -> None:
    """Refuse an input that has more than ``limit`` of some ``things``. ``subject`` starts the message."""
    if count > limit:
        raise InputError(f"{subject} has {count:,} {things}, above the limit of {limit:,}. {remedy}")


def too_many_bytes(subject: str, size: int, limit: int, remedy: str) -> InputError:
    """Return the error for an input of more than ``limit`` bytes. ``subject`` starts the message."""
    return InputError(f"{subject} has {size / MEGABYTE:,.1f} MB, above the limit of {limit / MEGABYTE:,g} MB. {remedy}")


def check_bytes(subject: str, size: int, limit: int, remedy: str) -> None:
    """Refuse an input of more than ``limit`` bytes."""
    if size > limit:
        raise too_many_bytes(subject, size, limit, remedy)
