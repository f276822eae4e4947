"""A user's program, written against the first release, that uses every public name.

It is never edited, but for a result that is found to have been wrong. Its answers come from MLEs and stated
priors, since default priors may change. Each step yields (name, answer), or (name, answer, tolerance) for
an answer with Monte Carlo error.
"""

import contextlib
import io
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
from matplotlib.figure import Figure

import zibayes as zb
from zibayes.cli import main

WALD = ["estimate", "se", "lower", "upper"]
FORMULA = "nvisits ~ health + chronic"
PRIORS = {
    "main": zb.Prior("Normal", mu=0, sigma=2),
    "zero": {
        "Intercept": zb.Prior("StudentT", nu=4, mu=0, sigma=2),
        "school": zb.Prior("Laplace", mu=0, b=1),
    },
}
QUIET = {"seed": 1, "progressbar": False}


@cache
def people():
    data = zb.datasets.load("nmes").query("2 <= office_visits <= 25").head(800)
    return data.assign(w=1 + data.school % 2, stays=data.hospital.clip(upper=2))


@cache
def services():
    return zb.datasets.load("nmes_services").head(6000)


def zib(formula=FORMULA, data=None, **changes):
    keywords = {"trials": "office_visits", "zero": "~ school", "priors": PRIORS} | changes
    return zb.ZIB(formula, people() if data is None else data, **keywords)


def clustered(**changes):
    return zb.ClusteredZIB("used ~ service + chronic", services(), cluster="person", **changes)


def incomplete():
    data = people()
    with warnings.catch_warnings(action="ignore", category=zb.DataWarning):
        return zib(data=data.assign(chronic=data.chronic.where((data.index % 4 > 0) | (data.nvisits > 2))))


def small_study():
    def generate(rng):
        return {"y": (rng.random(200) > 0.3) * rng.binomial(6, 0.5, 200)}

    return zb.simulation_study(
        generate,
        lambda data: zb.ZIB("y ~ 1", data, trials=6).mle(),
        [0, np.log(3 / 7)],
        true_curve=None,
        replications=100,
        level=0.9,
        n_jobs=1,
        **QUIET,
    )


@cache
def results():
    """One object of each kind that a user gets."""
    mle = zib().mle()
    posterior = zib().sample(1000, 4, tune=400, target_accept=0.9, cores=1, **QUIET)
    return {
        "mle": mle,
        "map": zib().map(),
        "posterior": posterior,
        "bootstrap": mle.bootstrap(400, n_jobs=1, **QUIET),
        "ipw": incomplete().ipw(selection="~ nvisits + age"),
        "gee": clustered(zero=None).gee("unstructured", occasion="service"),
        "band": mle.band("chronic", by="health", at={"school": 12}, level=0.9, method="scheffe"),
        "checks": mle.check(draws=200, seed=1),
        "loo": posterior.loo(),
        "test": zib(zero="~ 1", priors=None).mle().zero_inflation_test(),
        "study": small_study(),
        "prior": PRIORS["main"],
    }


def models():
    data, trials, wide = people(), {"trials": "office_visits"}, zb.Prior("Normal", mu=0, sigma=3)
    builders = {
        "ZIB": lambda **k: zib(link="probit", zero_link="cloglog", offset="0.1 * age", weights="w", **k),
        "binary ZIB": lambda **k: zb.ZIB("insurance ~ school", data, zero=None, event="no", **k),
        "MarginalZIB": lambda **k: zb.MarginalZIB(FORMULA, data, susceptibility="~ school", **trials, **k),
        "ZIM": lambda **k: zb.ZIM("visits + nvisits + ovisits ~ chronic", data, reference="visits", **k),
        "ClusteredZIB": lambda **k: clustered(zero=None, **k),
        "occupancy": lambda **k: clustered(zero="~ insurance", random_intercept=False, link="logit", **k),
        "FractionalBinomial": lambda **k: zb.FractionalBinomial(
            FORMULA, data, hurst="~ 1", dependence="~ 1", **trials, **k
        ),
        "ZIBetaBinomial": lambda **k: zb.ZIBetaBinomial(
            FORMULA, data, zero=None, precision="~ age", **trials, **k
        ),
        "ZIP": lambda **k: zb.ZIP(FORMULA, data, offset="log(office_visits)", **k),
        "ZINB": lambda **k: zb.ZINB("nvisits ~ health * scale(age)", data, zero=None, **k),
        "ZIOrdinal": lambda **k: zb.ZIOrdinal("stays ~ chronic + C(region)", data, zero=None, **k),
    }
    for name, build in builders.items():
        fit = build(priors="flat").mle()
        yield f"{name} summary", fit.summary()[WALD]
        yield f"{name} facts", [fit.loglik, fit.aic, fit.bic, fit.nobs, fit.converged, len(fit.warnings)]
        yield f"{name} mean", fit.predict().head(3)
        parts = fit.coef.index.unique("part")
        yield f"{name} MAP", build(priors=dict.fromkeys(parts, wide)).map().summary()[WALD]


