"""The fit that `mle()` and `map()` give."""

from zibayes.estimation.optimiser.maximum import Maximum
from zibayes.fits.fit import Fit, ModelT


class LikelihoodFit(Fit[ModelT]):
    """The maximum likelihood estimate, or the posterior mode.

    Attributes
    ----------
    loglik : float
        The log-likelihood at the estimate, with all constants and without any prior. Random effects are
        integrated out of it, and their SDs and correlations count in `aic` and `bic`. So are the penalised
        coefficients of a smooth, which in `bic` count as one SD.
    """

    _result: Maximum
    _made_by = "mle() or map()"

    @property
    def loglik(self) -> float:
        return self._result.loglik

    @property
    def aic(self) -> float:
        """Akaike's information criterion.

        With smooths it takes the log-likelihood at their fitted curves, as mgcv does, and counts each one's
        effective degrees of freedom, and one more for its SD.
        """
        return self._result.aic

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with `nobs` as the sample size."""
        return self._result.bic
