"""The error of results that are approximated or simulated, against slower ways of getting them."""

import itertools

import numpy as np
import pandas as pd
from scipy import special, stats

import designs
import zibayes as zb
from common import run_studies
from zibayes.numerics.integration.normal_average import normal_average

POINTS = pd.DataFrame({"x": [-1.0, 0.0, 1.0]})
SDS = np.geomspace(0.5, 10, 20)
CURVES = {
    "logit link": special.expit,
    "probit link": special.ndtr,
    "cloglog link": lambda eta: -np.expm1(-np.exp(eta)),
    "a Poisson's P(0)": lambda eta: np.exp(-np.exp(eta)),
    "the same with 90% structural zeros": lambda eta: 0.9 + 0.1 * np.exp(-np.exp(eta)),
}


def fractional_hessian(rng):
    """Against extrapolated central differences of the exact gradient; as a share of the diagonal."""
    data = designs.breece_lee(rng, rng.uniform(-1, 1, 6), 400, 10)
    model = zb.FractionalBinomial("y ~ x1", data, trials=10, hurst="~ x2", dependence="~ x1")
    problem = model._specification.problem
    likelihood, point = problem.likelihood, problem.first_guess()

    def central(step):
        moves = step * np.eye(len(point))
        ahead, behind = (
            [likelihood.value_and_gradient(point + s * own)[1] for own in moves] for s in (1, -1)
        )
        return (np.array(ahead) - behind) / (2 * step)

    exact = (4 * central(1e-3) - central(2e-3)) / 3
    size = np.sqrt(np.abs(np.diag(exact)))
    return np.abs((likelihood.hessian(point) - exact) / np.outer(size, size)).max()


def grouped(rng, predictors):
    """30 groups of 6 rows, and each row's group effects, with SDs from 0.5 to 1.5."""
    g = np.repeat(np.arange(30), 6)
    effects = rng.normal(size=(30, predictors)) * rng.uniform(0.5, 1.5, predictors)
    return pd.DataFrame({"g": g, "x": rng.normal(size=len(g))}), effects[g]


def population_average(rng, predictors):
    """A multinomial's probabilities, against a product of Gauss-Hermite rules."""
    data, effects = grouped(rng, predictors)
    names = list("abcde"[: predictors + 1])
    eta = np.column_stack([effects + 0.3 * data[["x"]].to_numpy(), np.zeros(len(data))])
    data[names] = rng.multinomial(12, special.softmax(eta, axis=1))
    fit = zb.ZIM(f"{' + '.join(names)} ~ x + (1 | g)", data, zero=None, reference=names[-1]).map()
    parts = [f"main[{name}]" for name in names[:-1]]
    sds = np.array([fit.variance_components().estimate[part].item() for part in parts])
    nodes, weights = special.roots_hermitenorm(32)
    cells = np.array(list(itertools.product(range(len(nodes)), repeat=predictors)))
    exact = []
    for x in POINTS["x"]:
        moved = [fit.coef[part] @ [1, x] for part in parts] + sds * nodes[cells]
        shares = special.softmax(np.pad(moved, [(0, 0), (0, 1)]), axis=1)
        exact.append(np.average(shares, axis=0, weights=weights[cells].prod(axis=1)))
    found = fit.predict(POINTS, "probability", groups="average")["estimate"][names]
    return np.abs(found.to_numpy() / exact - 1).max()


def single_average(curve, sd):
    """One row at a time, the hardest way: a row gets the finest step that any other in the call needs."""
    etas, nodes, root = np.linspace(-8, 8, 1601), np.linspace(-12, 12, 4001), np.full((1, 1, 1), sd)
    exact = np.average(curve(etas[:, None] + sd * nodes), axis=1, weights=stats.norm.pdf(nodes))
    found = [
        normal_average(lambda own: curve(own[0]), np.array([[eta]]), [0], root, 0.0, True).item()
        for eta in etas
    ]
    return (np.abs(found - exact) / np.minimum(exact, 1 - exact).clip(1e-6)).max()


def posterior_pmf(rng):
    """A ZIP's `pmf` for the population, on its own rows, against integrals over the groups for each draw."""
    data, effects = grouped(rng, 1)
    data["y"] = rng.poisson(np.exp(0.5 + 0.3 * data["x"] + effects[:, 0])) * (rng.random(len(data)) > 0.25)
    fit = zb.ZIP("y ~ x + (1 | g)", data).sample(seed=rng.integers(2**31), progressbar=False)
    pmf = fit.pmf(groups="average")
    main, zero, sd = (
        np.vstack(fit.idata.posterior[name].to_numpy()) for name in ("main", "zero", "main_g_sd")
    )
    eta, susceptible = main[:, :1] + main[:, 1:] * data["x"].to_numpy(), special.expit(-zero)
    nodes, counts = np.linspace(-7, 7, 141), np.arange(6)
    rates = np.exp(eta[:, :3, None] + sd[..., None] * nodes)
    weights = special.softmax(-(nodes**2) / 2)
    first = [
        (susceptible * (stats.poisson.pmf(k, rates) @ weights) + (1 - susceptible) * (k == 0)).mean(axis=0)
        for k in counts
    ]
    ratios = (
        pmf @ pmf.columns.to_numpy() / (susceptible * np.exp(eta + sd**2 / 2)).mean(axis=0),
        pmf.iloc[:3, 0] / first[0],
        pmf.iloc[:3, counts[1:]].to_numpy().T / first[1:],
    )
    return [np.abs(np.asarray(own) - 1).max() for own in ratios]


def pairwise_multiple(levels):
    """For groups with the same data the multiple is Tukey's."""
    counts = np.tile(np.arange(1, 11), levels)
    data = pd.DataFrame({"y": counts, "f": np.repeat([f"level {k}" for k in range(levels)], 10)})
    table = zb.ZIP("y ~ f", data, zero=None).mle().effects(pairwise=True)
    found = ((table["upper"] - table["lower"]) / 2 / table["se"]).mean()
    return abs(found * np.sqrt(2) / stats.studentized_range.ppf(0.95, levels, np.inf) - 1)


def errors(settings):
    def repeated(work, *arguments):
        return np.array([work(np.random.default_rng(k), *arguments) for k in range(settings.replications)])

    means, zeros, others = repeated(posterior_pmf).T
    found = {
        "the fractional binomial's Hessian, as a share of its diagonal": repeated(fractional_hessian),
        **{
            f"an average over groups, for one row: {name}": [single_average(curve, sd) for sd in SDS]
            for name, curve in CURVES.items()
        },
        **{
            f"an average over groups, with effects in {count} of a `ZIM`'s parts": repeated(
                population_average, count
            )
            for count in (3, 4)
        },
        "a posterior's `pmf` for the population, on 180 rows: its mean": means,
        "the same, in three of the rows: P(0)": zeros,
        "the same: P(1) to P(5)": others,
        "the multiple of the SE for all pairs of 3 to 12 levels": list(map(pairwise_multiple, range(3, 13))),
    }
    for name, own in found.items():
        yield {
            "result": name,
            "cases": len(own),
            "median": f"{np.median(own):.0e}",
            "largest": f"{max(own):.0e}",
        }


if __name__ == "__main__":
    run_studies(__doc__, "validation.md", (errors,), replications=20)