def point_fits():
    fit, new = results()["mle"], people().head(3)
    yield "summary", fit.summary(level=0.9)
    yield "coef", fit.coef
    yield "cov", fit.cov
    yield (
        "kinds",
        [fit.method, results()["map"].method, isinstance(fit, zb.Fit), isinstance(fit.model, zb.ZIB)],
    )
    yield "MAP", results()["map"].summary()
    for quantity in (
        "mean",
        "conditional_mean",
        "probability",
        "conditional_probability",
        "structural_zero",
        "any_zero",
    ):
        yield quantity, fit.predict(newdata=new, quantity=quantity, level=0.9)
    yield "pmf", fit.pmf(new)
    yield "structural zeros", fit.structural_zero_probability().head(8)
    yield "simulate", fit.simulate(new, draws=4000, seed=1).mean(axis=1), 0.15
    yield "effects", fit.effects("mean", level=0.9)
    yield "contrast", fit.effects("any_zero", between={"school": (12, 8)})
    yield "step", zib("nvisits ~ I(age > 7.5)").mle().effects()
    yield "residuals", fit.residuals(seed=1).agg(["mean", "std", "size"]), 0.1
    yield "ipw", results()["ipw"].summary()
    yield "gee", results()["gee"].summary()
    yield "population averaged", clustered(zero=None).mle().population_averaged(level=0.9)


def random_fits():
    posterior, refits, loo, study = (results()[name] for name in ("posterior", "bootstrap", "loo", "study"))
    yield "posterior", posterior.summary()[WALD], 0.07
    yield "posterior columns", [*posterior.summary().columns[:7], posterior.method, posterior.converged]
    yield "draws", list(posterior.idata.posterior["main"].shape)
    yield "groups", [hasattr(posterior.idata, g) for g in ("sample_stats", "observed_data", "log_likelihood")]
    yield "loo", [loo.elpd_loo, loo.elpd, loo.se, loo.p_loo, len(loo.pointwise), len(loo.pareto_k)], 2.0
    yield "ranked by LOO", zb.compare({"only": posterior}), 2.0
    for method in ("rank", "max_t"):
        yield method, posterior.band("chronic", method=method, level=0.9).table.iloc[::33], 0.01
    yield "bootstrap", refits.summary()[["estimate", "se"]], 0.06
    yield "refits", [refits.replications, refits.failed, *refits.refits.shape]
    yield "bootstrap band", refits.band("chronic", seed=1).table.iloc[::33], 0.025
    yield "study", study.table[["truth", "bias", "sd", "mean_se", "rmse", "length"]], 0.07
    yield "study facts", [*study.table.columns, study.replications, len(study.bands), len(study.errors)]


def bands_and_checks():
    fit, band, checks = (results()[name] for name in ("mle", "band", "checks"))
    yield "band", band.table.iloc[::40]
    yield (
        "band facts",
        [band.quantity, band.level, band.method, *band.over, *band.by, len(band.warnings), band.at["school"]],
    )
    yield "contains", [isinstance(band, zb.Band), band.contains(band.table.estimate), band.contains(0.9)]
    yield "dose", band.effective_dose(0.1).groupby("health").chronic.agg(["min", "max"])
    yield "Monte Carlo band", fit.band("school", quantity="any_zero", seed=1).table.iloc[::33], 0.005
    gap = fit.difference_band("chronic", {"health": ("poor", "average")}, quantity="mean", method="scheffe")
    yield "difference", gap.table.iloc[::33]
    yield "zeros", checks.table.loc["zeros", ["observed", "expected"]], 5.0
    yield (
        "dispersion",
        [*checks.table.columns[:5], checks.table.loc["dispersion", "p_value"] < 0.05, checks.draws],
    )
    yield "frequencies", checks.frequencies[["observed", "expected"]].head(6), 5.0
    fits = {"MLE": fit, "MAP": results()["map"]}
    for draw in (
        band.plot,
        checks.plot_rootogram,
        checks.plot_qq,
        lambda ax: zb.plot_estimates(fits, level=0.9, ax=ax),
    ):
        ax = Figure().subplots()
        assert draw(ax=ax) is ax and ax.has_data()


