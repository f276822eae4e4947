"""False alarms and power of fit.check(), called with its defaults, and of the warning in a printed fit."""

import itertools
import warnings
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special, stats
from scipy.special import expit, logit, ndtr, softmax

import designs
import zibayes as zb
from common import run_studies

TRIALS, CLUSTER, GROUP = 20, 4, 8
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
# them, and returns a model with the given terms. A family that estimates its own dispersion would simply fit twice the variance, so there it is held.


def zib(rng, data, eta, alive, factor, terms):
    return zb.ZIB(f"y ~ {terms}", data.assign(y=alive * successes(rng, expit(eta), factor)), trials=TRIALS)


def marginal(rng, data, eta, alive, factor, terms):
    odds = alive.mean() / (2 - alive.mean()) * np.exp(eta / 2)  # of success, in the whole population
    zero = 1 / (odds - odds.mean() + 1 / (1 - alive.mean()))  # about the share that is not alive
    y = (rng.random(len(data)) > zero) * successes(rng, odds / (1 + odds) / (1 - zero), factor)
    return zb.MarginalZIB(f"y ~ {terms}", data.assign(y=y), trials=TRIALS)


def zim(rng, data, eta, alive, factor, terms):
    phi = (TRIALS - 1) / max(factor - 1, 1e-9) - 1
    shares = rng.gamma(phi * softmax(np.c_[eta, -eta, 0 * eta], axis=1))
    y = np.where(
        alive[:, None], rng.multinomial(TRIALS, shares / shares.sum(axis=1)[:, None]), [0, 0, TRIALS]
    )
    return zb.ZIM(f"a + b + c ~ {terms}", data.assign(**dict(zip("abc", y.T, strict=True))))


def clustered(rng, data, eta, alive, factor, terms, sigma=0.5):
    g = np.arange(len(data)) // CLUSTER
    y = alive[g] * successes(rng, ndtr(0.6 * eta + sigma * rng.normal(size=len(g))[g]), factor)
    return zb.ClusteredZIB(
        f"y ~ {terms}", data.assign(y=y, g=g), cluster="g", trials=TRIALS, random_intercept=sigma > 0
    )


def zip_(rng, data, eta, alive, factor, terms):
    mean = 8 * np.exp(eta / 2)
    return zb.ZIP(f"y ~ {terms}", data.assign(y=alive * counts(rng, mean, factor * mean)))


def zinb(rng, data, eta, alive, factor, terms):
    mean = 15 * np.exp(eta / 2)
    model = partial(
        zb.ZINB, f"y ~ {terms}", data.assign(y=alive * counts(rng, mean, factor * (mean + mean**2 / 20)))
    )
    return model() if factor == 1 else model(priors={"precision": held(np.log(20))})


def beta_binomial(rng, data, eta, alive, factor, terms):
    y = alive * successes(rng, expit(eta), 1.5 * factor)
    model = partial(zb.ZIBetaBinomial, f"y ~ {terms}", data.assign(y=y), trials=TRIALS)
    return model() if factor == 1 else model(priors={"precision": held(np.log(37))})


def fractional(rng, data, eta, alive, factor, terms):
    p, hurst, share = expit(eta), 0.6, 0.1
    model = partial(zb.FractionalBinomial, f"y ~ {terms}", trials=TRIALS)
    if factor == 1:
        return model(data.assign(y=designs.fractional_counts(rng, p, hurst + 0 * p, share + 0 * p, TRIALS)))
    lags = np.arange(1, TRIALS)
    c = share * zb.distributions.FractionalBinomial.c_max(p, hurst)
    ratio = 1 + 2 * c * ((TRIALS - lags) @ lags ** (2 * hurst - 2)) / (TRIALS * (1 - p))
    y = successes(rng, p, factor * ratio.mean())
    return model(data.assign(y=y), priors={"hurst": held(logit(hurst)), "dependence": held(logit(share))})


def ordinal(rng, data, eta, alive, factor, terms):
    latent = eta + rng.logistic(size=len(eta)) * (
        1 if factor == 1 else 1.65
    )  # twice the variance of the levels
    y = alive * np.digitize(latent, CUTPOINTS)
    data = data.assign(y=y)
    if factor == 1:
        return zb.ZIOrdinal(f"y ~ {terms}", data)
    cutpoints = {f"{low}|{high}": held(CUTPOINTS[high - 1]) for low, high in itertools.pairwise(np.unique(y))}
    return zb.ZIOrdinal(f"y ~ {terms}", data, priors={"cutpoints": cutpoints})


