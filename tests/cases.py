"""One small model for each family, with data and a log-likelihood that owe nothing to zibayes."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, gammaln, ndtr, softmax

import oracles
import zibayes as zb
from oracles import INVERSE, inflated
from zibayes.files import write_atomically

SHARED = None  # the folder in which the workers of one run of pytest leave their posteriors for each other


@dataclass(frozen=True)
class Case:
    name: str
    model_class: type
    respond: Callable  # (covariates, rng) -> response columns
    likelihood: Callable  # (data, coefficients by part) -> each unit's probability, or its density
    keywords: dict = field(default_factory=dict)
    response: str = "y"
    second: str | None = (
        "zero"  # the keyword of a part that takes random terms beside `main`, in tests of those
    )
    structural: Callable = lambda d: np.zeros((len(d), 1))  # data -> the response of structural zeros
    rows_to_integrate: int = 36  # as many as `likelihood` can take at every node of a grid
    top: float | None = None  # of a response that is real, and not a whole number

    @property
    def cluster(self):
        return self.keywords.get("cluster") or self.keywords.get("zero_by")

    @property
    def caps(self):
        return self.data.n.to_numpy() if "censor_at" in self.keywords else np.full(len(self.data), np.inf)

    @property
    def has_structural_zeros(self):
        return "~ z" in self.keywords.values()

    @cached_property
    def data(self):
        rng = np.random.default_rng(1)
        size = 600
        group = rng.permutation(np.arange(size) % 140)
        covariates = pd.DataFrame(
            {
                "x": rng.normal(size=size),
                "z": rng.normal(size=140)[group],
                "f": rng.choice(["u", "v", "w"], size),
                "n": rng.integers(3, 10, size),
                "g": group,
            }
        )
        return covariates.assign(**self.respond(covariates, rng))

    def model(self, data=None, terms="x", **changes):
        return self.model_class(
            f"{self.response} ~ {terms}", self.data if data is None else data, **self.keywords | changes
        )

    @cached_property
    def mle(self):
        return self.model().mle()

    @cached_property
    def posterior(self):
        path = SHARED / f"{self.name}.pickle" if SHARED and BY_NAME.get(self.name) is self else None
        if path and path.exists():
            return pickle.loads(path.read_bytes())
        fit = self.model().sample(draws=600, seed=1, progressbar=False)
        if path:
            write_atomically(path, pickle.dumps(fit))
        return fit

    def loglik(self, coef):
        return np.log(self.likelihood(self.data, by_part(coef))).sum()

    def on_a_grid(self, row, coef):
        """Values of a real response, and the probability that each stands for in one row without a cap. The ends are point masses."""
        u, step = np.linspace(-16, 16 if self.top == 1 else 6, 8001, retstep=True)
        y = expit(u) if self.top == 1 else np.exp(u)
        widths = step * y * (1 - y / self.top)
        y, widths = (
            (np.r_[0, y, 1], np.r_[1, widths, 1]) if self.top == 1 else (np.r_[0, y], np.r_[1, widths])
        )
        return y, widths * self.likelihood(
            self.data.iloc[[row] * len(y)].assign(y=y, n=np.inf), by_part(coef)
        )


def by_part(coef):
    return {part: values.to_numpy() for part, values in coef.groupby("part")}


def line(coefficients, column):
    return coefficients[0] + coefficients[1] * column.to_numpy()


def susceptible(d, rng):
    return rng.random(len(d)) > expit(-0.6 + 0.6 * d.z)


def binomial_counts(d, rng):
    return {"y": susceptible(d, rng) * rng.binomial(d.n, expit(0.7 * d.x))}


def overdispersed_counts(d, rng):
    p = expit(0.7 * d.x)
    return rng.binomial(d.n, rng.beta(4 * p, 4 * (1 - p)))


def multinomial_counts(d, rng):
    counts = rng.multinomial(d.n, softmax(np.c_[0.5 * d.x, 0 * d.x, -0.3 - 0.5 * d.x], axis=1))
    return dict(
        zip(
            "abc",
            np.where(susceptible(d, rng).to_numpy()[:, None], counts, np.outer(d.n, [0, 1, 0])).T,
            strict=True,
        )
    )


def susceptible_clusters(d, rng):
    return rng.random(140)[d.g] > expit(-0.6 + 0.6 * d.z)


def with_zero_clusters(d, pmf, is_zero, c):
    """Each cluster's probability, from its rows' if it is susceptible."""
    clusters = (
        d.assign(pmf=pmf, is_zero=is_zero).groupby("g").agg({"pmf": "prod", "is_zero": "all", "z": "first"})
    )
    return inflated(clusters.pmf, clusters.is_zero, expit(line(c["zero"], clusters.z)))


def clustered_counts(d, rng):
    alive = susceptible_clusters(d, rng)
    return {"y": alive * rng.binomial(d.n, ndtr(-0.3 + 0.5 * d.x + 0.6 * rng.normal(size=140)[d.g]))}


def zib_likelihood(link, zero_link):
    return lambda d, c: inflated(
        stats.binom.pmf(d.y, d.n, INVERSE[link](line(c["main"], d.x))),
        d.y == 0,
        INVERSE[zero_link](line(c["zero"], d.z)),
    )


def multinomial_likelihood(d, c):
    p = softmax(np.c_[line(c["main[a]"], d.x), 0 * d.x, line(c["main[c]"], d.x)], axis=1)
    return inflated(
        stats.multinomial.pmf(d[["a", "b", "c"]].values, d.n.values, p),
        d.b == d.n,
        expit(line(c["zero"], d.z)),
    )


def clustered_likelihood(link):
    def likelihood(d, c):
        u = np.linspace(-8, 8, 801)
        sigma = np.exp(c["sigma"][0]) if "sigma" in c else 0.0
        p = INVERSE[link](line(c["main"], d.x)[:, None] + sigma * u)
        by_cluster = pd.DataFrame(stats.binom.pmf(d[["y"]], d[["n"]], p)).groupby(d.g.to_numpy()).prod()
        clusters = d.groupby("g").agg({"y": "sum", "z": "first"})
        return inflated(
            by_cluster @ softmax(-(u**2) / 2), clusters.y == 0, expit(line(c["zero"], clusters.z))
        )

    return likelihood


def fractional_likelihood(d, c):
    etas = zip(line(c["main"], d.x), [c["hurst"][0]] * len(d), [c["dependence"][0]] * len(d), strict=True)
    parameters = (map(float, oracles.fractional_parameters(eta)) for eta in etas)
    return [oracles.fractional_pmf(y, n, *own) for y, n, own in zip(d.y, d.n, parameters, strict=True)]


def sticky_counts(d, rng):
    """Trials that mostly repeat the one before."""
    trials = rng.random((len(d), 9)) < expit(0.7 * d[["x"]].to_numpy())
    for k in range(1, 9):
        trials[:, k] = np.where(
            rng.random(len(d)) < 0.45, trials[:, rng.integers(max(k - 3, 0), k)], trials[:, k]
        )
    return {"y": (trials * (np.arange(9) < d[["n"]].to_numpy())).sum(axis=1)}


def ordinal_pmf(y, eta, cutpoints, link):
    edges = np.r_[-np.inf, cutpoints, np.inf]
    return INVERSE[link](edges[y + 1] - eta) - INVERSE[link](edges[y] - eta)


def with_zeros(pmf):
    return lambda d, c: inflated(pmf(d, c), d.y == 0, expit(line(c["zero"], d.z)))


def beta_binomial_pmf(d, c):
    p, phi = expit(line(c["main"], d.x)), np.exp(c["precision"][0])
    return stats.betabinom.pmf(d.y, d.n, p * phi, (1 - p) * phi)


def negative_binomial_pmf(d, c):
    mean, theta = np.exp(line(c["main"], d.x)), np.exp(line(c["precision"], d.x))
    return stats.nbinom.pmf(d.y, theta, theta / (theta + mean))


def hurdle(name, family, distribution, precision=2.5, **keywords):
    """`distribution` gives SciPy's, from the data, the main predictor and the precision."""

    def respond(d, rng):
        whole = distribution(d, 0.3 + 0.6 * d.x.to_numpy(), precision)
        return {"y": susceptible(d, rng) * whole.ppf(rng.uniform(whole.pmf(0), 1)).astype(int)}

    def likelihood(d, c):
        whole = distribution(d, line(c["main"], d.x), np.exp(c.get("precision", [0])[0]))
        return inflated(
            (d.y > 0) * whole.pmf(d.y) / (1 - whole.pmf(0)), d.y == 0, expit(line(c["zero"], d.z))
        )

    return Case(name, zb.Hurdle, respond, likelihood, {"family": family, "zero": "~ z", **keywords})


