"""This folder holds what the tables of a run file are made of: kinds of value, units of length, and validation."""
