"""From a specification to a `Result`: by optimiser, sampler, bootstrap or estimating equations."""
