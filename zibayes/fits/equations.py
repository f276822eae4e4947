"""The fit that `gee()` and `ipw()` give."""

from zibayes.estimation.equations.solution import Solution
from zibayes.fits.fit import Fit, ModelT


class EquationFit(Fit[ModelT]):
    """A fit by GEE or by inverse-probability weighting, with a sandwich covariance and no log-likelihood."""

    _result: Solution
