"""The data, models and fits that the steps of the program share. Each is made once."""

from functools import cache

import numpy as np

import zibayes as zb

FORMULA = "nvisits ~ health + chronic"
PRIORS = {
    "main": zb.Prior("Normal", mu=0, sigma=2),
    "zero": {
        "Intercept": zb.Prior("StudentT", nu=4, mu=0, sigma=2),
        "school": zb.Prior("Laplace", mu=0, b=1),
    },
}
SEED = 1
QUIET = {"seed": SEED, "progressbar": False}


@cache
def people():
    data = zb.datasets.load("nmes").query("2 <= office_visits <= 25").head(800)
    place = np.arange(len(data))
    return data.assign(
        w=1 + data.school % 2,
        stays=data.hospital.clip(upper=2),
        female=data.gender == "female",
        psu=place % 12,
        stratum=place % 3,
    )


@cache
def services():
    return zb.datasets.load("nmes_services").head(6000)


@cache
def salamanders():
    return zb.datasets.load("salamanders")


def zib(formula=FORMULA, data=None, **changes):
    keywords = {"trials": "office_visits", "zero": "~ school", "priors": PRIORS} | changes
    return zb.ZIB(formula, people() if data is None else data, **keywords)


def clustered(**changes):
    return zb.ClusteredZIB("used ~ service + chronic", services(), cluster="person", **changes)


def counts(terms, **keywords):
    return zb.ZIP(f"count ~ {terms}", salamanders(), **keywords)


def builders():
    """Return a function that builds each model, given its priors."""
    data, trials = people(), {"trials": "office_visits"}
    return {
        "ZIB": lambda **k: zib(link="probit", zero_link="cloglog", offset="0.1 * age", weights="w", **k),
        "binary ZIB": lambda **k: zb.ZIB("insurance ~ school", data, zero=None, event="no", **k),
        "MarginalZIB": lambda **k: zb.MarginalZIB(FORMULA, data, susceptibility="~ school", **trials, **k),
        "ZIM": lambda **k: zb.ZIM("visits + nvisits + ovisits ~ chronic", data, reference="visits", **k),
        "ClusteredZIB": clustered,
        "occupancy": lambda **k: clustered(zero="~ insurance", random_intercept=False, link="logit", **k),
        "FractionalBinomial": lambda **k: zb.FractionalBinomial(
            FORMULA, data, hurst="~ 1", dependence="~ 1", **trials, **k
        ),
        "ZIBetaBinomial": lambda **k: zb.ZIBetaBinomial(
            FORMULA, data, zero=None, precision="~ age", **trials, **k
        ),
        "ZIP": lambda **k: zb.ZIP(FORMULA, data, offset="log(office_visits)", zero_offset="-log(age)", **k),
        "ZINB": lambda **k: zb.ZINB("nvisits ~ health * scale(age)", data, zero=None, **k),
        "ZIOrdinal": lambda **k: zb.ZIOrdinal("stays ~ chronic + C(region)", data, zero=None, **k),
        "Hurdle": lambda **k: zb.Hurdle(
            "count ~ mined", salamanders(), family="negative_binomial", zero="~ mined", **k
        ),
        "binomial hurdle": lambda **k: zb.Hurdle(FORMULA, data, family="binomial", **trials, **k),
        "beta-binomial hurdle": lambda **k: zb.Hurdle(FORMULA, data, family="beta_binomial", **trials, **k),
        "truncated Poisson": lambda **k: zb.Hurdle(FORMULA, data[data.nvisits > 0], zero=None, **k),
    }


def study():
    def generate(rng):
        x = np.linspace(-1, 1, 200)
        return {"y": (rng.random(200) > 0.3) * rng.binomial(6, 0.5, 200), "x": x}

    def estimate(data):
        fit = zb.ZIB("y ~ x", data, trials=6).mle()
        return {"MLE": fit, "band": fit.band("x", method="scheffe")}

    truth = [0, 0, np.log(3 / 7)]
    return zb.simulation_study(generate, estimate, truth, true_curve=0.35, replications=20, n_jobs=1, **QUIET)


@cache
def results():
    """Return one object of each kind that a user is handed."""
    data, mle = people(), zib().mle()
    incomplete = data.assign(chronic=data.chronic.where((data.index % 4 > 0) | (data.nvisits > 2)))
    posterior = zib().sample(500, 4, tune=400, target_accept=0.9, cores=1, **QUIET)
    return {
        "mle": mle,
        "map": zib().map(),
        "posterior": posterior,
        "bootstrap": mle.bootstrap(100, n_jobs=1, **QUIET),
        "robust": zib().robust(cluster="psu"),
        "ipw": zib(data=incomplete).ipw(selection="~ nvisits + age"),
        "gee": clustered(zero=None).gee("unstructured", occasion="service"),
        "grouped": counts("mined + DOY + (1 | site)", zero="~ mined").mle(),
        "smooth": counts("mined + s(cover)").mle("laplace"),
        "band": mle.band("chronic", by="health", at={"school": 12}, level=0.9, method="scheffe"),
        "checks": mle.check(draws=200, seed=SEED),
        "loo": posterior.loo(),
        "test": zib(zero="~ 1", priors=None).mle().zero_inflation_test(),
        "table": zb.table({"MLE": mle, "posterior": posterior}, labels={"chronic": "Conditions"}),
        "study": study(),
        "prior": PRIORS["main"],
    }


def objects():
    """Return one object of each documented class. Several kinds of fit or model may share a class."""
    models = {type(model).__name__: model for model in (build() for build in builders().values())}
    return models | {name: own for name, own in results().items() if name not in ("grouped", "smooth")}
