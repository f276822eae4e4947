"""The public functions that take several fits."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, cast

import pandas as pd

from zibayes.arguments import check_choice, check_count, check_flag, check_level, checks_keywords
from zibayes.comparison.bayes_factor import BayesFactor, bayes_factor_of
from zibayes.comparison.kfold import KFold
from zibayes.comparison.likelihood_ratio import likelihood_ratio_test
from zibayes.comparison.loo import Loo
from zibayes.comparison.matching import matching_rows
from zibayes.comparison.model_table import Style, model_table
from zibayes.comparison.ranking import rank_by_aic, rank_by_elpd
from zibayes.comparison.side_by_side import aligned_summaries, distance_table
from zibayes.comparison.test_result import TestResult
from zibayes.comparison.vuong import vuong_test
from zibayes.context import about
from zibayes.display.markup import one_line
from zibayes.display.table import Table
from zibayes.estimation.replicates import check_jobs
from zibayes.estimation.result import Result
from zibayes.exceptions import ZibayesError
from zibayes.fits.fit import Fit
from zibayes.fits.likelihood import LikelihoodFit
from zibayes.fits.posterior import PosteriorFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _results(fits: object) -> dict[str, Result]:
    """Check that `fits` is a non-empty dict of fits, and return each one's internal result under the same label."""
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise ZibayesError(
            "fits must be a dict from label to fit, such as {'MLE': model.mle(), 'MAP': model.map()}."
        )
    return {label: fit._result for label, fit in fits.items()}


