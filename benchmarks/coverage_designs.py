"""The designs of coverage_study.py: for each, its data, its model and the true value of everything that it asks for."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from operator import methodcaller

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtr, softmax

import designs
import robust
import smooths
import zibayes as zb
from band_coverage import GRID, NAMES
from posteriors import BINARY, binary_curve, binary_data, susceptibility_intercept

# Terms that have no effect: a number, a factor that varies within groups, and one that varies between them.
IDLE = ("idle", "f", "site")
ZEROS = 0.3
INFLATION = {("zero", "Intercept"): logit(ZEROS)}
ROWS = pd.DataFrame({"x": [-1.0, 0.0, 1.5]})
LINE = pd.DataFrame({"x": np.linspace(-2, 2, 21)})


@dataclass(frozen=True)
class Design:
    title: str
    generate: Callable  # from a random generator to data
    model: Callable  # from the data, and any further terms such as " + f", to a model
    truth: dict | Callable = field(default_factory=dict)  # by (part, term), or a function that returns that
    fit: Callable = methodcaller("mle")
    components: dict = field(default_factory=dict)  # by (part, group, parameter)
    functions: tuple = ()  # each goes from (fit, data) to a table of limits and the truth by its rows
    bands: dict = field(
        default_factory=dict
    )  # each goes from (fit, data, seed) to a table and the true curve
    idle: str | None = None  # terms that a second fit adds and tests; otherwise the model's own are tested
    remark: Callable | None = None  # from all records to a further figure, in words
    posteriors: int = 12  # how many of the samples also get a posterior, to compare widths


def model_of(family, formula, /, **keywords):
    return lambda data, more="": family(formula + more, data, **keywords)


def terms(part="main", **values):
    return {(part, term): value for term, value in values.items()}


def sd(group, value, term="Intercept"):
    return {("main", group, f"sd({term})"): value}


def covariates(rng, size, rows_in_group=1):
    """Return rows in groups `g`, of which every other one is treated, with `x` and the idle terms."""
    g = np.arange(size) // rows_in_group
    return pd.DataFrame(
        {
            "g": g,
            "arm": g % 2,
            "x": rng.normal(size=size),
            "idle": rng.normal(size=size),
            "f": rng.permutation(np.resize(list("abc"), size)),
            "site": np.array(list("pqr"))[g // 2 % 3],
        }
    )


def effects_of(rng, groups, spread):
    return rng.normal(0, spread, groups.max() + 1)[groups]


def inflated(rng, y):
    return y * (rng.random(len(y)) > ZEROS)


def negative_binomial(rng, mean, theta):
    return rng.negative_binomial(theta, theta / (theta + mean))


def predictions(curve, quantity="mean", held=None, **keywords):
    """Ask for a quantity at three values of `x`. `held` gives the other columns."""
    rows = ROWS.assign(**held or {})
    names = [f"{quantity} at x = {x:g}" for x in rows.x]

    def ask(fit, data):
        table = fit.predict(rows, quantity, **keywords)
        return table.set_axis(names), dict(zip(names, curve(rows.x), strict=True))

    return ask


def band_of(curve, quantity="mean", held=None, grid=LINE):
    def ask(fit, data, seed):
        table = fit.band(grid.assign(**held or {}), quantity=quantity, seed=seed).table
        return table, curve(grid.x.to_numpy())

    return ask


def effect(key, value):
    """Ask for one row of effects(). `value` gives its truth, which is an average over the sample's own rows."""
    name = f"effect of {key}"
    return lambda fit, data: (fit.effects().loc[[key]].set_axis([name]), {name: value(data)})


# ---- A treatment that is given to whole groups

GROUP_SD = 0.6
TRIAL = terms(Intercept=0.7, arm=0.4, x=0.3)
NO_IDLE = {"idle": 0.0, "f": "a"}


