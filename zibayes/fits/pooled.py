"""Fits that are pooled over imputed data sets."""

from collections.abc import Iterable

from zibayes.arguments import checks_keywords
from zibayes.comparison.pooling import imputation_of
from zibayes.estimation.pooled import Pooled, PooledEstimate, PooledPosterior, pooled
from zibayes.exceptions import ZibayesError
from zibayes.fits.fit import Fit, ModelT
from zibayes.fits.posterior import PosteriorFit
from zibayes.specification.specification import Call


class PooledFit(Fit[ModelT]):
    """Point estimates from several imputed data sets, pooled by Rubin's rules. It has no log-likelihood or AIC.

    Its `summary` has two further columns: ``df``, and ``missing_information``, the share of each coefficient's
    information that is lost with the missing values. `converged` covers the imputation and every fit.
    """

    _result: PooledEstimate


def pooled_fit(model: ModelT, call: Call, result: Pooled) -> Fit[ModelT]:
    """Wrap a pooled result. `call` is that of the model whose knots and levels all the data sets have."""
    return (PosteriorFit if isinstance(result, PooledPosterior) else PooledFit)(model, call, result)


@checks_keywords
def pool(fits: Iterable[Fit[ModelT]]) -> Fit[ModelT]:
    """Pool the fits of one model to data sets that were imputed elsewhere, as by mice.

    Coefficients are matched by part and term. To impute with the model itself, use its ``impute``.

    Parameters
    ----------
    fits : list of Fit
        Two or more, all from ``mle()``, ``map()``, ``robust()`` or ``sample()``, on the same rows in the same order.

    Returns
    -------
    PooledFit or PosteriorFit
        Point estimates are pooled by Rubin's rules, and posteriors by joining their draws.
    """
    given = list(fits) if isinstance(fits, Iterable) else [fits]
    if len(given) < 2 or not all(isinstance(fit, Fit) for fit in given):
        got = next(
            (f"a {type(it).__name__} in it" for it in given if not isinstance(it, Fit)), f"{len(given)}"
        )
        raise ZibayesError(
            f"pool takes a list of two or more fits, one for each imputed data set; got {got}."
        )
    results = [fit._result for fit in given]
    imputation = imputation_of([fit._call for fit in given], results)
    return pooled_fit(given[0].model, given[0]._call, pooled(results, imputation))
