"""Identities that tie a fit's answers to one another, in every family, by every method and for every `groups=`.

The grouped models have effects that are correlated with those of the zeros, and a factor that also names groups. Their new rows
lie in fitted groups, in a fitted site but a new cell of it, and in a new site.
"""

import math
from functools import cache

import numpy as np
import pandas as pd
import pytest

from cases import BY_NAME, CASES, CONTINUOUS, DISCRETE, VARIANTS
from zibayes.prediction.groups import GROUPS

# Small data and short chains give warnings, but the identities hold for any estimate and any set of draws.
pytestmark = pytest.mark.filterwarnings("ignore::zibayes.ZibayesWarning")

SITES, ROWS = 16, 192


@cache
def data_of(name):
    """The case's own response, at covariates that correlated site effects have shifted. Site 0 has no level w."""
    case, rng = BY_NAME[name], np.random.default_rng(2)
    g = np.arange(ROWS) // 3
    site, f = g % SITES, np.array(list("uvw"))[np.arange(ROWS) % 3]
    data = pd.DataFrame(
        {"x": rng.normal(size=ROWS), "z": rng.normal(size=ROWS)[g], "f": f, "g": g, "site": site}
    )
    data["n"] = rng.integers(3, 6, ROWS)
    shared, cell = rng.normal(size=SITES)[site], rng.normal(size=(SITES, 3))[site, np.arange(ROWS) % 3]
    shifted = data.assign(x=data.x + 0.7 * shared + 0.5 * cell, z=data.z - 1.5 * shared)
    return data.assign(**case.respond(shifted, rng)).query("site > 0 or f != 'w'").reset_index(drop=True)


def has_clusters(case):
    return bool(case.cluster)


def grouped_fit(case, method, data, factor="f"):
    second = {key: "~ z + (1 |p| site)" for key, own in case.keywords.items() if own == "~ z"}
    # Groups that split a cluster make a point estimate slow, and test_zero_by.py has those.
    cells = " + (1 | site:f)" * (method == "sample" or not has_clusters(case))
    model = case.model(data, f"x + {factor} + (1 |p| site){cells}", **second)
    if method == "sample":
        return model.sample(10, chains=2, tune=100, seed=1, progressbar=False)
    if method == "bootstrap":
        return model.map("laplace").bootstrap(
            20, seed=1, progressbar=False
        )  # nested quadrature is slow to refit
    return getattr(model, method)()


def equation_fit(case, method, data, factor="f"):
    terms = f"x + {factor}"
    if method == "gee":
        return case.model(data.assign(y=(data.y > 1) * 1, n=1), terms).gee()
    if method == "ipw":
        return case.model(data.assign(x=data.x.mask(data.g % 5 == 1)), terms).ipw("~ z")
    return case.model(data, terms).robust("site")


MAKERS = dict.fromkeys(["mle", "map", "sample", "bootstrap"], grouped_fit) | dict.fromkeys(
    ["robust", "ipw", "gee"], equation_fit
)


@cache
def fitted(name, method):
    return MAKERS[method](BY_NAME[name], method, data_of(name))


def applies(case, method):
    """The MLE and the bootstrap share the MAP's route and are slow, so the families after the first take them in turn."""
    place = CASES.index(case)
    taken = {"mle": place % 2 == 0, "bootstrap": place % 2 == 1 or place == 0}
    return (taken | {"gee": has_clusters(case), "ipw": not has_clusters(case)}).get(method, True)


def over_fits(methods=tuple(MAKERS), cases=CASES):
    """Every family takes the MAP by default, and the first takes every method; the rest is slow."""
    return pytest.mark.parametrize(
        ("case", "method"),
        [
            pytest.param(
                case,
                method,
                id=f"{case.name}-{method}",
                marks=[] if case is CASES[0] or method == "map" else [pytest.mark.slow],
            )
            for case in cases
            for method in methods
            if case.name not in VARIANTS and applies(case, method)
        ],
    )


def new_rows(case):
    """Rows in fitted groups, in a new cell of a fitted site, and in a new site; each is a cluster of its own."""
    return data_of(case.name).head(3).assign(site=[1, 0, 99], f=["u", "w", "v"], g=[0, 1, 2])


def plain(fit):
    """These identities are of estimates, which need no search for profile limits."""
    return None if fit.method == "posterior" else "wald"


def held(fit):
    """With the continuous covariates at one value few rows differ, which keeps the integrals quick."""
    return {name: 0.5 for name in "xz" if name in fit._specification.design.covariates}


def predicted(fit, rows, quantity, groups, column="estimate"):
    """(row, category)."""
    return (
        fit.predict(rows, quantity, groups=groups, method=plain(fit))[column]
        .to_numpy()
        .reshape(len(rows), -1)
    )


def centred(draws):
    """(draw, row, category)."""
    values = draws.to_numpy().reshape(-1, draws.shape[2], math.prod(draws.shape[3:]))
    return values - values.mean(axis=0)


