"""Optimisers, the sampler, resampling and estimating equations, all on arrays."""
