"""False alarms and power of fit.check(), called with its defaults."""

import itertools
import warnings
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit, logit, ndtr, softmax

import designs
import zibayes as zb
from common import markdown, options, publish

TRIALS, CLUSTER = 20, 4
CUTPOINTS = np.arange(-6, 6.1, 1.5)


def held(value):
    return zb.Prior("Normal", mu=value, sigma=1e-3)


def successes(rng, p, factor):
    """Binomial counts, or beta-binomial ones with `factor` times that variance."""
    phi = (TRIALS - 1) / max(factor - 1, 1e-9) - 1
    return rng.binomial(TRIALS, rng.beta(p * phi, (1 - p) * phi))


def counts(rng, mean, variance):
    theta = mean**2 / np.maximum(variance - mean, 1e-9)
    return rng.poisson(mean * rng.gamma(theta) / theta)


# Each takes the data, the linear predictor, who is susceptible, and how many times the model's variance to give
# them. A family that estimates its own dispersion would simply fit twice the variance, so there it is held.


def zib(rng, data, eta, alive, factor):
    return zb.ZIB("y ~ x + z", data.assign(y=alive * successes(rng, expit(eta), factor)), trials=TRIALS).mle()


def marginal(rng, data, eta, alive, factor):
    odds = alive.mean() / (2 - alive.mean()) * np.exp(eta / 2)  # of success, in the whole population
    zero = 1 / (odds - odds.mean() + 1 / (1 - alive.mean()))  # about the share that is not alive
    y = (rng.random(len(data)) > zero) * successes(rng, odds / (1 + odds) / (1 - zero), factor)
    return zb.MarginalZIB("y ~ x + z", data.assign(y=y), trials=TRIALS).mle()


def zim(rng, data, eta, alive, factor):
    phi = (TRIALS - 1) / max(factor - 1, 1e-9) - 1
    shares = rng.gamma(phi * softmax(np.c_[eta, -eta, 0 * eta], axis=1))
    y = np.where(
        alive[:, None], rng.multinomial(TRIALS, shares / shares.sum(axis=1)[:, None]), [0, 0, TRIALS]
    )
    return zb.ZIM("a + b + c ~ x + z", data.assign(**dict(zip("abc", y.T, strict=True)))).mle()


def clustered(rng, data, eta, alive, factor, sigma=0.5):
    g = np.arange(len(data)) // CLUSTER
    y = alive[g] * successes(rng, ndtr(0.6 * eta + sigma * rng.normal(size=len(g))[g]), factor)
    return zb.ClusteredZIB(
        "y ~ x + z", data.assign(y=y, g=g), cluster="g", trials=TRIALS, random_intercept=sigma > 0
    ).mle()


def zip_(rng, data, eta, alive, factor):
    mean = 8 * np.exp(eta / 2)
    return zb.ZIP("y ~ x + z", data.assign(y=alive * counts(rng, mean, factor * mean))).mle()


def zinb(rng, data, eta, alive, factor):
    mean = 15 * np.exp(eta / 2)
    model = partial(
        zb.ZINB, "y ~ x + z", data.assign(y=alive * counts(rng, mean, factor * (mean + mean**2 / 20)))
    )
    return model().mle() if factor == 1 else model(priors={"precision": held(np.log(20))}).map()


def beta_binomial(rng, data, eta, alive, factor):
    y = alive * successes(rng, expit(eta), 1.5 * factor)
    model = partial(zb.ZIBetaBinomial, "y ~ x + z", data.assign(y=y), trials=TRIALS)
    return model().mle() if factor == 1 else model(priors={"precision": held(np.log(37))}).map()


def fractional(rng, data, eta, alive, factor):
    p, hurst, share = expit(eta), 0.6, 0.1
    model = partial(zb.FractionalBinomial, "y ~ x + z", trials=TRIALS)
    if factor == 1:
        return model(
            data.assign(y=designs.fractional_counts(rng, p, hurst + 0 * p, share + 0 * p, TRIALS))
        ).mle()
    lags = np.arange(1, TRIALS)
    c = share * zb.distributions.FractionalBinomial.c_max(p, hurst)
    ratio = 1 + 2 * c * ((TRIALS - lags) @ lags ** (2 * hurst - 2)) / (TRIALS * (1 - p))
    y = successes(rng, p, factor * ratio.mean())
    return model(
        data.assign(y=y), priors={"hurst": held(logit(hurst)), "dependence": held(logit(share))}
    ).map()


