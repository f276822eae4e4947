"""Estimates that solve equations instead of maximising the likelihood: GEE and weighting."""
