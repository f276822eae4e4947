"""Priors: as users state them, the defaults, the scales that they apply on, and their log density."""
