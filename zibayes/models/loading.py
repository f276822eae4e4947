"""Open a saved fit as the public classes that it came from."""

from zibayes.arguments import checks_keywords
from zibayes.estimation.pooled import Pooled
from zibayes.files import FileName
from zibayes.fits.equations import EquationFit
from zibayes.fits.fit import BootstrapFit, Fit
from zibayes.fits.likelihood import LikelihoodFit
from zibayes.fits.pooled import pooled_fit
from zibayes.fits.posterior import PosteriorFit
from zibayes.fits.prior import PriorFit
from zibayes.models.model import MODELS, Model
from zibayes.saving.fits import read_fit

_FITS: dict[str, type[Fit]] = {
    **dict.fromkeys(("mle", "map"), LikelihoodFit),
    **dict.fromkeys(("robust", "ipw", "gee"), EquationFit),
    "posterior": PosteriorFit,
    "prior": PriorFit,
    "bootstrap": BootstrapFit,
}


@checks_keywords
def load(path: FileName) -> Fit[Model]:
    """Open a fit that ``fit.save`` wrote, in this or any earlier version. No code in the file is run.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Fit
        With its model and data, so it can do all that it could before.
    """
    model, result = read_fit(path, MODELS)
    if isinstance(result, Pooled):
        # The saved model is that of the first filling, which gave all the imputed data sets their knots and levels.
        first, imputation = model._specification, result.imputation
        shown = (
            model._replace(imputation.observed(first.design.source), priors=first.priors)
            if imputation.is_own
            else model
        )
        return pooled_fit(shown, model._call, result)
    return _FITS[result.method](model, model._call, result)
