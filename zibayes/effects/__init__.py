"""Average marginal effects and contrasts, and population-averaged coefficients."""
