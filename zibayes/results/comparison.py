"""Rank and test different models of the same data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from zibayes.analysis import hypothesis
from zibayes.arguments import check_choice
from zibayes.exceptions import ZibayesError
from zibayes.numerics.rows import Array
from zibayes.results.fit import Fit
from zibayes.results.posterior import PosteriorFit, weighted_sum_se
from zibayes.results.side_by_side import check_fits
from zibayes.results.structure import Structure
from zibayes.results.verdict import TestResult
from zibayes.results.wald import LikelihoodFit


def _matching_rows(first: Structure, second: Structure, pair: str) -> Array:
    """For each row of the first, the same row of the second. Refuses different rows or responses."""
    a, b = first.sample, second.sample
    if len(a.rows) != len(b.rows):
        raise ZibayesError(
            f"{pair} use different rows: {len(a.rows):,} and {len(b.rows):,}. Their likelihoods cannot be "
            "compared. Drop the incomplete rows from the data first, and fit both again."
        )
    labels = a.index[a.positions], b.index[b.positions]
    by_position = np.argsort(b.positions)[np.argsort(np.argsort(a.positions))]
    by_label = (
        labels[1].get_indexer(labels[0]) if labels[1].is_unique and labels[0].is_unique else by_position
    )
    data = (
        slice(None) if first.family.uses_trials("mean") and second.family.uses_trials("mean") else slice(-1)
    )
    for match in (by_label, by_position):
        same_weights = np.array_equal(a.rows.per_row(a.rows.weights), b.rows.per_row(b.rows.weights)[match])
        if (
            (match >= 0).all()
            and same_weights
            and np.array_equal(a.rows.data[data], b.rows.data[data, match])
        ):
            return match
    raise ZibayesError(
        f"{pair} have different responses, trials, weights or rows, so they cannot be compared."
    )


def _matching_units(first: Structure, second: Structure, pair: str) -> Array:
    """For each unit of the first, the same unit of the second."""
    a, b = first.sample.rows, second.sample.rows
    unit_in_second = b.per_row(np.arange(len(b.weights)))[_matching_rows(first, second, pair)]
    match = unit_in_second[a.bounds[:-1]]
    if len(a.weights) != len(b.weights) or (a.per_row(match) != unit_in_second).any():
        raise ZibayesError(
            f"{pair} have different independent units (rows or clusters). Compare their mle() by AIC."
        )
    return match


def compare(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """Rank models of the same rows and response.

    Parameters
    ----------
    fits : dict
        From label to fit: all from ``mle()`` or ``map()``, or all from ``sample()``.

    Returns
    -------
    pandas.DataFrame
        Best first. For point fits, by AIC: ``loglik, df, aic, delta_aic, bic, delta_bic``. For posteriors, by
        LOO: ``elpd_loo, se, p_loo``, then ``elpd_diff`` from the best and its standard error ``diff_se``.
    """
    check_fits(fits)
    first_label, first = next(iter(fits.items()))
    for label, fit in fits.items():
        _matching_rows(first._structure, fit._structure, f"{first_label!r} and {label!r}")
    points = {label: fit for label, fit in fits.items() if isinstance(fit, LikelihoodFit)}
    posteriors = {label: fit for label, fit in fits.items() if isinstance(fit, PosteriorFit)}
    if len(posteriors) == len(fits):
        return _by_loo(posteriors)
    if len(points) < len(fits):
        raise ZibayesError("compare needs fits that are all from mle() or map(), or else all from sample().")
    rows = {label: (fit.loglik, len(fit.coef), fit.aic, fit.bic) for label, fit in points.items()}
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["loglik", "df", "aic", "bic"]).sort_values(
        "aic"
    )
    table.insert(3, "delta_aic", table["aic"] - table["aic"].min())
    return table.assign(delta_bic=table["bic"] - table["bic"].min())


def _by_loo(fits: Mapping[str, PosteriorFit]) -> pd.DataFrame:
    loos = dict(
        sorted(((label, fit.loo()) for label, fit in fits.items()), key=lambda item: -item[1].elpd_loo)
    )
    best_label, best = next(iter(loos.items()))
    structure, rows = fits[best_label]._structure, {}
    for label, loo in loos.items():
        match = _matching_units(structure, fits[label]._structure, f"{best_label!r} and {label!r}")
        gaps = loo.pointwise.to_numpy()[match] - best.pointwise.to_numpy()
        gap_se = weighted_sum_se(gaps, structure.sample.rows.weights)
        rows[label] = (loo.elpd_loo, loo.se, loo.p_loo, loo.elpd_loo - best.elpd_loo, gap_se)
    return pd.DataFrame.from_dict(
        rows, orient="index", columns=["elpd_loo", "se", "p_loo", "elpd_diff", "diff_se"]
    )


def _check_maximum_likelihood(test: str, *fits: Any) -> None:
    for fit in fits:
        if not isinstance(fit, LikelihoodFit) or fit._structure.problem.objective(fit.method == "map").prior:
            raise ZibayesError(f"{test} needs two fits from mle(). For posteriors use zb.compare.")


def vuong(a: LikelihoodFit, b: LikelihoodFit, correction: str | None = None) -> TestResult:
    """Vuong's test of which of two non-nested models is closer to the truth.

    It is not a test for zero inflation: for that, use ``fit.zero_inflation_test()``.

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
    match, weights = (
        _matching_units(a._structure, b._structure, "The two fits"),
        a._structure.sample.rows.weights,
    )
    first, second = (
        fit._structure.problem.likelihood.pointwise(fit._gaussian.point)[
            fit._structure.problem.distinct_of_unit
        ]
        for fit in (a, b)
    )
    each = {None: 0.0, "aic": 1.0, "bic": np.log(weights.sum()) / 2}[correction]
    statistic = hypothesis.vuong_statistic(first - second[match], weights, each * (len(a.coef) - len(b.coef)))
    if np.isnan(statistic):
        raise ZibayesError(
            "The two fits give every row the same likelihood, so Vuong's test cannot tell them apart."
        )
    name = "Vuong's test" + (f", with the {correction.upper()} correction" if correction else "")
    reference = "standard normal, one-sided: a small p-value favours the first model"
    return TestResult(name, statistic, float(special.ndtr(-statistic)), reference)


