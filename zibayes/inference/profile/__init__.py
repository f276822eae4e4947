"""Likelihood-ratio limits: the least and greatest values over a region of high likelihood."""
