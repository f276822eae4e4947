"""Refitted LOO and k-fold cross-validation, against integrals on a grid."""

import pickle
from functools import cache

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import zibayes as zb
from cases import BY_NAME
from helpers import refused
from zibayes.arguments import random_stream
from zibayes.comparison import loo
from zibayes.comparison.kfold import _deal
from zibayes.comparison.units import Units

DATA = pd.DataFrame({"y": [1, 2, 1, 0, 2, 1, 3, 40], "w": [3, 1, 2, 1, 1, 4, 1, 2], "site": [*"aabbccdd"]})
GRID = np.linspace(-5, 6, 2201)
LOGLIK = stats.poisson.logpmf(DATA.y.to_numpy()[:, None], np.exp(GRID))


@cache
def poisson(weights=None):
    return zb.ZIP("y ~ 1", DATA, zero=None, weights=weights).sample(seed=1, progressbar=False)


def exact(kept, scored):
    """Return the log score of some rows together, under the posterior from the rows with weights `kept`."""
    posterior = kept @ LOGLIK + stats.t.logpdf(GRID, 3, scale=2.5)
    return special.logsumexp(posterior + LOGLIK[scored].sum(axis=0)) - special.logsumexp(posterior)


@pytest.mark.parametrize("weights", [None, "w"])
def test_a_gross_outlier_gets_its_exact_score_and_only_one_copy_is_left_out(weights):
    fit, kept = poisson(weights), DATA.w.to_numpy() if weights else np.ones(8)
    expected = [exact(kept - row, row == 1) for row in np.eye(8)]
    found = fit.loo()
    np.testing.assert_allclose(found.pointwise, expected, atol=0.3)
    assert found.refitted.tolist() == [False] * 7 + [True] and "refitted for the 1 row" in repr(found)
    assert found.elpd == pytest.approx(kept @ found.pointwise)
    with pytest.warns(zb.ApproximationWarning, match="Pareto k.*1 of 8 rows.*refit=True"):
        rough = fit.loo(refit=False)
    assert rough.pointwise[7] > expected[7] + 0.3 and rough.pareto_k.equals(found.pareto_k)


def test_a_group_that_decides_the_posterior_is_refitted_in_compare():
    expected = sum(exact(1.0 * (DATA.site != site).to_numpy(), DATA.site == site) for site in "abcd")
    table = zb.compare({"a": poisson(), "b": poisson()}, by="site")
    assert table.elpd_loo["a"] == pytest.approx(expected, abs=0.5)


def test_refits_are_the_same_after_loading_and_in_other_workers(tmp_path):
    poisson().save(tmp_path / "fit")
    with joblib.parallel_config("threading"):
        found = pickle.loads(pickle.dumps(zb.load(tmp_path / "fit"))).loo(n_jobs=2)
    np.testing.assert_allclose(found.pointwise, poisson().loo().pointwise)


LONELY = pd.DataFrame({"y": [3, 5, 4, 2, 6, 30], "f": [*"aaaaab"]})


def test_the_only_row_of_a_level_is_predicted_from_that_levels_prior():
    priors = {"main": zb.Prior("Normal", sigma=2)}
    found = zb.ZIP("y ~ f", LONELY, zero=None, priors=priors).sample(seed=1, progressbar=False).loo()
    a, b = GRID[::5, None], np.linspace(-10, 10, 1001)
    rest = stats.poisson.logpmf(LONELY.y[:5], np.exp(a)).sum(axis=1)[:, None] - (a**2 + b**2) / 8
    expected = special.logsumexp(rest + stats.poisson.logpmf(30, np.exp(a + b))) - special.logsumexp(rest)
    assert found.refitted[5] and found.pointwise[5] == pytest.approx(expected, abs=0.2)


def test_under_a_flat_prior_it_cannot_be_predicted_and_each_warning_names_its_fit():
    fit = zb.ZIP("y ~ f", LONELY, zero=None, priors="flat").sample(seed=1, progressbar=False)
    with pytest.warns(zb.ApproximationWarning, match="flat priors the posterior is improper") as caught:
        zb.compare({"first": fit, "second": fit})
    assert [str(one.message).partition(": Pareto k")[0] for one in caught] == ["first", "second"]
    with refused("improper"):
        fit.kfold(2, seed=1, progressbar=False)


def test_the_only_row_of_a_group_is_predicted_as_a_new_group():
    data = pd.DataFrame({"y": [3, 5, 1, 2, 6, 9, 4, 4, 40], "site": [*"aabbccdde"]})
    fit = zb.ZIP("y ~ 1 + (1 | site)", data, zero=None).sample(seed=1, progressbar=False)
    a, sd, effect = np.linspace(-2, 5, 71)[:, None], np.linspace(0.05, 6, 60), np.linspace(-8, 8, 801)
    chances = special.softmax(-(((effect - a[..., None]) / sd[:, None]) ** 2) / 2, axis=-1)
    *others, last = (
        chances @ stats.poisson.pmf(y.to_numpy()[:, None], np.exp(effect)).prod(axis=0)
        for _, y in data.groupby("site").y
    )
    rest = np.prod(others, axis=0) * stats.t.pdf(a, 3, scale=2.5) * stats.t.pdf(sd, 3, scale=1.5)
    found = fit.loo()
    assert found.refitted[8]
    assert found.pointwise[8] == pytest.approx(np.log((rest * last).sum() / rest.sum()), abs=0.3)


