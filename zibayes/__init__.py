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
    PriorWarning,
    ZibayesError,
    ZibayesWarning,
)
from zibayes.files.saved import load
from zibayes.files.tables import read_table
from zibayes.inference.priors import Prior
from zibayes.models.binomial import ZIB, FractionalBinomial, MarginalZIB, ZIBetaBinomial
from zibayes.models.clustered import ClusteredZIB
from zibayes.models.counts import ZINB, ZIP
from zibayes.models.multinomial import ZIM
from zibayes.models.ordinal import ZIOrdinal
from zibayes.models.selection import backward_select
from zibayes.models.simulation import simulation_study
from zibayes.results.band import Band
from zibayes.results.comparison import compare, lr_test, vuong
from zibayes.results.fit import Fit
from zibayes.results.side_by_side import compare_estimates, plot_estimates

__all__ = [
    "ZIB",
    "ZIM",
    "ZINB",
    "ZIP",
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
    "PriorWarning",
    "ZIBetaBinomial",
    "ZIOrdinal",
    "ZibayesError",
    "ZibayesWarning",
    "__version__",
    "backward_select",
    "compare",
    "compare_estimates",
    "datasets",
    "distributions",
    "load",
    "lr_test",
    "plot_estimates",
    "read_table",
    "simulation_study",
    "vuong",
]