def _added_parts(small: Structure, large: Structure) -> list[str]:
    """The parts that only the large model has. Refuses models that are not nested."""
    match = _matching_rows(small, large, "The two fits")
    a, b = small.sample.rows, large.sample.rows
    wide = {(part.name, part.link): k for k, part in enumerate(large.family.predictor_parts)}
    nested = small.family.name.removeprefix("zero-inflated ") in (
        large.family.name.removeprefix("zero-inflated "),
        large.family.at_infinite_precision,
        None if small.family.inflated else large.family.base_name,
    )
    for k, part in enumerate(small.family.predictor_parts):
        other = wide.get((part.name, part.link))
        if other is None:
            nested = False
        elif nested and part.formula is not None:
            columns = np.vstack([a.columns[a.slices[k]], a.takes_offset[k] * (a.offset - b.offset[match])])
            constant = np.ones((int(part.intercept_in is not None), len(a)))
            nested = hypothesis.lies_within(
                columns, np.vstack([large.problem.rows.columns[b.slices[other]][:, match], constant])
            )
    if not nested or len(small.names) >= len(large.names):
        raise ZibayesError(
            "lr_test needs a smaller model, then a larger one of which it is a special case. For models that "
            "are not nested use zb.vuong or zb.compare."
        )
    _matching_units(small, large, "The two fits")
    return [part for part, _ in large.names if part not in {part.name for part in small.family.parts}]


def lr_test(small: LikelihoodFit, large: LikelihoodFit) -> TestResult:
    """The likelihood ratio test of nested models.

    If the larger model adds a constant ``zero``, ``sigma`` or ``precision``, the smaller one lies on its
    boundary, and the statistic is held against the mixture of chi-squares that applies there.

    Parameters
    ----------
    small, large : fits from ``mle()``

    Returns
    -------
    TestResult
    """
    _check_maximum_likelihood("lr_test", small, large)
    added = _added_parts(small._structure, large._structure)
    if len(added) > 1:
        raise ZibayesError(
            f"The smaller model lacks {', '.join(dict.fromkeys(added))} altogether, which takes more than one "
            "coefficient to the boundary, where chi-square does not apply. Test one constant part at a time, "
            "or use fit.zero_inflation_test(), which simulates."
        )
    statistic, df = max(2 * (large.loglik - small.loglik), 0.0), len(large.coef) - len(small.coef)
    law = f"an equal mixture of chi-square({df - 1}) and chi-square({df})" if added else f"chi-square({df})"
    return TestResult(
        "Likelihood ratio test",
        statistic,
        hypothesis.chi_square_p(statistic, df, bool(added)),
        f"against {law}",
    )