@checks_keywords
def compare(
    fits: Mapping[str, Fit] | Mapping[str, Loo] | Mapping[str, KFold],
    *,
    by: str | None = None,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Rank models of the same rows and response.

    Parameters
    ----------
    fits : dict
        From label to fit: all from ``mle()`` or ``map()``, or all from ``sample()``. In place of posteriors it
        takes the results of their ``loo()``, or those of their ``kfold()``.
    by : str, optional
        For posteriors: a column whose levels are left out whole, as in ``loo``.
    n_jobs : int, optional
        For posteriors: joblib workers for any refits, as in ``loo``.

    Returns
    -------
    pandas.DataFrame
        Best first. For point fits, by AIC: ``loglik, df, aic, delta_aic, bic, delta_bic`` and the Akaike ``weight``;
        with smooths also ``aic_df``, which counts their edf. For posteriors, by LOO: ``elpd_loo, se, p_loo``, then
        ``elpd_diff`` from the best, its standard error ``diff_se``, and the stacking ``weight``. K-fold results
        have ``elpd, se`` in place of the first three.
    """
    check_jobs(n_jobs)
    if isinstance(fits, Mapping) and any(isinstance(it, Loo | KFold) for it in fits.values()):
        if len(set(map(type, fits.values()))) > 1:
            raise ZibayesError(
                "compare needs fits, results of loo() or results of kfold(), but no mixture of these."
            )
        if by is not None:
            raise ZibayesError(
                "by= is for fits. These results have their units already: pass it to loo() or kfold()."
            )
        return rank_by_elpd(cast(Mapping[str, Loo], fits))
    specifications = {label: result.specification for label, result in _results(fits).items()}
    first_label, first = next(iter(specifications.items()))
    for label, specification in specifications.items():
        matching_rows(first, specification, f"{first_label!r} and {label!r}")
    maxima = {label: fit._result for label, fit in fits.items() if isinstance(fit, LikelihoodFit)}
    posteriors = {label: fit for label, fit in fits.items() if isinstance(fit, PosteriorFit)}
    if len(posteriors) == len(fits):
        loos = {}
        for label, fit in posteriors.items():
            with about(label):
                loos[label] = fit.loo(by, n_jobs=n_jobs)
        return rank_by_elpd(loos)
    if by is not None:
        raise ZibayesError(
            "by= is for fits from sample(). AIC has the random effects integrated out already."
        )
    if len(maxima) < len(fits):
        raise ZibayesError(
            "compare needs fits that are all from mle() or map(), or else all from sample(). A pooled fit, or one with a sandwich covariance, has no AIC."
        )
    return rank_by_aic(maxima)


@checks_keywords
def bayes_factor(a: PosteriorFit, b: PosteriorFit) -> BayesFactor:
    """Find how many times as probable the data are under one model and its priors as under another.

    The result depends on the priors however many rows there are. The default priors are wide, so they favour the
    smaller model: halving the scale of an extra coefficient's prior can double the odds of the larger one. State priors
    for the parameters that the models do not share, and report the factor under several.

    Parameters
    ----------
    a, b : fits from ``sample()``
        Of the same rows and response, and with no flat prior.

    Returns
    -------
    BayesFactor
        A positive `log_factor` favours `a`. It is found by bridge sampling, and is the same each time.

    Warns
    -----
    ApproximationWarning
        If its Monte Carlo `error` is above 0.3.
    """
    for fit in (a, b):
        if not isinstance(fit, PosteriorFit) or fit.method != "posterior":
            got = f"a fit with method {fit.method!r}" if isinstance(fit, Fit) else f"a {type(fit).__name__}"
            raise ZibayesError(f"bayes_factor needs two fits from sample(); got {got}.")
    return bayes_factor_of(a._result, b._result)


def _check_maximum_likelihood(test: str, *fits: object) -> None:
    """Refuse a test of fits that do not all come from `mle()`."""
    for fit in fits:
        if not isinstance(fit, LikelihoodFit) or fit._result.objective.prior:
            raise ZibayesError(
                f"{test} needs two fits from mle(). For posteriors use zb.compare, and for a robust or a pooled fit its anova()."
            )


@checks_keywords
def vuong(a: LikelihoodFit, b: LikelihoodFit, correction: str | None = None) -> TestResult:
    """Test which of two non-nested models is closer to the truth, by Vuong's method.

    It is not a test for zero inflation: for that, use ``fit.zero_inflation_test()``. With groups or clusters it
    compares the log-likelihoods of the smallest sets of rows that are independent in both models.

    Parameters
    ----------
    a, b : fits from ``mle()``
    correction : {None, "aic", "bic"}
        The penalty for the difference in the number of coefficients.

    Returns
    -------
    TestResult
        A positive statistic favours `a`. The p-value is one-sided: a small one says that `a` is closer.
    """
    _check_maximum_likelihood("vuong", a, b)
    check_choice("correction", correction, (None, "aic", "bic"))
    return vuong_test(a._result, b._result, correction)


@checks_keywords
def lr_test(small: LikelihoodFit, large: LikelihoodFit, correction: bool = True) -> TestResult:
    """Test nested models by their likelihood ratio.

    If the larger model adds a constant ``zero``, ``sigma`` or ``precision``, or the SD of a random effect, the
    smaller one lies on its boundary, and the statistic is held against the mixture of chi-squares that applies
    there. If only one of the fits is by quadrature and the other by Laplace's method, it is fitted again by that.

    Parameters
    ----------
    small, large : fits from ``mle()``
    correction : bool
        Whether the p-value for added coefficients gets the small-sample corrections of ``anova()``, as for a
        covariate of a few groups. False gives the plain chi-square test that R prints.

    Returns
    -------
    TestResult
    """
    _check_maximum_likelihood("lr_test", small, large)
    check_flag("correction", correction)
    return likelihood_ratio_test(small._result, large._result, correction)


def _summaries(fits: Mapping[str, Fit], level: float) -> dict[str, pd.DataFrame]:
    """Return the fits' summaries on one shared index."""
    results = _results(fits)
    check_level(level)
    if len({type(fit.model) for fit in fits.values()}) > 1:
        raise ZibayesError(
            "These fits are of different kinds of model, whose coefficients mean different things. Use "
            "zb.compare to rank them, or effects() to set their results side by side."
        )
    return aligned_summaries(results, level)


@checks_keywords
def table(
    fits: Mapping[str, Fit] | Sequence[Fit] | Fit,
    exponentiate: bool = False,
    *,
    level: float = 0.95,
    digits: int | None = None,
    labels: Mapping[str, str] | None = None,
) -> Table:
    """Put several models in one table for a paper: estimates with their intervals, the sizes of the data, and notes.

    Parameters
    ----------
    fits : dict, list or Fit
        From each column's heading to its fit, of any model and by any method. A list's are numbered.
    exponentiate : bool
        Odds, rate and hazard ratios, as in ``summary``. Each part's heading says what its numbers are.
    level : float
        Of the intervals.
    digits : int, optional
        Decimals. By default two, and more where an interval is narrow. Huge numbers and tiny ratios are in
        scientific notation.
    labels : dict, optional
        Words to show for the name of a column, a coefficient or a part, such as ``{"chronic": "Chronic conditions"}``.

    Returns
    -------
    Table
    """
    if isinstance(fits, Fit | list | tuple):
        fits = {f"Model {k}": fit for k, fit in enumerate([fits] if isinstance(fits, Fit) else fits, 1)}
    results = {one_line(label): result for label, result in _results(fits).items()}
    if len(results) < len(fits):
        raise ZibayesError(f"Each fit needs a heading of its own; got {list(fits)}.")
    check_flag("exponentiate", exponentiate)
    check_level(level)
    if digits is not None:
        check_count("digits", digits, least=0)
    if not isinstance(labels, Mapping | None) or not all(
        isinstance(label, str) for label in (labels or {}).values()
    ):
        raise ZibayesError(
            f"labels must be a dict from name to words, such as {{'age': 'Age (years)'}}; got {labels!r}."
        )
    return model_table(results, Style(exponentiate, level, digits, labels or {}))


@checks_keywords
def compare_estimates(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """Set fits of one model side by side.

    Parameters
    ----------
    fits : dict
        From label to fit. The first is the one that the others are measured against.

    Returns
    -------
    pandas.DataFrame
        By ``(part, term)``. For each label: ``estimate``, ``se``, and ``distance``, which is the estimate
        minus the first fit's, in standard errors of the first fit.
    """
    return distance_table(_summaries(fits, 0.95))


@checks_keywords
def plot_estimates(fits: Mapping[str, Fit], *, level: float = 0.95, ax: "Axes | None" = None) -> "Axes":
    """Draw fits of one model side by side: each estimate, its interval and its distance from the first.

    Parameters
    ----------
    fits : dict
        From label to fit.
    level : float
        Of the intervals.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    from zibayes.comparison.forest_plot import draw_estimates

    return draw_estimates(_summaries(fits, level), level, ax)
