"""The fit that `sample_prior()` gives."""

from typing import NoReturn

from zibayes.estimation.sampler.prior_draws import PriorDraws, refuse_without_data
from zibayes.fits.fit import ModelT
from zibayes.fits.posterior import PosteriorFit

_LEAVES_OUT = "it leaves out data, and they have used none"
_JUDGES_A_FIT = "it judges a fit to the data. To see what data the priors expect, use simulate() or band()"


class PriorFit(PosteriorFit[ModelT]):
    """Independent draws from the priors alone, which show what the model expects before it sees the response.

    It has the methods of a posterior, but for those that judge, repeat or condition on a fit to the data. Its `idata`
    holds the draws as ``prior``, and also as ``posterior``, where ArviZ and PyMC look for them by default.
    """

    _result: PriorDraws

    def loo(self, *_arguments: object, **_keywords: object) -> NoReturn:
        """Refuse, since no data were used."""
        refuse_without_data("loo()", _LEAVES_OUT)

    def kfold(self, *_arguments: object, **_keywords: object) -> NoReturn:
        """Refuse, since no data were used."""
        refuse_without_data("kfold()", _LEAVES_OUT)

    def bootstrap(self, *_arguments: object, **_keywords: object) -> NoReturn:
        """Refuse, since no data were used."""
        refuse_without_data("bootstrap()", "it resamples the data, and they have used none")

    def check(self, *_arguments: object, **_keywords: object) -> NoReturn:
        """Refuse, since nothing was fitted."""
        refuse_without_data("check()", _JUDGES_A_FIT)

    def residuals(self, *_arguments: object, **_keywords: object) -> NoReturn:
        """Refuse, since nothing was fitted."""
        refuse_without_data("residuals()", _JUDGES_A_FIT)

    def sensitivity(self) -> NoReturn:
        """Refuse, since the priors alone decide."""
        refuse_without_data("sensitivity()", "it weighs the priors against a likelihood, and they have none")

    def smooths(self) -> NoReturn:
        """Refuse, since no data have shaped the curves."""
        refuse_without_data("smooths()", "its degrees of freedom count what the data say of a curve")

    def structural_zero_probability(self) -> NoReturn:
        """Refuse, since it conditions on the response."""
        reason = (
            'it conditions on the response. The chance before that is predict(quantity="structural_zero")'
        )
        refuse_without_data("structural_zero_probability()", reason)
