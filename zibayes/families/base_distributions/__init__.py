"""Distributions of the rows that are not structural zeros, one to a file. `base.py` says what each declares."""