def trial_data(rng, groups):
    data = covariates(rng, 20 * groups, 20)
    eta = designs.linear(data, "arm x", list(TRIAL.values())) + effects_of(rng, data.g, GROUP_SD)
    return data.assign(y=inflated(rng, rng.poisson(np.exp(eta))))


def trial_mean(x, arm=1):
    """Return the mean over the population of groups."""
    return (1 - ZEROS) * np.exp(0.7 + 0.4 * arm + 0.3 * x + GROUP_SD**2 / 2)


def trial(groups, **changes):
    design = Design(
        f"ZIP, {groups} groups of 20",
        partial(trial_data, groups=groups),
        model_of(zb.ZIP, "y ~ arm + x + (1 | g)"),
        TRIAL | INFLATION,
        components=sd("g", GROUP_SD),
        functions=(effect("arm", lambda data: np.mean(trial_mean(data.x) - trial_mean(data.x, 0))),),
        bands={"mean": band_of(trial_mean, held={"arm": 1})},
        idle=" + idle + f" + " + site" * (groups > 6),
    )
    return replace(design, **changes)


def gap_at_one_point(records):
    widths = records.pivot(index="sample", columns="kind", values="width")
    return (
        f"its width is within {(widths.band / widths.function - 1).abs().max():.1%} of the pointwise limits'"
    )


def robust_trial(groups):
    """Without the random term the ZIP is misspecified, so the truth is its estimate on very many groups."""
    model = model_of(zb.ZIP, "y ~ arm + x")
    return Design(
        f"ZIP, `robust()`, {groups} clusters of 20",
        partial(trial_data, groups=groups),
        model,
        lambda: model(trial_data(np.random.default_rng(0), 40_000)).mle().coef.to_dict(),
        fit=methodcaller("robust", "g"),
        idle=" + idle + f + site",
        posteriors=0,
    )


# ---- Likelihoods that are far from quadratic

SMALL = terms(Intercept=1.0, x=0.5, arm=0.4, u=-0.3, idle=0.0)


def small_zinb(rng):
    data = covariates(rng, 60).assign(u=rng.normal(size=60))
    mean = np.exp(designs.linear(data, "x arm u idle", list(SMALL.values())))
    return data.assign(y=inflated(rng, negative_binomial(rng, mean, 1.5)))


def paper_data(rng, size, design=None, immune=None):
    """Return a sample of Diop, Diop and Dupuy (2022). By default it is from one of their four cells, at random."""
    design, immune = design or rng.choice(list(BINARY)), immune or rng.choice([0.25, 0.5])
    data = binary_data(rng, BINARY[design], immune, size)
    return data.join(covariates(rng, size)[["idle", "f"]]).assign(design=design)


def paper_band(fit, data, seed):
    table = fit.band(GRID, quantity="conditional_probability", seed=seed).table
    return table, binary_curve(BINARY[data.design[0]], GRID).to_numpy()


def paper(size, **changes):
    design = Design(
        f"binary ZIB, {size:,} rows, the four cells of Diop et al.",
        partial(paper_data, size=size),
        model_of(zb.ZIB, "y ~ x + z", zero="~ z"),
        bands={"conditional probability": paper_band},
    )
    return replace(design, **changes)


def dose_data(rng):
    dose = np.repeat([10, 20, 40, 80, 160, 320], 4)
    return pd.DataFrame({"dose": dose, "y": inflated(rng, rng.binomial(10, expit(1.2 * np.log(dose) - 6)))})


def lc10(fit, data):
    table = fit.derive(lambda b: {"LC10": np.exp((logit(0.1) - b.iloc[0]) / b.iloc[1])})
    return table, {"LC10": np.exp((logit(0.1) + 6) / 1.2)}


def rare_data(rng):
    data = covariates(rng, 200).assign(rare=np.arange(200) < 8).astype({"rare": int})
    return data.assign(y=inflated(rng, rng.poisson(np.exp(0.7 + 0.3 * data.x - 0.5 * data.rare))))


