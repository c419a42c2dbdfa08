"""Offline Bokeh pages, and the plots on them."""
