"""The random effects and smooths of a point estimate: their modes, their spread and their degrees of freedom."""
