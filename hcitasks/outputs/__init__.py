"""The output folder: its store, results and exports."""
