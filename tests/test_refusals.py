"""The manual's table of refusals. Each of its rows has a call here that is refused for that reason."""

import re
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import zibayes as zb
from cases import BY_NAME
from helpers import refused

pytestmark = pytest.mark.filterwarnings("ignore::zibayes.ZibayesWarning")

DATA = (
    BY_NAME["clustered"].data.query("g < 40").eval("school = g % 8\nw = 1 + g % 2\none = 1\nbinary = y > 2")
)
ROWS = DATA.assign(row_weight=1 + np.arange(len(DATA)) % 2, gaps=DATA.x.mask(DATA.g % 5 == 1))
CROSSED = "(1 | g) + (1 | f)"


def zib(terms="1", **keywords):
    return zb.ZIB(f"y ~ {terms}", ROWS, trials="n", **keywords)


def gamma():
    return zb.Hurdle("y ~ 1", ROWS, family="gamma").mle()


@cache
def posterior():
    return zib(zero_by="g").sample(20, chains=1, tune=20, seed=1, progressbar=False)


# By the row's first two cells: the words of the error, and one or more calls that must give it.
REFUSALS = {
    ("`zero_by=`", "`zero=None`, or `FractionalBinomial`"): (
        "there are none|no structural zeros",
        lambda: zib(zero=None, zero_by="g"),
        lambda: zb.FractionalBinomial("y ~ 1", ROWS, trials="n", zero_by="g"),
    ),
    ("`zero_by=`", "`Hurdle`"): ("every zero is structural", lambda: zb.Hurdle("y ~ 1", ROWS, zero_by="g")),
    ("`zero_by=`", "`MarginalZIB`"): (
        "depends on 'main'",
        lambda: zb.MarginalZIB("y ~ 1", ROWS, trials="n", zero_by="g"),
    ),
    ("`zero_by=`", "`marginal=True`"): (
        "belongs to its whole",
        lambda: zb.ZIP("y ~ 1", ROWS, zero_by="g", marginal=True),
    ),
    ("`zero_by=`", "a covariate of `zero`, or a weight, that varies within a cluster"): (
        "must be constant within a cluster",
        lambda: zib(zero="~ x", zero_by="g"),
        lambda: zib(weights="row_weight", zero_by="g"),
    ),
    ("`zero_by=`", "weights above 1, with random effects within the clusters"): (
        "the copies would share",
        lambda: zib("(1 | g)", weights="w", zero_by="g"),
    ),
    ("`ceiling=`", "counts or amounts"): ("has none", lambda: zb.Hurdle("y ~ 1", ROWS, ceiling="~ 1")),
    ("`marginal=True`", "a hurdle of counts, successes or proportions"): (
        "marginal=True is for",
        lambda: zb.Hurdle("y ~ 1", ROWS, marginal=True),
    ),
    (
        "`mle()`",
        "a ceiling or a cap that leaves fewer outcomes than parts, or a cap that every non-zero row reaches",
    ): (
        "ceiling is not identified|takes a cap of 3|at its cap",
        lambda: zb.ZIB("w ~ 1", ROWS, trials=2, ceiling="~ 1").mle(),
        lambda: zb.ZINB("y ~ 1", ROWS, censor_at=2).mle(),
        lambda: zb.ZIP("y ~ 1", ROWS, censor_at=1).mle(),
        lambda: zb.Hurdle("y ~ 1", ROWS, family="gamma", censor_at=0.5).mle(),
    ),
    ("a random term", "one that the data cannot identify"): (
        "not identified",
        lambda: zib(zero="~ (1 | g)", zero_by="g"),
    ),
    ("`mle()`", "one trial for each unit, and no continuous covariate in only one part"): (
        "only the product",
        lambda: zb.ZIB("binary ~ f", ROWS).mle(),
    ),
    ('`mle("quadrature")`', "one that has Laplace's method alone"): (
        "uadrature takes",
        lambda: zib("s(x, k=4)").mle("quadrature"),
        lambda: zib("(1 | f)", zero_by="g").mle("quadrature"),
    ),
    ("`sample()`", "a flat prior on a log SD"): ("improper", lambda: zib("(1 | g)", priors="flat").sample()),
    ("`robust()`", "crossed random terms, or groups that span several clusters"): (
        "crossed|span|whole groups",
        lambda: zib(CROSSED).robust(),
        lambda: zib("(1 | school)").robust("g"),
    ),
    ("`robust()`", "sampling weights or strata that vary within a group or a `zero_by` unit"): (
        "varies within groups|the same throughout each",
        lambda: zib("(1 | g)").robust(sampling_weights="row_weight"),
        lambda: zib(zero_by="g").robust(strata="f"),
    ),
    ("`robust()`", "unequal sampling weights, with both groups and smooths"): (
        "weights must be equal",
        lambda: zib("s(x, k=4) + (1 | g)").robust(sampling_weights="w"),
    ),
    ("`robust()`", "one cluster in all, or in a stratum"): (
        "only one|two or more",
        lambda: zib().robust("one"),
        lambda: zib().robust("g", strata="g"),
    ),
    ("`ipw()`", "groups, or `zero_by`"): (
        "no random terms for groups|weights independent rows",
        lambda: zib("gaps + (1 | g)").ipw("~ z"),
        lambda: zib("gaps", zero_by="g").ipw("~ z"),
    ),
    ("`ipw()`", "a random term or a smooth in `selection`"): (
        "selection formula takes no",
        lambda: zib("gaps").ipw("~ (1 | g)"),
        lambda: zib("gaps").ipw("~ s(z)"),
    ),
    ("`gee()`", "further random terms, or smooths"): (
        "no likelihood",
        lambda: zb.ClusteredZIB("binary ~ (1 | school)", ROWS, cluster="g").gee(),
        lambda: zb.ClusteredZIB("binary ~ s(x, k=4)", ROWS, cluster="g").gee(),
    ),
    ("`gee()`", "rows of several trials"): (
        "binary response",
        lambda: zb.ClusteredZIB("y ~ 1", ROWS, trials="n", cluster="g").gee(),
    ),
    ("`bootstrap()`", "crossed random terms, or fewer than 5 independent groups"): (
        "resamples whole groups",
        lambda: zib(CROSSED).map("laplace").bootstrap(),
        lambda: zib("(1 | f)").map().bootstrap(),
    ),
    ("`population_averaged()`", "no groups"): (
        "no groups to average over",
        lambda: zib().mle().population_averaged(),
    ),
    ("`population_averaged()`", "the cloglog link, or a multinomial response"): (
        "no population-averaged coefficients",
        lambda: zib("(1 | g)", link="cloglog").map().population_averaged(),
        lambda: zb.ZIM("y + n ~ (1 | g)", ROWS).map().population_averaged(),
    ),
    ("`population_averaged()`", "an ordinal response with random slopes"): (
        "no population-averaged coefficients",
        lambda: zb.ZIOrdinal("w ~ x + (0 + x | school)", ROWS, zero=None).map().population_averaged(),
    ),
    ("`population_averaged()`", "effects in `main` that are correlated with effects in `zero`"): (
        "no population-averaged coefficients",
        lambda: zib("(1 |p| school)", zero="~ (1 |p| school)").map().population_averaged(),
    ),
    ("`zb.vuong`", "crossed random terms, or two models whose groups cross each other"): (
        "are crossed",
        lambda: zb.vuong(zib("(1 | g)").mle(), zib("(1 | f)").mle()),
    ),
    (
        "`zb.lr_test`",
        "two models that are not nested, as with zeros of rows in one and of clusters in the other",
    ): (
        "special case",
        lambda: zb.lr_test(zib().mle(), zib("x", zero_by="g").mle()),
    ),
    ("`zb.lr_test`", "a smaller model that lacks a part with several coefficients"): (
        "lacks zero altogether",
        lambda: zb.lr_test(zib(zero=None).mle(), zib(zero="~ z").mle()),
    ),
    ("`zero_inflation_test()`", "`Hurdle`, or `zero=None`"): (
        "zeros to test",
        lambda: zb.Hurdle("y ~ 1", ROWS).mle().zero_inflation_test(),
        lambda: zib(zero=None).mle().zero_inflation_test(),
    ),
    ("`pmf()`", "amounts or proportions"): ("density", lambda: gamma().pmf()),
    (
        "`zb.compare`, `zb.vuong`, `zb.lr_test`, `zb.bayes_factor`",
        "one model of counts, and one of amounts or proportions",
    ): (
        "a density",
        lambda: zb.compare({"counts": zb.ZIP("y ~ 1", ROWS).mle(), "amounts": gamma()}),
        lambda: zb.vuong(gamma(), zb.ZIP("y ~ 1", ROWS).mle()),
        lambda: zb.compare(
            {
                "counts": zb.ZIP("y ~ 1", ROWS).sample(20, chains=1, seed=1, progressbar=False).loo(),
                "amounts": gamma().model.sample(20, chains=1, seed=1, progressbar=False).loo(),
            }
        ),
    ),
    ("the same four", "two models that censor different rows"): (
        "that or more",
        lambda: zb.vuong(*(zb.ZIP("y ~ 1", ROWS, censor_at=cap).mle() for cap in (ROWS.y.max(), None))),
    ),
    ("`anova()`", "a posterior"): ("no p-values", lambda: posterior().anova()),
    ("`sensitivity()`", "a fit without priors"): ("uses no priors", lambda: zib().mle().sensitivity()),
    ("`loo(by=)`", "a column that varies within clusters"): (
        "left out whole",
        lambda: posterior().loo(by="f"),
    ),
    ('`method="profile"`', '`groups="own"`'): (
        "random variable",
        lambda: zib("(1 | g)").mle().predict(method="profile"),
    ),
}


def test_the_manual_lists_these_refusals_and_no_others():
    page = (Path(__file__).parent.parent / "docs" / "models.md").read_text(encoding="utf-8")
    section = re.sub(r"\[(.*?)\]\(.*?\)", r"\1", page.split("## What is refused")[1].split("\n## ")[0])
    rows = [line.strip("| ").split(" | ") for line in section.splitlines() if line.startswith("|")][2:]
    assert [(call, model) for call, model, _reason in rows] == list(REFUSALS)


@pytest.mark.parametrize("row", REFUSALS, ids=lambda row: re.sub(r"\W+", "-", " ".join(row)).strip("-")[:60])
def test_each_is_refused_for_its_reason(row):
    message, *calls = REFUSALS[row]
    for call in calls:
        with refused(message):
            call()