@cache
def marginals(name, method, groups):
    """The pmf of the new rows, as (row, category, outcome)."""
    case, fit = BY_NAME[name], fitted(name, method)
    rows = new_rows(case)
    return fit.pmf(rows, groups=groups).to_numpy().reshape(len(rows), len(case.response.split("+")), -1)


@over_fits(cases=DISCRETE)
def test_predict_pmf_and_simulate_agree(case, method):
    fit, rows, draws = fitted(case.name, method), new_rows(case), 10_000
    for groups in GROUPS:
        pmf = marginals(case.name, method, groups)
        outcomes = np.arange(pmf.shape[2])
        np.testing.assert_allclose(pmf.sum(axis=2), 1, atol=1e-5, err_msg=groups)
        for quantity, expected in {"mean": pmf @ outcomes, "any_zero": pmf[..., 0]}.items():
            found = predicted(fit, rows, quantity, groups)
            np.testing.assert_allclose(found, expected, rtol=1e-4, err_msg=f"{quantity}, {groups}")
        drawn = fit.simulate(rows, draws, seed=1, groups=groups).to_numpy().reshape(len(rows), draws, -1)
        first = outcomes[:50]
        # By the Dvoretzky-Kiefer-Wolfowitz inequality, each distribution passes this gap once in 130,000 times.
        np.testing.assert_allclose(
            (drawn[..., None] <= first).mean(axis=1),
            pmf.cumsum(axis=2)[..., first],
            atol=0.025,
            err_msg=groups,
        )


@over_fits(cases=CONTINUOUS)
def test_predict_cdf_and_simulate_agree(case, method):
    fit, rows, draws, values = fitted(case.name, method), new_rows(case), 10_000, [0, 0.3, 0.9, 4]
    for groups in GROUPS:
        cdf, drawn = (
            fit.cdf(values, rows, groups=groups),
            fit.simulate(rows, draws, seed=1, groups=groups).to_numpy(),
        )
        np.testing.assert_allclose(
            predicted(fit, rows, "any_zero", groups), cdf[[0]], rtol=1e-4, err_msg=groups
        )
        np.testing.assert_allclose((drawn[..., None] <= values).mean(axis=1), cdf, atol=0.025, err_msg=groups)
        gaps = drawn.mean(axis=1) - predicted(fit, rows, "mean", groups)[:, 0]
        assert (np.abs(gaps) < 4.5 * drawn.std(axis=1) / draws**0.5).all(), groups


@over_fits(cases=DISCRETE)
def test_conditional_quantities_follow_from_the_pmf(case, method):
    """A quantity is a mixture of its conditional value and of the whole number that a structural zero gives."""
    fit, rows = fitted(case.name, method), new_rows(case)
    conditional = [own for own in fit._specification.family.base.quantities if own.startswith("conditional_")]
    structural = {}
    for groups in ("typical", "own", "average", "fitted"):
        zero, pmf = (
            fit.predict(rows, "structural_zero", groups=groups, method=plain(fit)),
            marginals(case.name, method, groups),
        )
        share = zero[["estimate"]].to_numpy()
        for quantity in conditional:
            table = fit.predict(rows, quantity, groups=groups, method=plain(fit))
            found, low, high = (
                table[own].to_numpy().reshape(len(rows), -1) for own in ("estimate", "lower", "upper")
            )
            whole = (
                pmf @ np.arange(pmf.shape[2])
                if quantity == "conditional_mean"
                else predicted(fit, rows, "probability", groups)
            )
            rest = whole - (1 - share) * found
            structural.setdefault(quantity, np.rint(rest / np.maximum(share, 1e-9)) * (share > 0))
            # A posterior mean of a product differs by the covariance, which is under the product of the SDs.
            allowed = 1e-4 * found
            if (
                method == "sample" and groups == "own"
            ):  # an estimate averages over a new group, and a draw does not
                allowed += (high - low) * (zero.upper - zero.lower).to_numpy()[:, None] / 4**2
            elif method == "sample":
                each = (fit.draws.predict(rows, own, groups=groups) for own in ("structural_zero", quantity))
                rest += math.prod(centred(draws) for draws in each).mean(axis=0)
            assert (np.abs(rest - share * structural[quantity]) <= allowed).all(), (quantity, groups)


@over_fits()
def test_effects_are_differences_of_predictions(case, method):
    fit = fitted(case.name, method)
    weights = fit._result.row_weights[np.argsort(fit._specification.sample.positions)]
    design = fit._specification.design
    rows = design.source.iloc[design.positions].assign(**held(fit))
    for groups in GROUPS:
        for quantity in ("mean", "conditional_mean"):
            high, low = (
                weights @ predicted(fit, rows.assign(f=f), quantity, groups) / weights.sum() for f in "wu"
            )
            found = fit.effects(
                quantity, between={"f": ("w", "u")}, at=held(fit), groups=groups, method=plain(fit)
            ).estimate
            np.testing.assert_allclose(found, high - low, atol=1e-5, err_msg=f"{quantity}, {groups}")