def test_too_many_units_for_a_refit_each_share_folds(monkeypatch):
    monkeypatch.setattr(loo, "_MOST_FOLDS", 1)
    data = pd.DataFrame({"y": [3, 5, 4, 2, 6, 30, 25], "f": [*"aaaaabc"]})
    with pytest.warns(zb.ApproximationWarning, match="left out in 1 folds"):
        found = zb.ZIP("y ~ f", data, zero=None).sample(seed=1, progressbar=False).loo()
    assert found.refitted.iloc[5:].all() and (found.pointwise.iloc[5:] < -5).all()


@pytest.mark.parametrize(("weights", "by"), [(None, None), ("w", None), ("w", "site")])
def test_kfold_is_the_exact_score_of_its_folds(weights, by):
    data = DATA.assign(y=DATA.y.clip(0, 5))
    fit = zb.ZIP("y ~ 1", data, zero=None, weights=weights).sample(seed=1, progressbar=False)
    of_rows = stats.poisson.logpmf(data.y.to_numpy()[:, None], np.exp(GRID))
    counts = data.w.to_numpy() if weights else np.ones(8)
    loglik, copies = (
        ((counts[:, None] * of_rows).reshape(4, 2, -1).sum(axis=1), np.ones(4)) if by else (of_rows, counts)
    )
    expected, dealt = 0.0, np.zeros(len(copies))
    for units, held in _deal(Units.fitted(fit._specification, by), 2, random_stream(5, "folds")):
        posterior = copies @ loglik - held @ loglik[units] + stats.t.logpdf(GRID, 3, scale=2.5)
        expected += held @ (
            special.logsumexp(posterior + loglik[units], axis=1) - special.logsumexp(posterior)
        )
        dealt[units] += held
    found = fit.kfold(2, by, seed=5, progressbar=False)
    assert dealt.tolist() == copies.tolist() and found.elpd == pytest.approx(expected, abs=0.2)
    assert found.elpd == fit.kfold(2, by, seed=5, progressbar=False).elpd


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::zibayes.ZibayesWarning")  # of short chains
@pytest.mark.parametrize(
    ("name", "terms", "by"),
    [("zip", "s(x, k=5) + (1 | g)", "g"), ("zinb-by", "x + (1 | g)", None), ("ordinal", "x", None)],
)
def test_kfold_is_a_little_below_loo_in_every_kind_of_model(name, terms, by):
    fit = BY_NAME[name].model(terms=terms).sample(100, seed=1, progressbar=False)
    found, by_loo = fit.kfold(3, by, seed=1, progressbar=False), fit.loo(by, refit=False)
    assert found.pointwise.index.equals(by_loo.pointwise.index)
    assert (
        found.pointwise.corr(by_loo.pointwise) > 0.98
        and -by_loo.p_loo < by_loo.elpd - found.elpd < 2 * by_loo.p_loo
    )


def test_compare_ranks_kfold_results_of_one_kind():
    other = zb.ZINB("y ~ 1", DATA, zero=None).sample(seed=1, progressbar=False)
    fits = {"Poisson": poisson(), "NB": other}
    results = {label: fit.kfold(2, seed=1, progressbar=False) for label, fit in fits.items()}
    table, gaps = zb.compare(results), results["Poisson"].pointwise - results["NB"].pointwise
    assert list(table) == ["elpd", "se", "elpd_diff", "diff_se", "weight"] and table.index[0] == "NB"
    assert table.iloc[1, 2:4].tolist() == pytest.approx([gaps.sum(), gaps.std() * 8**0.5])
    for second, message in [
        (poisson().loo(), "no mixture"),
        (poisson(), "no mixture"),
        (poisson().kfold(3, seed=1, progressbar=False), r"same number of folds.*\[2, 3\]"),
        (poisson().kfold(2, "site", seed=1, progressbar=False), "different units"),
        (poisson("w").kfold(2, seed=1, progressbar=False), "different responses, trials, weights"),
    ]:
        with refused(message):
            zb.compare({"a": results["NB"], "b": second})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.kfold(1), "folds must be a whole number, at least 2; got 1"),
        (lambda fit: fit.kfold(by="site"), "at most the number of groups, 4; got 10"),
        (lambda fit: fit.kfold(2, by="sites"), "Did you mean 'site'"),
        (lambda fit: fit.kfold(2, by=["site"]), "by must be the name of a column"),
        (lambda fit: fit.loo(refit="yes"), "refit must be True or False"),
        (lambda fit: fit.loo(n_jobs=0), "n_jobs must be"),
        (lambda fit: zb.compare({"a": fit.loo()}, by="site"), r"pass it to loo\(\)"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with refused(message):
        call(poisson())
