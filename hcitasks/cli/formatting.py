"""This module formats tables, durations and sizes for the terminal."""

import math
from collections.abc import Sequence

_MINUTE, _HOUR = 60, 3600  # seconds
_MEGABYTE, _GIGABYTE = 1e6, 1e9  # bytes


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Format a header and rows of text as right-aligned columns."""
    all_rows = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*all_rows, strict=True)]
    lines = []
    for row in all_rows:
        cells = [cell.rjust(width) for cell, width in zip(row, widths, strict=True)]
        lines.append("  ".join(cells))
    return "\n".join(lines)


def duration(seconds: float) -> str:
    """Format a duration in seconds, minutes or hours."""
    if seconds < 2 * _MINUTE:
        return f"{seconds:.0f} s"
    if seconds < 2 * _HOUR:
        return f"{seconds / _MINUTE:.0f} min"
    return f"{seconds / _HOUR:.1f} h"


def size(n_bytes: float) -> str:
    """Format a number of bytes in MB or GB."""
    if n_bytes >= _GIGABYTE:
        return f"{n_bytes / _GIGABYTE:.1f} GB"
    return f"{math.ceil(n_bytes / _MEGABYTE)} MB"
