"""The fit that `gee()`, `ipw()` and `robust()` give."""

from zibayes.estimation.equations.solution import Solution
from zibayes.fits.fit import Fit, ModelT


class EquationFit(Fit[ModelT]):
    """A fit from ``gee``, ``ipw`` or ``robust``. It has a sandwich covariance, and no log-likelihood or AIC."""

    _result: Solution