def gamma(mean, shape):
    return stats.gamma(shape, scale=mean / shape)


def lognormal(mean, precision):
    return stats.lognorm(precision**-0.5, scale=mean * np.exp(-0.5 / precision))


def beta(mean, phi):
    return stats.beta(mean * phi, (1 - mean) * phi)


def two_parts(name, family, distribution, marginal=False):
    """`distribution` gives SciPy's, from the mean and the precision."""

    def respond(d, rng):
        mean = np.exp(1 + 0.4 * d.x) / (expit(0.6 - 0.6 * d.z) if marginal else 1)
        return {"y": susceptible(d, rng) * distribution(mean.to_numpy(), 2.5).rvs(random_state=rng)}

    def likelihood(d, c):
        zero = expit(line(c["zero"], d.z))
        above = distribution(np.exp(line(c["main"], d.x)) / (1 - marginal * zero), np.exp(c["precision"][0]))
        return np.where(d.y == 0, zero, (1 - zero) * above.pdf(d.y))

    keywords = {"family": family, "zero": "~ z"} | ({"marginal": True} if marginal else {})
    return Case(name, zb.Hurdle, respond, likelihood, keywords, top=np.inf)


def proportions_with_ones(d, rng):
    between = beta(expit(0.7 * d.x.to_numpy()), 6.0).rvs(random_state=rng)
    return {"y": susceptible(d, rng) * np.where(rng.random(len(d)) < expit(-1.2 + 0.6 * d.x), 1.0, between)}


