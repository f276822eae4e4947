"""Simulation-based calibration (Talts et al. 2018) of each model's posterior.

Coefficients are drawn from the default priors and data from the model. If the posterior is right, each true
value's rank among the draws is uniform. The study `bounded` does the same for stated priors with bounded support.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special, stats

import designs
import zibayes as zb
from common import markdown, options, publish, published

ROWS, TRIALS, KEPT, BINS = 60, 6, 99, 10
MAIN, OTHER = (2.5, 1.5), (1.5, 1.0)  # the default priors' scales for an intercept and a slope
X = stats.zscore(np.linspace(-1, 1, ROWS))  # already on the scale that the defaults are stated on
GROUP = np.arange(ROWS) % 20
LARGEST_COUNT, LARGEST_LOG = 1e6, 200


def zib(rng, c):
    y = (rng.random(ROWS) > special.expit(c[2] + c[3] * X)) * rng.binomial(
        TRIALS, special.expit(c[0] + c[1] * X)
    )
    return zb.ZIB("y ~ x", {"y": y, "x": X}, trials=TRIALS, zero="~ x")


def marginal(rng, c):
    odds, s = np.exp(c[0] + c[1] * X), np.exp(c[2] + c[3] * X)
    zero = 1 / (1 + odds + s)
    y = (rng.random(ROWS) > zero) * rng.binomial(TRIALS, np.minimum(odds / (1 + odds) / (1 - zero), 1))
    return zb.MarginalZIB("y ~ x", {"y": y, "x": X}, trials=TRIALS, susceptibility="~ x")


def zim(rng, c):
    counts = rng.multinomial(TRIALS, special.softmax(np.c_[c[0] + c[1] * X, c[2] + c[3] * X, 0 * X], axis=1))
    counts[rng.random(ROWS) < special.expit(c[4])] = [0, 0, TRIALS]
    return zb.ZIM("a + b + c ~ x", pd.DataFrame(counts, columns=list("abc")).assign(x=X))


def clustered(rng, c):
    p = special.ndtr(c[0] + c[1] * X + np.exp(c[3]) * rng.normal(size=20)[GROUP])
    y = (rng.random(20) > special.expit(c[2]))[GROUP] & (rng.random(ROWS) < p)
    return zb.ClusteredZIB("y ~ x", {"y": y, "x": X, "g": GROUP}, cluster="g")


def fractional(rng, c):
    y = designs.fractional_counts(
        rng, special.expit(c[0] + c[1] * X), special.expit(c[2] + 0 * X), special.expit(c[3] + 0 * X), TRIALS
    )
    return zb.FractionalBinomial("y ~ x", {"y": y, "x": X}, trials=TRIALS)


def inflated(rng, c, counts):
    return {"y": (rng.random(ROWS) > special.expit(c[2])) * counts, "x": X}


def beta_binomial(rng, c):
    # Through the logs of gammas, since the beta's draws are NaN when both of its shapes underflow.
    logs = log_gammas(rng, np.exp(c[3]) * special.expit(np.outer([1, -1], c[0] + c[1] * X)))
    counts = rng.binomial(TRIALS, special.expit(logs[0] - logs[1]))
    return zb.ZIBetaBinomial("y ~ x", inflated(rng, c, counts), trials=TRIALS)


def poisson(rng, c, model=zb.ZIP, frailty=1.0):
    data = inflated(rng, c, rng.poisson(np.minimum(frailty * np.exp(np.minimum(c[0] + c[1] * X, 600)), 1e12)))
    return model("y ~ x", data) if data["y"].max() <= LARGEST_COUNT else None


def negative_binomial(rng, c):
    theta = np.exp(c[3])
    return poisson(rng, c, zb.ZINB, rng.gamma(theta, size=ROWS) / theta)


def other_counts(rng, c, variance="quadratic", marginal=False, **keywords):
    """Return a ZINB, or a ZIP if `c` has no precision."""
    log_mean = c[0] + c[1] * X - marginal * special.log_expit(-c[2])
    if len(c) > 3:
        log_theta = np.clip(c[3] + (variance == "linear") * log_mean, -600, 600)
        log_mean, keywords = (
            log_mean + log_gammas(rng, np.exp(log_theta)) - log_theta,
            keywords | {"variance": variance},
        )
    data = inflated(rng, c, rng.poisson(np.exp(np.minimum(log_mean, 30))))
    cap = keywords.get("censor_at", np.inf)
    # With hardly a count between 0 and the cap, a run takes minutes to learn that the data say nothing.
    is_blank = np.isfinite(cap) and ((data["y"] > 0) & (data["y"] < cap)).sum() < 4
    if is_blank or min(data["y"].max(), cap) > LARGEST_COUNT:
        return None
    return (zb.ZINB if len(c) > 3 else zb.ZIP)("y ~ x", data, marginal=marginal, **keywords)


def com_poisson(rng, c):
    """Keep only data with counts from 1 to 40. A mean too large for a table of the pmf would hardly ever give those."""
    mean, nu = np.exp(np.clip(c[0] + c[1] * X, -600, 600)), np.exp(min(c[3], 5))
    if mean.max() > 2000:
        return None
    data = inflated(rng, c, designs.com_poisson_counts(rng, mean, nu))
    return zb.ZICOMPoisson("y ~ x", data) if 0 < data["y"].max() <= 40 else None


def with_ceiling(rng, c):
    p = special.expit(c[0] + c[1] * X)
    if len(c) > 4:
        p = special.expit(
            -np.diff(log_gammas(rng, np.exp(c[4]) * np.array([p, special.expit(-c[0] - c[1] * X)])), axis=0)[
                0
            ]
        )
    counts = np.where(rng.random(ROWS) < special.expit(c[3]), TRIALS, rng.binomial(TRIALS, p))
    return (zb.ZIBetaBinomial if len(c) > 4 else zb.ZIB)(
        "y ~ x", inflated(rng, c, counts), trials=TRIALS, ceiling="~ 1"
    )


def ordinal(rng, c):
    c[1:3].sort()
    y = (rng.random(ROWS) > special.expit(c[3])) * np.searchsorted(c[1:3], c[0] * X + rng.logistic(size=ROWS))
    return zb.ZIOrdinal("y ~ x", {"y": y, "x": X}) if len(set(y)) == 3 else None


def centred_at_one(precision=None):
    """State the default priors of a response whose mean is 1. Calibration needs priors that do not follow the data."""
    scales = {"main": MAIN[0]} | ({} if precision is None else {"precision": precision})
    return {
        part: {"Intercept": zb.Prior("StudentT", nu=3, sigma=s, per_sd=True)} for part, s in scales.items()
    }


def log_gammas(rng, shapes):
    return np.log(rng.gamma(shapes + 1)) - rng.exponential(size=shapes.shape) / shapes


def amounts(rng, c, family, marginal=False, censor_at=None):
    log_mean, precision = c[0] + c[1] * X - marginal * special.log_expit(-c[2]), np.exp(c[3] + 0 * X)
    if family == "gamma":
        logs = log_mean + log_gammas(rng, precision) - c[3]
    else:
        logs = rng.normal(log_mean - 0.5 / precision, precision**-0.5)
    is_above = rng.random(ROWS) > special.expit(c[2])
    if np.abs(logs[is_above]).max(initial=0) > LARGEST_LOG:
        return None
    data = {"y": np.exp(np.where(is_above, logs, -np.inf)), "x": X}
    return zb.Hurdle(
        "y ~ x", data, family=family, marginal=marginal, censor_at=censor_at, priors=centred_at_one()
    )


def tweedie(rng, c):
    log_mean, p = c[0] + c[1] * X, 1 + special.expit(c[3])
    log_rate = (2 - p) * log_mean + c[2] - np.log(2 - p)
    counts = rng.poisson(np.exp(np.minimum(log_rate, 40)))
    logs = log_gammas(rng, np.maximum(counts, 1) * np.exp(-c[3])) + log_mean - log_rate + c[3]
    if np.abs(logs[counts > 0]).max(initial=0) > LARGEST_LOG:
        return None
    data = {"y": np.exp(np.where(counts > 0, logs, -np.inf)), "x": X}
    return zb.Tweedie("y ~ x", data, priors=centred_at_one(2.0))


def shares(rng, c, places):
    """Return rows at 0, between, or at 1, by their `places`; or None if floats cannot tell one between from an end."""
    logs = log_gammas(rng, np.exp(c[-1]) * special.expit(np.outer([1, -1], c[0] + c[1] * X)))
    logits = logs[0] - logs[1]
    if ((places == 1) & ((logits < -LARGEST_LOG) | (logits > 30))).any():
        return None
    return {"y": np.choose(places, [0.0, special.expit(logits), 1.0]), "x": X}


def beta(rng, c, ceiling=None):
    places = (rng.random(ROWS) > special.expit(c[2])) * (
        1 + bool(ceiling) * (rng.random(ROWS) < special.expit(c[3]))
    )
    return (data := shares(rng, c, places)) and zb.Hurdle("y ~ x", data, family="beta", ceiling=ceiling)


def ordered_beta(rng, c):
    c[2:4].sort()
    places = np.searchsorted(c[2:4], c[0] + c[1] * X + rng.logistic(size=ROWS))
    return (data := shares(rng, c, places)) and zb.OrderedBeta("y ~ x", data)


# The function that simulates each, and the scales of its priors.
MODELS = {
    "ZIB": (zib, (*MAIN, *OTHER)),
    "MarginalZIB": (marginal, (*MAIN, *OTHER)),
    "ZIM": (zim, (*MAIN, *MAIN, 1.5)),
    "ClusteredZIB": (clustered, (*MAIN, 1.5, 1.0)),
    "FractionalBinomial": (fractional, (*MAIN, 1.5, 1.5)),
    "ZIBetaBinomial": (beta_binomial, (*MAIN, 1.5, 2.0)),
    "ZIP": (poisson, (*MAIN, 1.5)),
    "ZINB": (negative_binomial, (*MAIN, 1.5, 2.0)),
    "ZIOrdinal": (ordinal, (1.5, 2.5, 2.5, 1.5)),
    "gamma": (partial(amounts, family="gamma"), (*MAIN, 1.5, 2.0)),
    "lognormal": (partial(amounts, family="lognormal"), (*MAIN, 1.5, 2.0)),
    "gamma, marginal": (partial(amounts, family="gamma", marginal=True), (*MAIN, 1.5, 2.0)),
    "lognormal, marginal": (partial(amounts, family="lognormal", marginal=True), (*MAIN, 1.5, 2.0)),
    "beta": (beta, (*MAIN, 1.5, 2.0)),
    "beta, ceiling": (partial(beta, ceiling="~ 1"), (*MAIN, 1.5, 1.5, 2.0)),
    "Tweedie": (tweedie, (*MAIN, 2.0, 1.5)),
    "OrderedBeta": (ordered_beta, (*MAIN, 2.5, 2.5, 2.0)),
    "ZINB, linear": (partial(other_counts, variance="linear"), (*MAIN, 1.5, 2.0)),
    "ZICOMPoisson": (com_poisson, (*MAIN, 1.5, 1.0)),
    "ZIB, ceiling": (with_ceiling, (*MAIN, 1.5, 1.5)),
    "ZIBetaBinomial, ceiling": (with_ceiling, (*MAIN, 1.5, 1.5, 2.0)),
    "ZIP, marginal": (partial(other_counts, marginal=True), (*MAIN, 1.5)),
    "ZINB, marginal": (partial(other_counts, marginal=True), (*MAIN, 1.5, 2.0)),
    "ZINB, censored": (partial(other_counts, censor_at=6), (*MAIN, 1.5, 2.0)),
    "gamma, censored": (partial(amounts, family="gamma", censor_at=3), (*MAIN, 1.5, 2.0)),
}
# The prior of their last coefficient, a log precision, is centred on 1.
WITH_PRECISION = [name for name, (_, scales) in MODELS.items() if scales[-1] == 2.0 and "linear" not in name]


def has_few_real_values(model):
    """Whether a line could fit the real values so closely that the posterior has no mode."""
    family, rows = model._specification.family, model._specification.sample.rows
    return not family.support.is_integer and family.has_density(rows).sum() < 4


def drawn(name, rng):
    """Draw coefficients from the default priors, and return them with the model of data that they give.

    Data with an extreme value or an empty level are drawn again. A rule that sees only the data keeps ranks uniform.
    """
    build, scales = MODELS[name]
    while True:
        truth = rng.standard_t(3, len(scales)) * scales
        truth[-1] += name in WITH_PRECISION
        if (model := build(rng, truth)) is not None and not has_few_real_values(model):
            return truth, model


def ranks(name, number):
    """Return each coefficient's rank from 0 to KEPT, and whether any chain diverged."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", zb.ZibayesWarning)  # data drawn from the prior are often all zeros
        truth, model = drawn(name, np.random.default_rng([list(MODELS).index(name), number]))
        fit = model.sample(10 * KEPT, chains=1, tune=300, seed=number, progressbar=False)
    parts = fit.coef.index.unique("part")
    draws = np.hstack([fit.idata.posterior[part][0, ::10] for part in parts])
    return (draws < truth).sum(axis=0), bool(fit.idata.sample_stats["diverging"].any())


