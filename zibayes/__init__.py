"""Regression on outcomes with too many zeros: MLE, MAP, posterior and simultaneous bands."""

from zibayes import _home, datasets, distributions  # noqa: F401  (_home must come before PyTensor)
from zibayes._version import __version__
from zibayes.bands.band import Band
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
from zibayes.fits.fit import Fit
from zibayes.fits.pooled import pool
from zibayes.fits.several import (
    bayes_factor,
    compare,
    compare_estimates,
    lr_test,
    plot_estimates,
    table,
    vuong,
)
from zibayes.models.amounts import OrderedBeta, Tweedie
from zibayes.models.binomial import ZIB, FractionalBinomial, MarginalZIB, ZIBetaBinomial
from zibayes.models.clustered import ClusteredZIB
from zibayes.models.counts import ZINB, ZIP, ZICOMPoisson
from zibayes.models.hurdle import Hurdle
from zibayes.models.loading import load
from zibayes.models.multinomial import ZIM
from zibayes.models.ordinal import ZIOrdinal
from zibayes.models.selection import backward_select
from zibayes.priors.prior import Prior
from zibayes.studies.simulation import simulation_study
from zibayes.tables.reader import read_table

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
    "Hurdle",
    "IdentificationWarning",
    "MarginalZIB",
    "MultipleOptimaWarning",
    "OrderedBeta",
    "Prior",
    "PriorWarning",
    "Tweedie",
    "ZIBetaBinomial",
    "ZICOMPoisson",
    "ZIOrdinal",
    "ZibayesError",
    "ZibayesWarning",
    "__version__",
    "backward_select",
    "bayes_factor",
    "compare",
    "compare_estimates",
    "datasets",
    "distributions",
    "load",
    "lr_test",
    "plot_estimates",
    "pool",
    "read_table",
    "simulation_study",
    "table",
    "vuong",
]