def ordinal(rng, data, eta, alive, factor):
    latent = eta + rng.logistic(size=len(eta)) * (
        1 if factor == 1 else 1.65
    )  # twice the variance of the levels
    y = alive * np.digitize(latent, CUTPOINTS)
    data = data.assign(y=y)
    if factor == 1:
        return zb.ZIOrdinal("y ~ x + z", data).mle()
    cutpoints = {f"{low}|{high}": held(CUTPOINTS[high - 1]) for low, high in itertools.pairwise(np.unique(y))}
    return zb.ZIOrdinal("y ~ x + z", data, priors={"cutpoints": cutpoints}).map()


FAMILIES = {
    "`ZIB`": zib,
    "`MarginalZIB`": marginal,
    "`ZIM`": zim,
    "`ClusteredZIB`": clustered,
    "the same, no random intercept": partial(clustered, sigma=0),
    "`ZIP`": zip_,
    "`ZINB` *": zinb,
    "`ZIBetaBinomial` *": beta_binomial,
    "`ZIOrdinal` *": ordinal,
    "`FractionalBinomial` *": fractional,
}
FAULTS = {
    "none": (lambda d: 0, 1, None),
    "none, but twice the variance": (lambda d: 0, 2, None),
    "a curve, 0.15 x²": (lambda d: 0.15 * (d.x**2 - 1), 1, "x"),
    "an interaction, 0.2 x z": (lambda d: 0.2 * d.x * d.z, 1, "x:z"),
}


def check(family, rows, zeros, factor, seed, extra=lambda data: 0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=rows), "z": rng.normal(size=rows)})
    eta = np.asarray(0.4 * data.x - 0.3 * data.z + extra(data))
    with warnings.catch_warnings(action="ignore", category=zb.ZibayesWarning):
        return FAMILIES[family](rng, data, eta, rng.random(rows) > zeros, factor).check(seed=seed[-1])


def dispersion_alarms(*arguments):
    """Whether any dispersion check alarms, whether one finds overdispersion, any finding, and the ratio."""
    checks = check(*arguments)
    table = checks.table.filter(like="dispersion", axis=0)
    alarms = table.p_value <= 0.01
    return alarms.any(), (alarms & (table.observed > 1)).any(), bool(checks.findings), table.observed.iloc[0]


def dispersion(settings):
    table = []
    for k, family in enumerate(FAMILIES):
        row, others, ratios = {"model": family}, [], []
        for rows, zeros in itertools.product((200, 2000), (0.2, 0.5)):
            if family.startswith("`Fractional") and zeros == 0.5:  # it has no structural zeros
                row[f"{rows:,}, {zeros:.0%}"] = ""
                continue
            # At 2,000 rows the power is plain from fewer samples.
            sizes = {1: settings.replications, 2: settings.replications // (2 if rows == 200 else 10)}
            null, wrong = (
                np.array(
                    Parallel(settings.jobs)(
                        delayed(dispersion_alarms)(
                            family, rows, zeros, factor, [k, rows, int(10 * zeros), factor, n]
                        )
                        for n in range(size)
                    ),
                    dtype=float,
                ).mean(axis=0)
                for factor, size in sizes.items()
            )
            row[f"{rows:,}, {zeros:.0%}"] = f"{null[0]:.3f} / {wrong[1]:.3f}"
            others.append(null[2])
            ratios.append(wrong[3])
        table.append(
            row
            | {"mean ratio found": f"{np.mean(ratios):.2f}", "any finding, if true": f"{np.mean(others):.3f}"}
        )
        print(table[-1], flush=True)
    publish("checking.md", "dispersion", markdown(pd.DataFrame(table)), settings.write)


def covariate_alarm(family, fault, seed):
    extra, factor, culprit = FAULTS[fault]
    found = check(family, 500, 0.3, factor, seed, extra).covariates.query("p_value <= 0.01")
    return len(found) > 0 if culprit is None else culprit in found.index[:1]


def covariates(settings):
    table = []
    for k, family in enumerate(FAMILIES):
        row = {"model": family.removesuffix(" *")}
        for j, fault in enumerate(FAULTS):
            if FAULTS[fault][1] == 2 and family.endswith("*"):
                row[fault] = ""
                continue
            jobs = (
                delayed(covariate_alarm)(family, fault, [k, j, n]) for n in range(settings.replications // 4)
            )
            row[fault] = f"{np.mean(Parallel(settings.jobs)(jobs)):.2f}"
        table.append(row)
        print(row, flush=True)
    publish("checking.md", "covariates", markdown(pd.DataFrame(table)), settings.write)


STUDIES = {"dispersion": dispersion, "covariates": covariates}

if __name__ == "__main__":
    chosen = options(__doc__, replications=200, choices=STUDIES)
    for name in chosen.only or STUDIES:
        STUDIES[name](chosen)