def comparisons():
    fit, small, test = results()["mle"], zib("nvisits ~ chronic").mle(), results()["test"]
    yield "compare", zb.compare({"small": small, "large": fit})
    yield "side by side", zb.compare_estimates({"MLE": fit, "MAP": results()["map"]})
    tests = {
        "inflation": test,
        "likelihood ratio": zb.lr_test(small=small, large=fit),
        "Vuong": zb.vuong(a=fit, b=zb.ZIP(FORMULA, people()).mle(), correction="bic"),
        "simulated": fit.zero_inflation_test(replications=9, n_jobs=1, **QUIET),
    }
    for name, own in tests.items():
        yield name, [own.statistic, own.p_value, bool(own.name), bool(own.reference)]
    yield "selected", zb.backward_select(zib(f"{FORMULA} + income + married"), level=0.01).mle().coef


def with_pymc():
    model = zib().pymc_model()
    yield "variables", sorted(variable.name for variable in model.basic_RVs)
    yield "prior", [PRIORS["main"].name, *PRIORS["main"].parameters.values(), repr(PRIORS["main"])]
    own = zb.distributions
    variables = {
        own.MarginalZIB: ({"n": 8, "p": 0.3, "susceptibility": 0.5}, 2),
        own.ZeroInflatedMultinomial: ({"n": 5, "p": [0.2, 0.3, 0.5], "zero": 0.2, "reference": 0}, [1, 2, 2]),
        own.ClusteredZIB: (
            {"n": [2, 3], "eta": [0.1, -0.2], "sigma": 0.7, "zero": 0.2, "link": "logit"},
            [1, 2],
        ),
        own.FractionalBinomial: ({"n": 9, "p": 0.3, "hurst": 0.7, "c": 0.2}, 4),
        own.ZeroInflatedBetaBinomial: ({"n": 9, "p": 0.3, "precision": 4.0, "zero": 0.2}, 0),
        own.ZeroInflatedOrdinal: ({"eta": 0.3, "cutpoints": [-1.0, 1.0], "zero": 0.2, "link": "probit"}, 1),
    }
    for kind, (named, value) in variables.items():
        with pm.Model():
            forms = kind.dist(**named), kind("y", *named.values())
        yield kind.__name__, [pm.logp(form, np.array(value)).eval(mode="FAST_COMPILE") for form in forms]
    yield "c_max", [own.FractionalBinomial.c_max(0.3, 0.7)]


def files():
    """Writes in the working folder."""
    people().to_csv("people.csv", sep=";", decimal=",", index=False, encoding="utf-16")
    table = zb.read_table("people.csv", sheet=None, encoding="utf-16", separator=";", decimal=",")
    yield "read", table[["age", "income", "chronic"]].sum()
    for name in ("map", "ipw", "gee"):
        results()[name].save("fit.zibayes")
        yield f"loaded {name}", zb.load("fit.zibayes").coef
    results()["mle"].report("report.html", band="chronic")
    with open("report.html", encoding="utf-8") as page:
        yield "report", [page.read().startswith("<!DOCTYPE html>"), isinstance(zb.__version__, str)]
    shared = ["fit", "people.csv", "--formula", FORMULA, "--trials", "office_visits", "--out", "out"]
    for name, flags in {
        "ZIB": "--model zib --zero ~school --link probit --zero-link logit --weights w --method map --priors flat",
        "beta-binomial": "--model zi-beta-binomial --zero none --precision ~age --band chronic --by health --quantity mean --seed 2",
    }.items():
        with contextlib.redirect_stdout(io.StringIO()):
            assert main([*shared, *flags.split()]) == 0
        yield f"command line {name}", pd.read_csv("out/summary.csv", index_col=["part", "term"])[WALD]


def complaints():
    def raised(call):
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                call()
            except zb.ZibayesError as error:
                return [type(error).__name__]
        return [own.category.__name__ for own in caught if issubclass(own.category, zb.ZibayesWarning)]

    data = people()
    binary = zb.ZIB("nvisits > 0 ~ 1", data, priors=dict.fromkeys(["main", "zero"], PRIORS["main"]))
    yield "misspelt", raised(lambda: zib("nvisits ~ chronik"))
    yield "dropped", raised(lambda: zib(data=data.assign(school=data.school.where(data.index > 5))))
    yield "boundary", raised(zib(data=data.query("nvisits > 0"), zero="~ 1", priors=None).mle)
    yield "unidentified", raised(binary.mle) + raised(binary.map)
    yield "short run", raised(lambda: zib().sample(20, 2, **QUIET))
    yield "caveat", raised(lambda: results()["ipw"].residuals(seed=1))


STEPS = [models, point_fits, random_fits, bands_and_checks, comparisons, with_pymc, files, complaints]
