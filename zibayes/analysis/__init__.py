"""Intervals, bands, tests and residuals, computed on arrays."""
