"""Estimates with a sandwich covariance: `robust()`, `ipw()` and `gee()`."""