def ceiling_likelihood(d, c):
    zero, one = expit(line(c["zero"], d.z)), expit(line(c["ceiling"], d.x))
    between = beta(expit(line(c["main"], d.x)), np.exp(c["precision"][0])).pdf(d.y)
    return np.where(d.y == 0, zero, (1 - zero) * np.where(d.y == 1, one, (1 - one) * between))


def ordered_proportions(d, rng):
    between = beta(expit(0.7 * d.x.to_numpy()), 6.0).rvs(random_state=rng)
    return {
        "y": np.choose(np.digitize(0.7 * d.x + rng.logistic(size=len(d)), [-1.2, 1.8]), [0.0, between, 1.0])
    }


def ordered_beta_likelihood(d, c):
    eta = line(c["main"], d.x)
    zero, below_one = (expit(cutpoint - eta) for cutpoint in c["cutpoints"])
    between = beta(expit(eta), np.exp(c["precision"][0])).pdf(d.y)
    return np.select([d.y == 0, d.y == 1], [zero, 1 - below_one], (below_one - zero) * between)


def compound_poisson(mean, phi, p):
    """The Tweedie's mean number of gamma amounts, their shape and their scale."""
    return mean ** (2 - p) / (phi * (2 - p)), (2 - p) / (p - 1), phi * (p - 1) * mean ** (p - 1)


