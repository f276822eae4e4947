"""The posterior of the coefficients and the random effects together, by NUTS."""
