"""The MLE and the MAP estimate of a model with random effects, and what follows from them."""