def zero_slope(slope):
    def generate(rng):
        data = covariates(rng, 100).assign(z=rng.normal(size=100))
        susceptible = rng.random(100) > expit(logit(ZEROS) + slope * data.z)
        return data.assign(y=susceptible * rng.poisson(np.exp(0.2 + 0.3 * data.x)))

    return Design(
        f"ZIP, 100 rows with a mean of 1.2, a slope of {slope:g} in `zero`",
        generate,
        model_of(zb.ZIP, "y ~ x + idle", zero="~ z"),
        terms(Intercept=0.2, x=0.3, idle=0.0) | INFLATION | terms("zero", z=slope),
    )


# ---- Other random terms


def nested_data(rng):
    data = covariates(rng, 1200, 40).assign(p=np.arange(1200) // 2)
    eta = -0.5 + 0.5 * data.x + effects_of(rng, data.p, 1.5) + effects_of(rng, data.g, 0.7)
    return data.assign(y=rng.random(1200) < expit(eta))


def bias_of_pairs(records):
    own = records[records["item"] == "main g:p sd(Intercept)"]
    return f"the pairs' SD has a bias of {(own.estimate / own.truth).mean() - 1:+.1%}"


def crossed_data(rng):
    data = covariates(rng, 600, 10).assign(item=np.arange(600) % 10)
    eta = -0.5 + 0.5 * data.x + effects_of(rng, data.g, 1.2) + effects_of(rng, data["item"], 0.7)
    return data.assign(y=rng.random(600) < expit(eta))


def small_crossed_data(rng):
    data = covariates(rng, 120, 6).assign(item=np.arange(120) % 6, hard=np.arange(120) % 2)
    eta = (
        1
        + 0.4 * data.arm
        + 0.3 * data.hard
        + effects_of(rng, data.g, 0.2)
        + effects_of(rng, data["item"], 0.2)
    )
    return data.assign(y=rng.poisson(np.exp(eta)))


def sparse_site_data(rng):
    data = covariates(rng, 480, 24)
    data["x"] = rng.normal(size=20)[data.g] + 0.4 * data.x
    counts = rng.poisson(np.exp(1.2 - 1.2 * data.arm - 0.2 * data.x + effects_of(rng, data.g, 0.2)))
    return data.assign(y=counts * (rng.random(480) > expit(-0.6 + 1.9 * data.arm)))


def slope_data(rng):
    data = covariates(rng, 200, 20)
    eta = 1 + effects_of(rng, data.g, 0.5) + (0.3 + effects_of(rng, data.g, 0.3)) * data.x
    return data.assign(y=inflated(rng, rng.poisson(np.exp(eta))))


def hurdle_data(rng):
    data = covariates(rng, 200, 25)
    mean = np.exp(1.2 + 0.4 * data.arm + 0.3 * data.x + effects_of(rng, data.g, 0.5))
    y = np.zeros(len(data), dtype=int)
    while (y == 0).any():
        y = np.where(y == 0, negative_binomial(rng, mean, 2.0), y)
    return data.assign(y=inflated(rng, y))


def clustered_data(rng, clusters=25, size=8, sigma=0.6):
    data = covariates(rng, clusters * size, size)
    y = rng.binomial(4, ndtr(0.2 + 0.5 * data.x + effects_of(rng, data.g, sigma)))
    return data.assign(y=y * inflated(rng, np.ones(clusters, dtype=int))[data.g])


# ---- Estimating equations


def gee_data(rng, clusters):
    data = robust.zip_clusters(rng, [20] * clusters, clusters // 2)
    y = robust.correlated(rng, data.g.to_numpy(), 0.3) < ndtr(0.3 * data.x)
    return data.assign(y=y, idle=rng.normal(size=len(data)))


def gee(clusters):
    return Design(
        f"binary GEE, {clusters} clusters of 20",
        partial(gee_data, clusters=clusters),
        model_of(zb.ClusteredZIB, "y ~ arm + x", cluster="g", zero=None),
        terms(Intercept=0.0, arm=0.0, x=0.3),
        fit=methodcaller("gee", "exchangeable"),
        idle=" + idle + f + site",
        posteriors=0,
    )


def ipw_data(rng):
    return designs.thesis_incomplete(rng).join(covariates(rng, 500)[["idle", "f"]])


# ---- Other families


def beta_binomial_data(rng):
    data = covariates(rng, 50)
    p = expit(0.6 * data.x)
    return data.assign(y=inflated(rng, rng.binomial(12, rng.beta(6 * p, 6 * (1 - p)))))


def marginal_data(rng):
    data = covariates(rng, 100)
    a = -0.7 + 0.5 * data.x
    susceptible = 1 - 1 / (1 + np.exp(a) + np.exp(0.5))
    return data.assign(y=(rng.random(100) < susceptible) * rng.binomial(6, expit(a) / susceptible))


def multinomial_data(rng):
    data = covariates(rng, 80)
    counts = rng.multinomial(5, softmax(np.c_[0.3 + 0.6 * data.x, -0.2 - 0.4 * data.x, np.zeros(80)], axis=1))
    counts[rng.random(80) < ZEROS] = 0, 0, 5
    return data.assign(a=counts[:, 0], b=counts[:, 1], c=counts[:, 2])


def fractional_data(rng):
    data = covariates(rng, 150)
    p = expit(-0.7 + 0.5 * data.x.to_numpy())
    return data.assign(y=designs.fractional_counts(rng, p, np.full(150, 0.8), 0.6, 15))


def ordinal_data(rng):
    data = covariates(rng, 300)
    return data.assign(y=inflated(rng, np.digitize(1.5 * data.x + rng.logistic(size=300), [-1, 0, 1.2])))


# ---- Smooths

UNIT = pd.DataFrame({"x": np.linspace(0.005, 0.995, 34)})


def smooth_data(rng, family, curve, size, inflation=None):
    data = smooths.sample_of(family, curve, size, rng.integers(2**32), inflation)
    return data.join(covariates(rng, size)[["idle", "f"]])


def plateau(family, size):
    """The line and the intercept of a smooth have no true values of their own, so only the curve is judged."""
    inflation = smooths.INFLATION[family]
    return Design(
        f"{family}, a smooth on a plateau, {size:,} rows",
        partial(smooth_data, family=family, curve="plateau", size=size),
        lambda data, more="": smooths.model_of(family, data, "s(x) + idle + f" + more),
        terms(idle=0.0)
        | terms("precision", Intercept=np.log(smooths.THETA))
        | (terms("zero", Intercept=logit(inflation)) if inflation else {}),
        bands={"mean": band_of(partial(smooths.truth, family, "plateau"), held=NO_IDLE, grid=UNIT)},
    )


def with_factor(truth, part="main"):
    return truth | terms(part, **{"idle": 0.0, "f[T.b]": 0.0, "f[T.c]": 0.0})


ZINB = Design(
    "ZINB, 60 rows",
    small_zinb,
    model_of(zb.ZINB, "y ~ x + arm + u + idle"),
    SMALL | INFLATION | terms("precision", Intercept=np.log(1.5)),
    functions=(predictions(lambda x: (1 - ZEROS) * np.exp(1 + 0.5 * x), held={"arm": 0, "u": 0, "idle": 0}),),
    idle=" + f",
)

DESIGNS = {
    "groups_6": trial(6),
    "groups_10": trial(10, functions=(), bands={}),
    "groups_20": trial(20, functions=()),
    "one_point": Design(
        "ZIP, 6 groups of 20, a band at one point",
        partial(trial_data, groups=6),
        trial(6).model,
        bands={"mean": band_of(trial_mean, held={"arm": 1}, grid=ROWS[1:2])},
        remark=gap_at_one_point,
    ),
    "robust_10": robust_trial(10),
    "robust_20": robust_trial(20),
    "zinb": ZINB,
    "binary": paper(
        500,
        title="binary ZIB, 500 rows",
        generate=partial(paper_data, size=500, design="M1", immune=0.25),
        truth=dict(zip(NAMES, [*BINARY["M1"], -susceptibility_intercept(0.25), -1], strict=True)),
        bands={},
        idle=" + idle + f",
    ),
    "paper_500": paper(500),
    "paper_1500": paper(1500),
    "nested": Design(
        "binary, 600 pairs in 30 clusters",
        nested_data,
        model_of(zb.ZIB, "y ~ x + idle + f + (1 | g/p)", zero=None),
        with_factor(terms(Intercept=-0.5, x=0.5)),
        components=sd("g:p", 1.5) | sd("g", 0.7),
        remark=bias_of_pairs,
    ),
    "gee_10": gee(10),
    "gee_30": gee(30),
    "ipw": Design(
        "ZIB, `ipw()`, 500 rows",
        ipw_data,
        model_of(zb.ZIB, "y ~ x2 + x3 + x4 + x5 + x6", trials="m", zero="~ x2 + x6 + w4"),
        terms(**dict(zip(["Intercept", "x2", "x3", "x4", "x5", "x6"], designs.THESIS_BETA, strict=False)))
        | terms("zero", **dict(zip(["Intercept", "x2", "x6", "w4"], designs.THESIS_GAMMA, strict=True))),
        fit=methodcaller("ipw", "~ y + x2 + w4"),
        idle=" + idle + f",
        posteriors=0,
    ),
    "plateau_300": plateau("ZINB", 300),
    "plateau_3000": plateau("negative binomial", 3000),
    "smooth_zero": Design(
        "ZINB, a smooth in `zero`, 300 rows",
        partial(smooth_data, family="ZINB", curve="line", size=300, inflation=smooths.structural_share),
        model_of(zb.ZINB, "y ~ x + idle + f", zero="~ s(x)"),
        with_factor(terms(Intercept=0.0, x=2.0)) | terms("precision", Intercept=np.log(smooths.THETA)),
        bands={"structural zeros": band_of(smooths.structural_share, "structural_zero", grid=UNIT)},
    ),
    "lc10": Design(
        "ZIB, 24 rows, `derive()` of an LC10",
        dose_data,
        model_of(zb.ZIB, "y ~ log(dose)", trials=10),
        terms(**{"Intercept": -6.0, "log(dose)": 1.2}) | INFLATION,
        functions=(lc10,),
    ),
    "beta_binomial": Design(
        "beta-binomial, 50 rows",
        beta_binomial_data,
        model_of(zb.ZIBetaBinomial, "y ~ x + idle + f", trials=12),
        with_factor(terms(Intercept=0.0, x=0.6)) | INFLATION | terms("precision", Intercept=np.log(6)),
        functions=(predictions(lambda x: (1 - ZEROS) * expit(0.6 * x), "probability", NO_IDLE),),
    ),
    "hurdle": Design(
        "negative binomial hurdle, 8 groups of 25",
        hurdle_data,
        model_of(zb.Hurdle, "y ~ arm + x + idle + f + (1 | g)", family="negative_binomial"),
        with_factor(terms(Intercept=1.2, arm=0.4, x=0.3))
        | INFLATION
        | terms("precision", Intercept=np.log(2)),
        components=sd("g", 0.5),
    ),
    "marginal": Design(
        "marginal ZIB, 100 rows",
        marginal_data,
        model_of(zb.MarginalZIB, "y ~ x + idle + f", trials=6),
        with_factor(terms(Intercept=-0.7, x=0.5)) | terms("susceptibility", Intercept=0.5),
        functions=(effect("x", lambda data: np.mean(3 * (p := expit(-0.7 + 0.5 * data.x)) * (1 - p))),),
        bands={"probability": band_of(lambda x: expit(-0.7 + 0.5 * x), "probability", NO_IDLE)},
    ),
    "multinomial": Design(
        "ZIM, 80 rows",
        multinomial_data,
        model_of(zb.ZIM, "a + b + c ~ x + idle + f"),
        with_factor(terms("main[a]", Intercept=0.3, x=0.6), "main[a]")
        | with_factor(terms("main[b]", Intercept=-0.2, x=-0.4), "main[b]")
        | INFLATION,
    ),
    "clustered": Design(
        "`ClusteredZIB`, 25 clusters of 8",
        clustered_data,
        model_of(zb.ClusteredZIB, "y ~ x + arm + idle + f", cluster="g", trials=4),
        with_factor(terms(Intercept=0.2, x=0.5, arm=0.0)) | INFLATION | terms("sigma", Intercept=np.log(0.6)),
    ),
    "clustered_10": Design(
        "`ClusteredZIB`, 10 clusters of 20 with an SD of 0.2",
        partial(clustered_data, clusters=10, size=20, sigma=0.2),
        model_of(zb.ClusteredZIB, "y ~ x + arm", cluster="g", trials=4),
        terms(Intercept=0.2, x=0.5, arm=0.0),
    ),
    "fractional": Design(
        "fractional binomial, 150 rows",
        fractional_data,
        model_of(zb.FractionalBinomial, "y ~ x + idle + f", trials=15),
        with_factor(terms(Intercept=-0.7, x=0.5))
        | terms("hurst", Intercept=logit(0.8))
        | terms("dependence", Intercept=logit(0.6)),
    ),
    "ordinal": Design(
        "ordinal, 300 rows",
        ordinal_data,
        model_of(zb.ZIOrdinal, "y ~ x + idle + f", link="logit"),
        with_factor(terms(x=1.5)) | terms("cutpoints", **{"0|1": -1.0, "1|2": 0.0, "2|3": 1.2}) | INFLATION,
    ),
    "random_slope": Design(
        "ZIP, a random slope, 10 groups of 20",
        slope_data,
        model_of(zb.ZIP, "y ~ x + idle + f + (1 + x | g)"),
        with_factor(terms(Intercept=1.0, x=0.3)) | INFLATION,
        components=sd("g", 0.5) | sd("g", 0.3, "x") | {("main", "g", "cor(Intercept, x)"): 0.0},
    ),
    "crossed": Design(
        "binary, 60 people crossed with 10 items",
        crossed_data,
        model_of(zb.ZIB, "y ~ x + idle + f + (1 | g) + (1 | item)", zero=None),
        with_factor(terms(Intercept=-0.5, x=0.5)),
        components=sd("g", 1.2) | sd("item", 0.7),
    ),
    "crossed_6": Design(
        "Poisson, 20 people crossed with 6 items, each with a treatment and an SD of 0.2",
        small_crossed_data,
        model_of(zb.ZIP, "y ~ arm + hard + (1 | g) + (1 | item)", zero=None),
        terms(Intercept=1.0, arm=0.4, hard=0.3),
    ),
    "sparse_sites": Design(
        "ZIP, `map()`, 20 sites with an SD of 0.2, of which half have few counts",
        sparse_site_data,
        model_of(zb.ZIP, "y ~ arm + x + (1 | g)", zero="~ arm"),
        terms(Intercept=1.2, arm=-1.2, x=-0.2) | terms("zero", Intercept=-0.6, arm=1.9),
        fit=methodcaller("map"),
        components=sd("g", 0.2),
    ),
    "zinb_robust": replace(ZINB, title="ZINB, 60 rows, `robust()`", fit=methodcaller("robust"), posteriors=0),
    "zinb_map": replace(ZINB, title="ZINB, 60 rows, `map()`", fit=methodcaller("map")),
    "weak_zero": zero_slope(0.3),
    "steep_zero": zero_slope(2.0),
    "rare_level": Design(
        "ZIP, 200 rows, a level with 8",
        rare_data,
        model_of(zb.ZIP, "y ~ x + rare + idle + f"),
        with_factor(terms(Intercept=0.7, x=0.3, rare=-0.5)) | INFLATION,
    ),
}
