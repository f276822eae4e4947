"""Fits, bands and tables, as users hold them."""
