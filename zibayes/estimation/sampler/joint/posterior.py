"""The former names of `Posterior` and `sample_posterior` for a model with random terms."""

from typing import Any

from zibayes.estimation.sampler.posterior import Posterior, sample_posterior

MixedPosterior: Any = Posterior
sample_mixed_posterior = sample_posterior