def tweedie_amounts(d, rng):
    rate, shape, scale = compound_poisson(np.exp(1 + 0.4 * d.x), 2.5, 1.45)
    return {"y": rng.gamma(rng.poisson(rate) * shape, scale)}


def tweedie_likelihood(d, c):
    rate, shape, scale = compound_poisson(
        np.exp(line(c["main"], d.x)), np.exp(-c["precision"][0]), 1 + expit(c["power"][0])
    )
    j, y = np.arange(1, 150)[:, None], np.where(d.y > 0, d.y, 1.0)
    terms = j * np.log(rate) - gammaln(j + 1) + j * shape * np.log(y / scale) - gammaln(j * shape)
    return np.where(d.y == 0, np.exp(-rate), np.exp(terms - rate - y / scale).sum(axis=0) / y)


def linear_negative_binomial(mean, precision):
    return stats.nbinom(mean * precision, precision / (1 + precision))


def com_poisson_table(mean, nu):
    """Each row's pmf over the counts up to 79, with lambda found by bisection."""
    j, (low, high) = np.arange(80), np.array([[-30.0], [30.0]]) * np.ones(len(mean))
    for _ in range(50):
        pmf = softmax((middle := (low + high) / 2)[:, None] * j - nu * gammaln(j + 1), axis=1)
        low, high = np.where(pmf @ j < mean, [middle, high], [low, middle])
    return pmf


def com_poisson_counts(d, rng, least=0):
    pmf = com_poisson_table(np.exp(0.9 + 0.4 * d.x.to_numpy()), 1.8)[:, least:]
    below = pmf.cumsum(axis=1) / pmf.sum(axis=1, keepdims=True)
    return {"y": susceptible(d, rng) * (least + (below < rng.random((len(d), 1))).sum(axis=1))}


def com_poisson_pmf(d, c, least=0):
    pmf = com_poisson_table(np.exp(line(c["main"], d.x)), np.exp(c["precision"][0]))
    return (d.y >= least) * pmf[np.arange(len(d)), d.y] / pmf[:, least:].sum(axis=1)


def marginal_counts(d, rng):
    mean = np.exp(1.2 + 0.4 * d.x) / expit(0.6 - 0.6 * d.z)
    return {"y": susceptible(d, rng) * linear_negative_binomial(mean, 0.7).rvs(random_state=rng)}


def marginal_pmf(d, c):
    mean = np.exp(line(c["main"], d.x)) / expit(-line(c["zero"], d.z))
    return linear_negative_binomial(mean, np.exp(c["precision"][0])).pmf(d.y)


def with_ceiling(case, name):
    """The same case, but that some of the rows which are no structural zeros are structurally at their maximum."""

    def respond(d, rng):
        y = case.respond(d.assign(x=d.x - 0.7, z=-99.0), rng)["y"]
        return {"y": susceptible(d, rng) * np.where(rng.random(len(d)) < expit(-1 + 0.6 * d.z), d.n, y)}

    def likelihood(d, c):
        below, top = case.likelihood(d, c | {"zero": [-np.inf, 0]}), expit(line(c["ceiling"], d.z))
        return inflated(inflated(below, d.y == d.n, top), d.y == 0, expit(line(c["zero"], d.z)))

    return Case(name, case.model_class, respond, likelihood, case.keywords | {"ceiling": "~ z"})


def capped(case, name, upper_tail):
    """The same case with `n` as a cap. `upper_tail` gives a susceptible row's chance of reaching it."""

    def likelihood(d, c):
        return np.where(d.y >= d.n, expit(-line(c["zero"], d.z)) * upper_tail(d, c), case.likelihood(d, c))

    def respond(d, rng):
        return {"y": np.minimum(case.respond(d.assign(x=d.x - 1), rng)["y"], d.n)}

    return replace(
        case, name=name, respond=respond, likelihood=likelihood, keywords=case.keywords | {"censor_at": "n"}
    )


