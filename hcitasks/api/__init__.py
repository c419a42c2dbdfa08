"""The public functions, a file for each or for a close family."""
