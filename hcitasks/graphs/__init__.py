"""Task graphs: lazy Datasets in and out. Nothing here knows files or clusters."""
