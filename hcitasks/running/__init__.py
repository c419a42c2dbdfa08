"""This folder carries out one planned run, from its frames to its output folder."""