def negative_binomial_tail(d, c):
    mean, theta = np.exp(line(c["main"], d.x)), np.exp(line(c["precision"], d.x))
    return stats.nbinom.sf(d.n - 1, theta, theta / (theta + mean))


INFLATED = {"trials": "n", "zero": "~ z"}
CASES = [
    Case("zib", zb.ZIB, binomial_counts, zib_likelihood("logit", "logit"), INFLATED),
    Case(
        "zib-links",
        zb.ZIB,
        binomial_counts,
        zib_likelihood("cloglog", "probit"),
        INFLATED | {"link": "cloglog", "zero_link": "probit"},
    ),
    Case(
        "marginal",
        zb.MarginalZIB,
        binomial_counts,
        lambda d, c: oracles.marginal_pmf(d.y, d.n, line(c["main"], d.x), line(c["susceptibility"], d.z)),
        {"trials": "n", "susceptibility": "~ z"},
        second="susceptibility",
    ),
    Case(
        "zim",
        zb.ZIM,
        multinomial_counts,
        multinomial_likelihood,
        {"zero": "~ z", "reference": "b"},
        "a + b + c",
        second=None,
        structural=lambda d: np.outer(d.n, [0, 1, 0]),
    ),
    Case(
        "clustered",
        zb.ClusteredZIB,
        clustered_counts,
        clustered_likelihood("probit"),
        INFLATED | {"cluster": "g"},
    ),
    Case(
        "occupancy",
        zb.ClusteredZIB,
        clustered_counts,
        clustered_likelihood("logit"),
        INFLATED | {"cluster": "g", "link": "logit", "random_intercept": False},
    ),
    Case(
        "fractional",
        zb.FractionalBinomial,
        sticky_counts,
        fractional_likelihood,
        {"trials": "n"},
        second="hurst",
        rows_to_integrate=12,
    ),
    Case(
        "beta-binomial",
        zb.ZIBetaBinomial,
        lambda d, rng: {"y": susceptible(d, rng) * overdispersed_counts(d, rng)},
        with_zeros(beta_binomial_pmf),
        INFLATED,
    ),
    Case(
        "zip",
        zb.ZIP,
        lambda d, rng: {"y": susceptible(d, rng) * rng.poisson(np.exp(1 + 0.4 * d.x))},
        with_zeros(lambda d, c: stats.poisson.pmf(d.y, np.exp(line(c["main"], d.x)))),
        {"zero": "~ z"},
    ),
    Case(
        "zinb",
        zb.ZINB,
        lambda d, rng: {
            "y": susceptible(d, rng) * rng.poisson(np.exp(1.7 + 0.4 * d.x) * rng.gamma(3, 1 / 3, len(d)))
        },
        with_zeros(negative_binomial_pmf),
        {"zero": "~ z", "precision": "~ x"},
        second="precision",
    ),
    Case(
        "zinb-by",
        zb.ZINB,
        lambda d, rng: {
            "y": susceptible_clusters(d, rng)
            * rng.poisson(np.exp(1.7 + 0.4 * d.x) * rng.gamma(3, 1 / 3, len(d)))
        },
        lambda d, c: with_zero_clusters(d, negative_binomial_pmf(d, c), d.y == 0, c),
        {"zero": "~ z", "zero_by": "g", "precision": "~ x"},
    ),
    Case(
        "ordinal",
        zb.ZIOrdinal,
        lambda d, rng: {
            "y": susceptible(d, rng) * np.digitize(1.3 * d.x + rng.normal(size=len(d)), [-1.2, -0.2, 0.8])
        },
        with_zeros(lambda d, c: ordinal_pmf(d.y.to_numpy(), c["main"][0] * d.x, c["cutpoints"], "probit")),
        {"zero": "~ z", "link": "probit"},
    ),
    hurdle("poisson-hurdle", "poisson", lambda d, eta, _: stats.poisson(np.exp(eta))),
    hurdle(
        "nb-hurdle",
        "negative_binomial",
        lambda d, eta, theta: stats.nbinom(theta, theta / (theta + np.exp(eta))),
    ),
    hurdle("binomial-hurdle", "binomial", lambda d, eta, _: stats.binom(d.n, expit(eta)), trials="n"),
    hurdle(
        "bb-hurdle",
        "beta_binomial",
        lambda d, eta, phi: stats.betabinom(d.n, expit(eta) * phi, expit(-eta) * phi),
        precision=6.0,  # with less, the non-zero rows say too little of `main` for the checks to be sure of a curve
        trials="n",
    ),
    two_parts("gamma-hurdle", "gamma", gamma),
    two_parts("marginal-lognormal", "lognormal", lognormal, marginal=True),
    Case(
        "beta-hurdle",
        zb.Hurdle,
        proportions_with_ones,
        ceiling_likelihood,
        {"family": "beta", "zero": "~ z", "ceiling": "~ x"},
        top=1.0,
    ),
    Case("tweedie", zb.Tweedie, tweedie_amounts, tweedie_likelihood, second="precision", top=np.inf),
    Case(
        "ordered-beta",
        zb.OrderedBeta,
        ordered_proportions,
        ordered_beta_likelihood,
        second="precision",
        top=1.0,
    ),
    Case(
        "com-poisson",
        zb.ZICOMPoisson,
        com_poisson_counts,
        with_zeros(com_poisson_pmf),
        {"zero": "~ z"},
    ),
    Case(
        "com-hurdle",
        zb.Hurdle,
        partial(com_poisson_counts, least=1),
        with_zeros(partial(com_poisson_pmf, least=1)),
        {"family": "com_poisson", "zero": "~ z"},
    ),
    Case(
        "marginal-nb1",
        zb.ZINB,
        marginal_counts,
        with_zeros(marginal_pmf),
        {"zero": "~ z", "variance": "linear", "marginal": True},
    ),
    hurdle(
        "nb1-hurdle",
        "negative_binomial",
        lambda d, eta, precision: linear_negative_binomial(np.exp(eta), precision),
        variance="linear",
    ),
]
_PLAIN = {case.name: case for case in CASES}
CASES += [
    with_ceiling(_PLAIN["beta-binomial"], "ceiling"),
    with_ceiling(_PLAIN["binomial-hurdle"], "ceiling-hurdle"),
    capped(_PLAIN["zinb"], "capped-zinb", negative_binomial_tail),
    capped(
        _PLAIN["gamma-hurdle"],
        "capped-gamma",
        lambda d, c: gamma(np.exp(line(c["main"], d.x)), np.exp(c["precision"][0])).sf(d.n),
    ),
]
DISCRETE, CONTINUOUS = ([case for case in CASES if (case.top is None) == wanted] for wanted in (True, False))
BY_NAME = {case.name: case for case in CASES}
HURDLES = tuple(case.name for case in DISCRETE if case.model_class is zb.Hurdle)
# The contract runs over these too, but what is the same for all models need not.
VARIANTS = (
    "zib-links",
    "occupancy",
    "zinb-by",
    "poisson-hurdle",
    "bb-hurdle",
    "marginal-lognormal",
    "beta-hurdle",
    "com-hurdle",
    "marginal-nb1",
    "nb1-hurdle",
    "ceiling",
    "ceiling-hurdle",
    "capped-zinb",
    "capped-gamma",
)
FAMILIES = [case for case in CASES if case.name not in VARIANTS or case.model_class is zb.Hurdle]


# Their kernels take long to compile, and are made of parts that other cases have.
SLOW = ("bb-hurdle", "marginal-lognormal", *VARIANTS[-7:])


def over(cases):
    marked = [
        pytest.param(case, id=case.name, marks=[pytest.mark.slow] * (case.name in SLOW)) for case in cases
    ]
    return pytest.mark.parametrize("case", marked)


every_case = over(CASES)
every_model = over([case for case in CASES if case.name not in VARIANTS])
