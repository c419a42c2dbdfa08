"""File formats, in and out. Nothing here knows the mathematics."""
