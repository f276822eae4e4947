"""Further designs for coverage_study.py: sandwiches whose clusters are unbalanced."""

from functools import partial
from operator import methodcaller

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import zibayes as zb
from coverage_designs import INFLATION, ZEROS, Design, band_of, effect, model_of, terms
from robust import COEFFICIENTS, correlated, poisson_mean, zip_clusters


def mean(x, arm=1):
    return (1 - ZEROS) * poisson_mean(x, arm)


def unequal(rng):
    """The sizes are lognormal, so that the largest of 20 clusters typically has 50 times the rows of the smallest."""
    return zip_clusters(rng, np.ceil(rng.lognormal(np.log(15), 1, 20)).astype(int), 10)


def varied_treatment(rng):
    """The three treated clusters differ far more from each other than the rest do."""
    controls = zip_clusters(rng, [20] * 27, 0, shared=0.02)
    clusters = [zip_clusters(rng, [20] * 3, 3, shared=0.6), controls.assign(g=controls.g + 3)]
    return pd.concat(clusters, ignore_index=True)


def survey(rng):
    """Return 8 strata of two clusters, with weights that vary between the strata and between the rows."""
    data = zip_clusters(rng, [20] * 16, 8)
    stratum = rng.permutation(16)[data.g] // 2
    return data.assign(
        stratum=stratum, w=rng.lognormal(0, 0.5, 8)[stratum] * rng.lognormal(0, 0.5, len(data))
    )


def incomplete(rng):
    data = zip_clusters(rng, [1] * 600, 10)
    return data.assign(x=data.x.where(rng.random(600) < expit(0.5 + 0.1 * data.y)))


def binary(rng):
    data = zip_clusters(rng, [20] * 30, 5)
    return data.assign(y=correlated(rng, data.g.to_numpy(), 0.3) < ndtr(0.3 * data.x + 0.4 * data.arm))


def treated(sizes, count):
    return partial(zip_clusters, sizes=sizes, treated=count)


def zip_design(title, generate, method="robust", arguments=("g",), functions=()):
    return Design(
        f"ZIP, `{method}()`, {title}",
        generate,
        model_of(zb.ZIP, "y ~ arm + x"),
        terms(**COEFFICIENTS) | INFLATION,
        fit=methodcaller(method, *arguments),
        functions=functions,
        bands={"mean": band_of(mean, held={"arm": 1})},
        idle=" + idle + f + site",
        posteriors=0,
    )


ARM = (effect("arm", lambda data: np.mean(mean(data.x) - mean(data.x, 0))),)
DESIGNS = {
    "treated_3": zip_design("3 of 30 clusters treated", treated([20] * 30, 3)),
    "treated_varied": zip_design("3 of 30 clusters treated, which vary more than the rest", varied_treatment),
    "treated_5": zip_design("5 of 30 clusters treated", treated([20] * 30, 5), functions=ARM),
    "treated_large": zip_design(
        "3 treated clusters of 200 rows, 27 others of 20", treated([200] * 3 + [20] * 27, 3)
    ),
    "unequal": zip_design("20 clusters of lognormal sizes", unequal, functions=ARM),
    "survey": zip_design("8 strata of two clusters, with weights", survey, arguments=("g", "stratum", "w")),
    "robust_rows": zip_design("50 independent rows", treated([1] * 50, 25), arguments=(), functions=ARM),
    "ipw_rare": zip_design("10 of 600 rows treated", incomplete, "ipw", ("~ y",)),
    "gee_treated_5": Design(
        "binary GEE, 5 of 30 clusters treated",
        binary,
        model_of(zb.ClusteredZIB, "y ~ arm + x", cluster="g", zero=None),
        terms(Intercept=0.0, arm=0.4, x=0.3),
        fit=methodcaller("gee", "exchangeable"),
        bands={"mean": band_of(lambda x: ndtr(0.3 * x + 0.4), held={"arm": 1})},
        idle=" + idle + f + site",
        posteriors=0,
    ),
}
