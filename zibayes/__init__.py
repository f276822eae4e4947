"""Regression on outcomes with too many zeros: MLE, MAP, posterior and simultaneous bands."""

from zibayes import datasets, distributions
from zibayes._version import __version__
from zibayes.exceptions import (
    ApproximationWarning,
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    IdentificationWarning,
    MultipleOptimaWarning,
    ZibayesError,
    ZibayesWarning,
)
from zibayes.inference.priors import Prior
from zibayes.models.binomial import ZIB, FractionalBinomial, MarginalZIB
from zibayes.models.clustered import ClusteredZIB
from zibayes.models.multinomial import ZIM
from zibayes.models.simulation import simulation_study
from zibayes.results.band import Band
from zibayes.results.fit import Fit
from zibayes.results.side_by_side import compare_estimates, plot_estimates

__all__ = [
    "ZIB",
    "ZIM",
    "ApproximationWarning",
    "Band",
    "BoundaryWarning",
    "ClusteredZIB",
    "ConvergenceWarning",
    "DataWarning",
    "Fit",
    "FractionalBinomial",
    "IdentificationWarning",
    "MarginalZIB",
    "MultipleOptimaWarning",
    "Prior",
    "ZibayesError",
    "ZibayesWarning",
    "__version__",
    "compare_estimates",
    "datasets",
    "distributions",
    "plot_estimates",
    "simulation_study",
]