def uniformity(found):
    """Return the p-value of a chi-square test that ranks from 0 to KEPT are uniform."""
    return stats.chisquare(np.bincount(found * BINS // (KEPT + 1), minlength=BINS)).pvalue


# ---- Priors with bounded support. The rows are few, so that the priors matter.

P, FEW, SITES = zb.Prior, 24, 6
U = 2 + np.linspace(-0.5, 0.5, FEW)  # uncentred, and correlated with V
V, SITE = U + 0.3 * np.cos(7 * np.arange(FEW)) - 2, np.arange(FEW) % SITES
INTERCEPT = P("Normal", mu=0.5, sigma=0.5), stats.norm(0.5, 0.5)


def truncated(mu, sigma, lower=-np.inf, upper=np.inf):
    law = stats.truncnorm((lower - mu) / sigma, (upper - mu) / sigma, mu, sigma)
    return P("TruncatedNormal", mu=mu, sigma=sigma, lower=lower, upper=upper), law


def few(rng, counts, zero=0.0):
    return {"y": (rng.random(FEW) >= zero) * counts, "u": U, "v": V, "site": SITE}


def signed_slopes(rng, priors, a, u, v, zero):
    data = few(rng, rng.binomial(3, special.expit(a + u * U + v * V)), zero)
    return zb.ZIB("y ~ u + v", data, trials=3, priors=priors)


def constants(rng, priors, a, u, v, zero, theta):
    data = few(rng, rng.poisson(np.exp(a + u * U + v * V) * rng.gamma(theta, size=FEW) / theta), zero)
    return zb.ZINB("y ~ u + v", data, priors=priors)


def cluster_sd(rng, priors, a, zero, sigma):
    counts = (rng.random(SITES) > zero)[SITE] * (
        rng.random(FEW) < special.ndtr(a + sigma * rng.normal(size=SITES)[SITE])
    )
    return zb.ClusteredZIB("y ~ 1", few(rng, counts), cluster="site", priors=priors)


def random_slope(rng, priors, a, v, first, second, correlation):
    z = rng.normal(size=(2, SITES))[:, SITE]
    slopes = second * (correlation * z[0] + np.sqrt(1 - correlation**2) * z[1])
    data = few(rng, rng.binomial(8, special.expit(a + first * z[0] + (v + slopes) * V)))
    return zb.ZIB("y ~ v + (1 + v | site)", data, trials=8, zero=None, priors=priors)


def with_random_slope(slope, first, second, eta):
    lkj = P("LKJ", eta=eta), stats.beta(eta, eta, -1, 2)
    sds = {"sd(Intercept | site)": first, "sd(v | site)": second}
    return random_slope, {"main": {"Intercept": INTERCEPT, "v": slope, **sds, "cor(site)": lkj}}


HALF_NORMAL = P("HalfNormal", sigma=0.5), stats.halfnorm(scale=0.5)
EXPONENTIAL = P("Exponential", lam=3), stats.expon(scale=1 / 3)
GAMMA, BETA = (
    (P("Gamma", alpha=2, beta=4), stats.gamma(2, scale=1 / 4)),
    (P("Beta", alpha=2, beta=5), stats.beta(2, 5)),
)
LOG_NORMAL = P("LogNormal", mu=-1, sigma=0.7), stats.lognorm(0.7, scale=np.exp(-1))

# Each has a function that simulates a model, and each parameter's prior both for zibayes and from SciPy.
STATED = {
    "ZIB": (
        signed_slopes,
        {
            "main": {"Intercept": INTERCEPT, "u": HALF_NORMAL, "v": truncated(0.2, 1, upper=0)},
            "zero": {"Intercept": BETA},
        },
    ),
    "ZINB": (
        constants,
        {
            "main": {"Intercept": INTERCEPT, "u": EXPONENTIAL, "v": GAMMA},
            "zero": {"Intercept": truncated(0.2, 0.2, 0.1, 0.5)},
            "precision": {"Intercept": (P("Gamma", alpha=2, beta=0.5), stats.gamma(2, scale=2))},
        },
    ),
    "ZINB, others": (
        constants,
        {
            "main": {
                "Intercept": INTERCEPT,
                "u": (P("Uniform", lower=-0.5, upper=0.5), stats.uniform(-0.5, 1)),
                "v": LOG_NORMAL,
            },
            "zero": {"Intercept": (P("Beta", alpha=0.7, beta=2), stats.beta(0.7, 2))},
            "precision": {"Intercept": (P("InverseGamma", alpha=2, beta=3), stats.invgamma(2, scale=3))},
        },
    ),
    "ClusteredZIB": (
        cluster_sd,
        {
            "main": {"Intercept": INTERCEPT},
            "zero": {"Intercept": BETA},
            "sigma": {"Intercept": (P("HalfCauchy", beta=0.5), stats.halfcauchy(scale=0.5))},
        },
    ),
    "random slope": with_random_slope(HALF_NORMAL, HALF_NORMAL, EXPONENTIAL, 4),
    "random slope, others": with_random_slope(
        truncated(0, 1, -1, 0.5), truncated(0.5, 0.5, 0.2, 1), GAMMA, 1
    ),
}


def bounded_ranks(name, number):
    """Return the ranks (posterior, parameter), and whether the chain diverged.

    The first posterior is the sampler's. The others reweight its draws to what they would be if the Jacobian from that
    parameter to the whole line were left out, or counted twice.
    """
    (build, stated), rng = STATED[name], np.random.default_rng([99, list(STATED).index(name), number])
    laws = [law for by_term in stated.values() for _, law in by_term.values()]
    truth = np.array([law.rvs(random_state=rng) for law in laws])
    priors = {part: {term: prior for term, (prior, _) in by_term.items()} for part, by_term in stated.items()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", zb.ZibayesWarning)
        idata = (
            build(rng, priors, *truth)
            .sample(10 * KEPT, chains=1, tune=300, seed=number, progressbar=False)
            .idata
        )
    natural = {"main": np.asarray, "zero": special.expit, "precision": np.exp, "sigma": np.exp}
    natural |= dict.fromkeys(["main_site_sd", "main_site_cor"], np.asarray)
    draws = np.hstack(
        [to(idata.posterior[key].to_numpy()[0]) for key, to in natural.items() if key in idata.posterior]
    )
    lower, upper = np.transpose([law.support() for law in laws])
    jacobians = np.where(np.isfinite(lower), draws - lower, 1) * np.where(
        np.isfinite(upper), upper - draws, 1
    )
    shares = [((draws < truth) * w).sum(axis=0) / w.sum(axis=0) for w in (1 / jacobians, jacobians)]
    wrong = rng.binomial(KEPT, np.clip(shares, 0, 1))
    return np.vstack([(draws[::10] < truth).sum(axis=0), wrong]), bool(idata.sample_stats["diverging"].any())


def bounded_rows(name, settings):
    """Yield a row for each parameter that has a bounded prior."""
    results = Parallel(settings.jobs)(delayed(bounded_ranks)(name, k) for k in range(settings.replications))
    found = np.array([result[0] for result in results])
    print(f"{name}: {sum(result[1] for result in results)} of {len(found)} chains diverged")
    named = [
        (part, term, pair) for part, by_term in STATED[name][1].items() for term, pair in by_term.items()
    ]
    for j, (part, term, pair) in enumerate(named):
        if pair is not INTERCEPT:
            right, *wrong = map(uniformity, found[:, :, j].T)
            parameter = term.replace(" | site", "") if part == "main" else part
            wrong = ["< 0.001" if p < 0.001 else f"{p:.3f}" for p in wrong]
            yield {
                "model": name.partition(",")[0],
                "parameter": f"`{parameter}`",
                "prior": f"`{pair[0]}`",
                "p-value": f"{right:.2f}",
                "without the Jacobian": wrong[0],
                "with it twice": wrong[1],
            }


def main():
    settings = options(__doc__, replications=200, choices=[*MODELS, "bounded"])
    if settings.only == ["bounded"]:
        rows = [print(row, flush=True) or row for name in STATED for row in bounded_rows(name, settings)]
        return publish("simulations.md", "bounded calibration", markdown(pd.DataFrame(rows)), settings.write)
    rows = {row["model"]: row for row in published("simulations.md", "calibration")} if settings.write else {}
    for name in settings.only or MODELS:
        results = Parallel(settings.jobs)(delayed(ranks)(name, k) for k in range(settings.replications))
        found = np.array([result[0] for result in results])
        p_values = list(map(uniformity, found.T))
        rows[f"`{name}`"] = row = {
            "model": f"`{name}`",
            "samples": len(found),
            "p-value of each coefficient": " ".join(f"{p:.2f}" for p in p_values),
            "inside the central 90%": f"{((found >= 5) & (found < 95)).mean():.3f}",
            "with divergences": sum(result[1] for result in results),
        }
        print(row, flush=True)
    publish("simulations.md", "calibration", markdown(pd.DataFrame(rows.values())), settings.write)


if __name__ == "__main__":
    main()