def hurdle(rng, data, eta, alive, factor, terms):
    base = (
        stats.poisson(3 * np.exp(eta / 2))
        if factor == 1
        else stats.nbinom(3 * np.exp(eta / 2) / (factor - 1), 1 / factor)
    )
    return zb.Hurdle(f"y ~ {terms}", data.assign(y=alive * base.ppf(rng.uniform(base.cdf(0), 1))))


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
WITH_HURDLE = FAMILIES | {"`Hurdle`": hurdle}
FAULTS = {
    "none": (lambda d: 0, 1, None),
    "none, but twice the variance": (lambda d: 0, 2, None),
    "a curve, 0.15 x²": (lambda d: 0.15 * (d.x**2 - 1), 1, "x"),
    "an interaction, 0.2 x z": (lambda d: 0.2 * d.x * d.z, 1, "x:z"),
}


def covariate_frame(rng, rows):
    data = pd.DataFrame(
        {"x": rng.normal(size=rows), "z": rng.normal(size=rows), "site": np.arange(rows) // GROUP}
    )
    return data, np.asarray(0.4 * data.x - 0.3 * data.z)


def fit(family, rows, zeros, factor, seed, extra=lambda data: 0, grouped=False, posterior=False):
    rng = np.random.default_rng(seed)
    data, eta = covariate_frame(rng, rows)
    eta = eta + np.asarray(extra(data)) + (0.5 * rng.normal(size=rows)[data.site] if grouped else 0)
    model = WITH_HURDLE[family](
        rng, data, eta, rng.random(rows) > zeros, factor, "x + z" + " + (1 | site)" * grouped
    )
    if posterior:
        return model.sample(250, chains=2, seed=seed[-1], progressbar=False)
    return model.map() if factor > 1 and family.endswith("*") else model.mle()


def check(family, rows, zeros, factor, seed, extra=lambda data: 0):
    return fit(family, rows, zeros, factor, seed, extra).check(seed=seed[-1])


def quietly(study, *arguments):
    with warnings.catch_warnings(action="ignore", category=zb.ZibayesWarning):
        return study(*arguments)


def shares(settings, count, study, *arguments):
    """The mean of what a study returns, over samples numbered from 0."""
    found = Parallel(settings.jobs)(delayed(quietly)(study, *arguments, n) for n in range(count))
    return np.mean(np.array(found, dtype=float), axis=0)


def dispersion_alarms(family, rows, zeros, factor, seed, n):
    """Whether any dispersion check alarms, whether one finds overdispersion, and the ratio."""
    table = check(family, rows, zeros, factor, [*seed, n]).table.filter(like="dispersion", axis=0)
    alarms = table.p_value <= 0.01
    return alarms.any(), (alarms & (table.observed > 1)).any(), table.observed.iloc[0]


def dispersion(settings):
    for k, family in enumerate(FAMILIES):
        row, ratios = {"model": family}, []
        for rows, zeros in itertools.product((200, 2000), (0.2, 0.5)):
            if family.startswith("`Fractional") and zeros == 0.5:  # it has no structural zeros
                row[f"{rows:,}, {zeros:.0%}"] = ""
                continue
            # At 2,000 rows the power is plain from fewer samples.
            sizes = {1: settings.replications, 2: settings.replications // (2 if rows == 200 else 10)}
            null, wrong = (
                shares(
                    settings,
                    size,
                    dispersion_alarms,
                    family,
                    rows,
                    zeros,
                    factor,
                    [k, rows, int(10 * zeros), factor],
                )
                for factor, size in sizes.items()
            )
            row[f"{rows:,}, {zeros:.0%}"] = f"{null[0]:.3f} / {wrong[1]:.3f}"
            ratios.append(wrong[2])
        yield row | {"mean ratio found": f"{np.mean(ratios):.2f}"}


def covariate_alarm(family, fault, seed, n):
    extra, factor, culprit = FAULTS[fault]
    found = check(family, 500, 0.3, factor, [*seed, n], extra).covariates.query("p_value <= 0.01")
    return len(found) > 0 if culprit is None else culprit in found.index[:1]


def covariates(settings):
    for k, family in enumerate(FAMILIES):
        row = {"model": family.removesuffix(" *")}
        for j, fault in enumerate(FAULTS):
            if FAULTS[fault][1] == 2 and family.endswith("*"):
                row[fault] = ""
                continue
            row[fault] = (
                f"{shares(settings, settings.replications // 4, covariate_alarm, family, fault, [k, j]):.2f}"
            )
        yield row


# ---- True models: the test of frequencies, and all the checks together

# Whether there is a random intercept, whether the fit is a posterior, and a share of the replications.
KINDS = {
    "MLE": (False, False, 0.3),
    "MLE, random intercept": (True, False, 0.075),
    "posterior": (False, True, 0.04),
    "posterior, random intercept": (True, True, 0.015),
}


def is_told_of_variance(truth, fitted, rows, seed, n):
    rng = np.random.default_rng([*seed, n])
    mean = np.exp(1.5 + 0.6 * (x := rng.normal(size=rows)))
    y = counts(rng, mean, 3 * mean if truth == "linear" else mean + mean**2 * 2 / np.exp(1.5))
    model = zb.ZINB("y ~ x", {"y": y * (rng.random(rows) > 0.3), "x": x}, variance=fitted)
    return any("The variance grows" in finding for finding in model.mle().check(100, seed=n).findings)


def variances(settings):
    for k, (truth, fitted) in enumerate(itertools.product(["quadratic", "linear"], repeat=2)):
        count = settings.replications * (4 if truth == fitted else 1) // 2
        found = {
            n: shares(settings, count, is_told_of_variance, truth, fitted, n, [k, n]) for n in (200, 1000)
        }
        yield {"true variance": truth, "fitted": fitted, "samples": count} | {
            f"{rows:,} rows": f"{own:.3f}" for rows, own in found.items()
        }


def frequency_alarm(checks):
    return checks.table.p_value["frequencies"] <= 0.01 or len(checks.heaps) > 0


def false_alarms(family, kind, seed, n):
    grouped, posterior, _ = KINDS[kind]
    checks = fit(family, 200, 0.3, 1, [*seed, n], grouped=grouped, posterior=posterior).check(seed=n)
    return frequency_alarm(checks), bool(checks.findings)


def size(settings):
    counts = {kind: int(settings.replications * share) for kind, (*_, share) in KINDS.items()}
    totals = {kind: np.zeros(2) for kind in KINDS}
    for k, family in enumerate(WITH_HURDLE):
        row = {"model": family.removesuffix(" *")}
        for j, (kind, count) in enumerate(counts.items()):
            found = shares(settings, count, false_alarms, family, kind, [k, j, 1])
            row[f"{kind} ({count})"] = "{:.0f} / {:.0f}".format(*found * count)
            totals[kind] += found / len(WITH_HURDLE)
        yield row
    yield {"model": "share of all"} | {
        f"{kind} ({counts[kind]})": "{:.3f} / {:.3f}".format(*own) for kind, own in totals.items()
    }


# ---- Heaps. Each fault gives a model, and the outcomes of which the first finding must name one.


def capped(rng, data, eta, alive, mean, theta, model):
    mean = mean * np.exp(eta / 2)
    y = alive * np.minimum(counts(rng, mean, mean + mean**2 / theta), 10)
    return model("y ~ x + z", data.assign(y=y)), {10}


def at_the_ceiling(rng, data, eta, alive, varied):
    trials = rng.integers(5, 31, len(data)) if varied else np.full(len(data), 30)
    y = rng.binomial(trials, rng.beta(4 * expit(eta - 1), 4 * expit(1 - eta)))
    data = data.assign(n=trials, y=alive * np.where(rng.random(len(data)) < 0.08, trials, y))
    return zb.ZIBetaBinomial("y ~ x + z", data, trials="n"), {"maximum", 30}


def rounded(rng, data, eta, alive):
    y = counts(rng, mean := 12 * np.exp(eta / 2), mean + mean**2 / 4)
    y = np.where((rng.random(len(y)) < 0.25) & (y > 2), 5 * np.rint(y / 5), y)
    return zb.ZINB("y ~ x + z", data.assign(y=alive * y)), set(range(5, 200, 5))


def overdispersed(rng, data, eta, alive):
    return zip_(rng, data, eta, alive, 4, "x + z"), set()


HEAPS = {
    "`ZIP`, mean 6, capped at 10": partial(capped, mean=6, theta=np.inf, model=zb.ZIP),
    "`ZINB`, mean 6, θ = 2, capped at 10": partial(capped, mean=6, theta=2, model=zb.ZINB),
    "`ZIBetaBinomial`, 8% always at 30 of 30": partial(at_the_ceiling, varied=False),
    "the same, with 5 to 30 trials": partial(at_the_ceiling, varied=True),
    "`ZINB`, mean 12, a quarter rounded to fives": rounded,
    "`ZIP` with four times its variance, and no heap": overdispersed,
}


def heap_alarms(fault, rows, seed, n):
    rng = np.random.default_rng([*seed, n])
    model, heaped = HEAPS[fault](rng, *covariate_frame(rng, rows), rng.random(rows) > 0.3)
    checks = model.mle().check(seed=n)
    named = set(checks.heaps.index)
    return frequency_alarm(checks), bool(named & heaped), bool(named - heaped)


def heaps(settings):
    for k, fault in enumerate(HEAPS):
        found = {
            rows: shares(settings, settings.replications // 4, heap_alarms, fault, rows, [k, rows])
            for rows in (200, 1000)
        }
        yield {"fault": fault} | {
            f"{rows:,} rows": "{:.2f} / {:.2f} / {:.2f}".format(*own) for rows, own in found.items()
        }


# ---- The printed fit


def is_warned(family, rows, factor, grouped, seed, n):
    return "overdispersed" in str(
        fit(family, rows, 0.3, factor, [*seed, n], grouped=grouped)._overview().warnings
    )


def printed(settings):
    designs = {
        "40 rows": (40, False, 1),
        "200 rows": (200, False, 1),
        "200 rows, random intercept": (200, True, 0.1),
    }
    for k, family in enumerate(own for own in WITH_HURDLE if not own.endswith("*")):
        row = {"model": family}
        for name, (rows, grouped, share) in designs.items():
            count = int(settings.replications * share)
            found = (
                shares(settings, size, is_warned, family, rows, factor, grouped, [k, rows, factor])
                for factor, size in {1: count, 3: count // 2}.items()
            )
            row[name] = "{:.3f} / {:.2f}".format(*found)
        yield row


# ---- Ordinal models. Each fault gives the shift at each of four cutpoints, and the term that mends it, if one can.

LEVELS = np.array([-1.5, -0.5, 0.5, 1.5])
ORDINAL = {
    "none": (lambda d: 0 * d.x.to_numpy()[:, None], None),
    "a curve, 0.15 x²": (lambda d: 0.15 * d[["x"]].to_numpy() ** 2, "I(x**2)"),
    "a curve, 0.3 x²": (lambda d: 0.3 * d[["x"]].to_numpy() ** 2, "I(x**2)"),
    "an interaction, 0.4 x z": (lambda d: 0.4 * (d.x * d.z).to_numpy()[:, None], "x:z"),
    "the slope of x runs from 0.1 to 0.7": (lambda d: np.outer(d.x, 0.2 * LEVELS), None),
    "the slope of x is 0.9 at the last cutpoint": (
        lambda d: np.outer(d.x.clip(upper=2), [0, 0, 0, 0.5]),
        None,
    ),
}


def ordinal_alarms(fault, rows, zeros, seed, n):
    rng, (shift, term) = np.random.default_rng([*seed, n]), ORDINAL[fault]
    data, eta = covariate_frame(rng, rows)
    y = ((eta + rng.logistic(size=rows))[:, None] + shift(data) > LEVELS).sum(axis=1)
    model = partial(
        zb.ZIOrdinal, data=data.assign(y=y * (rng.random(rows) > zeros)), zero="~ 1" if zeros else None
    )
    small = model("y ~ x + z").mle()
    checks = small.check(seed=n)
    slopes, followed = (
        own.query("p_value <= 0.01").index for own in (checks.parallel_slopes, checks.covariates)
    )
    best = zb.lr_test(small, model(f"y ~ x + z + {term}").mle()).p_value <= 0.01 if term else np.nan
    return len(slopes) > 0, len(followed) > 0, best


def ordinals(settings):
    designs = {
        "500 rows, `zero=None`": (500, 0),
        "500 rows, 30% structural": (500, 0.3),
        "2,000 rows, 30% structural": (2000, 0.3),
    }
    for k, fault in enumerate(ORDINAL):
        row = {"fault": fault}
        for j, (name, (rows, zeros)) in enumerate(designs.items()):
            count = settings.replications // (1 if fault == "none" else 4)
            found = shares(settings, count, ordinal_alarms, fault, rows, zeros, [k, j])
            row[name] = " / ".join(f"{own:.2f}" for own in found if np.isfinite(own))
        yield row


# ---- Amounts and proportions. Each truth takes the linear predictor, and gives the response.


def gamma_amounts(rng, eta, shape=1.0):
    return 200 * np.exp(eta) * rng.gamma(shape, 1 / shape, len(eta))


def lognormal_amounts(rng, eta, sigma=1.0):
    return 200 * np.exp(eta + sigma * rng.normal(size=len(eta)) - sigma**2 / 2)


def tweedie_amounts(rng, eta):
    """With p = 1.5, so that each amount is exponential."""
    return rng.gamma(rng.poisson(1.3 * np.exp(eta / 2)), 150 * np.exp(eta / 2))


def beta_shares(rng, eta):
    return rng.beta(6 * expit(eta - 0.7), 6 * expit(0.7 - eta))


def shares_with_ones(rng, eta):
    return np.maximum(beta_shares(rng, eta), rng.random(len(eta)) < 0.15)


def ordered_shares(rng, eta, moved=0.0):
    place = np.digitize(eta + moved + rng.logistic(size=len(eta)), [-1.2, 2.0])
    return np.choose(place, [0.0, beta_shares(rng, eta), 1.0])


def with_zeros(truth, by=1):
    """Make 30% of the rows zeros, in runs of `by`."""
    return lambda rng, eta: truth(rng, eta) * (rng.random(len(eta)) > 0.3)[np.arange(len(eta)) // by]


GAMMA, LOGNORMAL, BETA = (partial(zb.Hurdle, family=name) for name in ("gamma", "lognormal", "beta"))
REAL = {
    "gamma": (GAMMA, with_zeros(gamma_amounts)),
    "lognormal": (LOGNORMAL, with_zeros(lognormal_amounts)),
    "lognormal, `marginal=True`": (partial(LOGNORMAL, marginal=True), with_zeros(lognormal_amounts)),
    "beta": (BETA, with_zeros(beta_shares)),
    "beta with `ceiling=`": (partial(BETA, ceiling="~ 1"), with_zeros(shares_with_ones)),
    "`Tweedie`": (zb.Tweedie, tweedie_amounts),
    "`Tweedie` with `zero_by=`": (
        partial(zb.Tweedie, zero="~ 1", zero_by="site"),
        with_zeros(tweedie_amounts, GROUP),
    ),
    "`OrderedBeta`": (zb.OrderedBeta, ordered_shares),
}
# The rows, whether there is a random intercept, whether the fit is a posterior, and a share of the replications.
REAL_KINDS = {
    "60 rows": (60, False, False, 1),
    "400 rows": (400, False, False, 1),
    "400 rows, random intercept": (400, True, False, 0.2),
    "400 rows, posterior": (400, False, True, 0.1),
}


def real_fit(model, truth, rows, seed, grouped=False, posterior=False):
    rng = np.random.default_rng(seed)
    data, eta = covariate_frame(rng, rows)
    y = truth(rng, eta + grouped * 0.5 * rng.normal(size=rows)[data.site])
    built = model("y ~ x + z" + " + (1 | site)" * grouped, data.assign(y=y))
    return built.sample(250, chains=2, seed=seed[-1], progressbar=False) if posterior else built.mle()


def real_alarms(model, truth, kind, words, seed, n):
    """Whether there is any finding, whether the first has these words, and whether the printed fit warns."""
    rows, *others = kind
    fitted = real_fit(model, truth, rows, [*seed, n], *others)
    findings = fitted.check(seed=n).findings
    return bool(findings), words in "".join(findings[:1]), "skewed" in str(fitted._overview().warnings)


def amounts(settings):
    for k, (name, (model, truth)) in enumerate(REAL.items()):
        row, total, samples = {"model": name}, np.zeros(3), 0
        for j, (kind, (*design, share)) in enumerate(REAL_KINDS.items()):
            count = int(settings.replications * share)
            found = count * shares(settings, count, real_alarms, model, truth, design, "", [k, j, 2])
            row[f"{kind} ({count})"], total, samples = f"{found[0]:.0f}", total + found, samples + count
        yield row | {"share of all": f"{total[0] / samples:.3f}", "printed": f"{total[2] / samples:.3f}"}


def shapes(settings):
    for shape in (0.5, 1, 2, 5, 10, 20):
        sigma = np.sqrt(special.polygamma(1, shape))
        wrong = {
            "gamma data": (LOGNORMAL, partial(gamma_amounts, shape=shape), 'Try family="gamma"'),
            "lognormal data": (GAMMA, partial(lognormal_amounts, sigma=sigma), 'Try family="lognormal"'),
        }
        row = {"shape": f"{shape:g}", "SD of the log": f"{sigma:.2f}"}
        for grouped, (k, (name, (model, truth, words))) in itertools.product(
            (False, True), enumerate(wrong.items())
        ):
            count, seed = settings.replications // (10 if grouped else 2), [int(2 * shape), k, grouped]
            found = shares(
                settings, count, real_alarms, model, with_zeros(truth), (1000, grouped), words, seed
            )
            row[name + ", random intercept" * grouped] = f"{found[1]:.2f}"
        yield row


def recorded(truth, step, to_zero=False, share=1.0):
    """Round a share of the values to a step. Unless `to_zero`, none is rounded onto 0, nor a proportion onto 1."""

    def rounded_truth(rng, eta):
        y = truth(rng, eta)
        near = step * np.rint(y / step)
        if not to_zero:
            near = np.where((y == 0) | (y == 1), y, near.clip(step, 1 - step if y.max() <= 1 else None))
        return np.where(rng.random(len(y)) < share, near, y)

    return rounded_truth


# The name in REAL, how the values are recorded, and for amounts the model of the other shape.
ROUNDINGS = {
    "gamma, to cents": ("gamma", (0.01,), LOGNORMAL),
    "gamma, to whole dollars": ("gamma", (1,), LOGNORMAL),
    "the same, and under 50 cents to 0": ("gamma", (1, True), LOGNORMAL),
    "gamma, to 10 dollars": ("gamma", (10,), LOGNORMAL),
    "gamma, to 50 dollars": ("gamma", (50,), LOGNORMAL),
    "lognormal, to whole dollars": ("lognormal", (1,), GAMMA),
    "lognormal, to 10 dollars": ("lognormal", (10,), GAMMA),
    "lognormal, a third of them to 50 dollars": ("lognormal", (50, False, 1 / 3), GAMMA),
    "`Tweedie`, to whole dollars or 0": ("`Tweedie`", (1, True), None),
    "beta, to 1%": ("beta", (0.01,), None),
    "beta, to 5%": ("beta", (0.05,), None),
    "`OrderedBeta`, to 5%, 0 or 1": ("`OrderedBeta`", (0.05, True), None),
}


def rounding(settings):
    for k, (name, (family, how, other)) in enumerate(ROUNDINGS.items()):
        (model, truth), count = REAL[family], settings.replications // 2
        alarms = partial(shares, settings)
        right = alarms(count, real_alarms, model, recorded(truth, *how), (1000,), "Coarse rounding", [k, 0])
        wrong = other and alarms(
            count // 5, real_alarms, other, recorded(truth, *how), (1000,), "skewed", [k, 1]
        )
        yield {
            "values": name,
            "any finding": f"{right[0]:.2f}",
            "the first blames rounding": f"{right[1]:.2f}",
            "the other family is found wrong": f"{wrong[1]:.2f}" if other else "",
        }


def capped_amounts(rng, eta):
    return np.minimum(gamma_amounts(rng, eta), 800)


def zeros_apart(rng, eta):
    return gamma_amounts(rng, eta) * (rng.random(len(eta)) > 0.3)


# The model, the truth, and words that some finding must have.
REAL_FAULTS = {
    "gamma, with the highest 4% capped": (GAMMA, with_zeros(capped_amounts), "heaped at their maximum"),
    "gamma, whose variance goes as the mean to the power 1.5": (
        GAMMA,
        with_zeros(lambda rng, eta: gamma_amounts(rng, eta, np.exp(eta / 2))),
        "precision=",
    ),
    "`Tweedie`, whose zeros do not follow the mean": (zb.Tweedie, zeros_apart, "zb.Hurdle"),
    "`OrderedBeta`, whose zeros and ones do not": (
        zb.OrderedBeta,
        lambda rng, eta: ordered_shares(rng, eta, -eta),
        "zb.Hurdle",
    ),
}


def is_advised(fault, rows, seed, n):
    model, truth, words = REAL_FAULTS[fault]
    return words in " ".join(real_fit(model, truth, rows, [*seed, n]).check(seed=n).findings)


def faults(settings):
    for k, fault in enumerate(REAL_FAULTS):
        found = {
            n: shares(settings, settings.replications // 4, is_advised, fault, n, [k, n]) for n in (200, 1000)
        }
        yield {"fault": fault} | {f"{rows:,} rows": f"{own:.2f}" for rows, own in found.items()}


if __name__ == "__main__":
    studies = [
        dispersion,
        variances,
        size,
        heaps,
        printed,
        covariates,
        ordinals,
        amounts,
        shapes,
        rounding,
        faults,
    ]
    run_studies(__doc__, "checking.md", studies, replications=200)
