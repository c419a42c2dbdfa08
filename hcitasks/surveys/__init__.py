"""This folder runs the targets of a survey, and sums them up. Its name is plural, since `survey` is a function."""
