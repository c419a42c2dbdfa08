"""This package defines the run file: its keys, how it is read and written, its template, and plug-ins."""
