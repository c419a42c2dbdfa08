"""The run file: its keys and values, its template, manifests and plug-ins."""
