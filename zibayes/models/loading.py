"""Open a saved fit as the public classes that it came from."""

from collections.abc import Callable, Mapping

import pandas as pd

from zibayes.arguments import checks_keywords
from zibayes.estimation.bootstrap import Bootstrap
from zibayes.estimation.equations.solution import Solution
from zibayes.estimation.mixed.maximum import MixedMaximum
from zibayes.estimation.optimiser.maximum import Maximum
from zibayes.estimation.result import Result
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.files import FileName
from zibayes.fits.equations import EquationFit
from zibayes.fits.fit import BootstrapFit, Fit
from zibayes.fits.likelihood import LikelihoodFit
from zibayes.fits.posterior import PosteriorFit
from zibayes.models.model import MODELS, Model
from zibayes.saving.fits import read_fit
from zibayes.specification.specification import Specification

_FITS: dict[type[Result], type[Fit]] = {
    Maximum: LikelihoodFit,
    MixedMaximum: LikelihoodFit,
    Posterior: PosteriorFit,
    Solution: EquationFit,
    Bootstrap: BootstrapFit,
}


def _build(name: str, data: pd.DataFrame, arguments: Mapping[str, object]) -> tuple[Model, Specification]:
    """Call the public constructor of this name, and return the model and its specification."""
    constructor: Callable[..., Model] = MODELS[name]
    model = constructor(data=data, **arguments)
    return model, model._specification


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
    model, result = read_fit(path, _build)
    return _FITS[type(result)](model, model._call, result)