@over_fits()
def test_a_band_s_estimate_is_the_prediction(case, method):
    fit, rows = fitted(case.name, method), new_rows(case)
    design = fit._specification.design
    for groups in GROUPS:
        points = rows[list(dict.fromkeys([*design.covariates, *design.group_columns * (groups == "own")]))]
        asked = {"quantity": "conditional_mean", "level": 0.5, "groups": groups, "seed": 1}
        asked |= {"at": dict.fromkeys(design.trial_columns, 2), "method": plain(fit) and "monte_carlo"}
        high, low = (
            predicted(fit, rows.assign(f=f, **asked["at"]), "conditional_mean", groups) for f in "wu"
        )
        curve = fit.band(points.assign(f="w"), **asked)
        gap = fit.difference_band(points.drop(columns="f"), {"f": ("w", "u")}, **asked)
        np.testing.assert_allclose(curve.table.estimate, high.T.ravel(), rtol=1e-4, err_msg=groups)
        np.testing.assert_allclose(gap.table.estimate, (high - low).T.ravel(), atol=1e-4, err_msg=groups)


@over_fits()
def test_means_and_averaged_curves_are_averages_of_predictions(case, method):
    """The means take the fitted groups, whose limits need no search."""
    fit, rows, weights = fitted(case.name, method), new_rows(case), np.array([0.2, 0.3, 0.5])
    for groups in ("own", "fitted"):
        found = fit.means(newdata=rows, weights=weights, groups=groups).estimate
        np.testing.assert_allclose(
            found, weights @ predicted(fit, rows, "mean", groups), rtol=1e-4, err_msg=groups
        )
    at = {name: value for name, value in held(fit).items() if name != "x"}
    band = fit.band({"x": [0.5]}, quantity="mean", at=at, level=0.5, groups="fitted", average=True)
    np.testing.assert_allclose(band.table.estimate, fit.means(at=held(fit), groups="fitted").estimate)


def recoded(data):
    """The same rows in another order, with other names for the levels and the sites that also sort otherwise."""
    return data.assign(
        f=data.f.map({"u": "c", "v": "a", "w": "b"}), site=(100 - data.site).map("site {}".format)
    )


@over_fits(["mle", "map", "robust", "ipw", "gee"])
def test_nothing_depends_on_the_order_or_the_coding_of_levels(case, method):
    fit, data, rows = fitted(case.name, method), data_of(case.name), new_rows(case)
    other = MAKERS[method](case, method, recoded(data)[::-1], "C(f, contr.sum)")
    for groups in GROUPS:
        pairs = [
            (
                fit.predict(rows, groups=groups, method=plain(fit)),
                other.predict(recoded(rows), groups=groups, method=plain(fit)),
            ),
            (
                fit.cdf([0, 0.5, 1, 3], rows, groups=groups),
                other.cdf([0, 0.5, 1, 3], recoded(rows), groups=groups),
            ),
            [
                own.effects(between={"f": levels}, at=held(fit), groups=groups, method=plain(fit))
                for own, levels in ((fit, ("w", "u")), (other, ("b", "c")))
            ],
        ]
        if groups != "own":  # u and v are equally common
            grid = pd.DataFrame({"x": [-1.0, 1.0]})
            columns = ["estimate", "pointwise_lower", "pointwise_upper"]
            pairs.append(
                [own.band(grid, groups=groups, method="scheffe").table[columns] for own in (fit, other)]
            )
        for first, second in pairs:
            np.testing.assert_allclose(first, second, rtol=2e-3, atol=1e-4, err_msg=groups)


@pytest.mark.parametrize("case", CASES[:1], ids=lambda case: case.name)
def test_nor_does_a_posterior_beyond_its_monte_carlo_error(case):
    """The rare level has no events, so its prior matters."""
    data = data_of(case.name)
    data = data[(data.f != "w") | ((data.y == 0) & (data.g < 12))]
    fits = [
        case.model(own, f"{factor} + x + (1 | site)").sample(seed=1, progressbar=False)
        for own, factor in ((data, "f"), (recoded(data)[::-1], "0 + f"))
    ]
    for groups in GROUPS:
        first, second = (
            fit.predict(rows, groups=groups, method=plain(fit))
            for fit, rows in zip(fits, (new_rows(case), recoded(new_rows(case))), strict=True)
        )
        # With 1,000 effective draws each, a fifth of an SD is over four errors of the difference.
        assert ((first.estimate - second.estimate).abs() < (first.upper - first.lower) / 20).all(), groups


def test_sixteen_sites_leave_every_coefficient_more_than_a_few_degrees_of_freedom():
    """In this fit the rough Hessian at the adjusted maximum is not positive, and the exact one is."""
    fit, rows = fitted("ordinal", "map"), pd.DataFrame({"x": [0.0]})
    band = fit.band(rows, quantity="structural_zero", at={"z": 0.0}, groups="typical", method="monte_carlo")
    lower, upper = band.table[["lower", "upper"]].iloc[0]
    width = np.log(upper / (1 - upper)) - np.log(lower / (1 - lower))
    assert 1 < width / (2 * 1.96 * np.sqrt(fit.cov.loc[("zero", "Intercept"), ("zero", "Intercept")])) < 1.5
