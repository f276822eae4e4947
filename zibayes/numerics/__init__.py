"""Stable log-space primitives, compiled kernels and quadrature."""
