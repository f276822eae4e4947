"""Checks of a fit against its data and its priors. Each has a file, and `run.py` calls those of `check()`."""
