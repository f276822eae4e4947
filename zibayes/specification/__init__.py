"""A family, a design and priors as one value, and the numerical problem that they pose."""
