"""Fixed terms: covariates, factors and their interactions."""
