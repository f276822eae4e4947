"""Simulations of GEE, of inverse-probability weighting, and of the size of the test for zero inflation."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, softmax

import designs
import zibayes as zb
from common import markdown, numbers
from paper_studies import as_fulton_reports, beside, by_wald, fulton_truth, run

# Fulton et al.'s mean SE, then coverage, for P(susceptible) and the six coefficients.
TABLE_1 = {
    "independence": (".040 .096 .061 .060 .057 .054 .059", ".951 .951 .947 .950 .952 .952 .946"),
    "conditional_independence": (".029 .070 .043 .056 .054 .052 .056", ".948 .955 .953 .953 .958 .951 .946"),
    "exchangeable": (".032 .078 .049 .058 .056 .054 .058", ".953 .953 .949 .955 .956 .952 .950"),
    "conditional_exchangeable": (".029 .070 .043 .056 .054 .052 .056", ".950 .955 .953 .954 .958 .951 .946"),
    "unstructured": (".036 .085 .053 .059 .056 .054 .058", ".952 .952 .948 .954 .954 .952 .948"),
}
TABLE_4 = {
    "independence": (".082 .159 .067 .049 .045 .054 .060", ".948 .963 .954 .946 .949 .951 .954"),
    "conditional_independence": (".066 .130 .058 .046 .043 .052 .058", ".944 .966 .960 .948 .950 .950 .951"),
    "exchangeable": (".068 .133 .060 .046 .043 .054 .059", ".948 .951 .952 .946 .946 .950 .953"),
    "conditional_exchangeable": (".066 .130 .058 .046 .043 .052 .058", ".946 .959 .954 .948 .948 .948 .951"),
    "unstructured": (".073 .142 .061 .047 .044 .053 .059", ".951 .954 .952 .947 .948 .950 .953"),
}


def gee_table(study, sigma, misspecified, published):
    def estimate(data):
        model = zb.ClusteredZIB("y ~ x + question", data, cluster="person")
        return {correlation: as_fulton_reports(model.gee(correlation)) for correlation in published}

    table = study(
        lambda rng: designs.fulton(rng, sigma, misspecified), estimate, fulton_truth(sigma), share=0.3
    ).table
    rows = []
    for correlation, figures in published.items():
        own = table.loc[correlation]
        for measure, theirs in zip(("mean_se", "coverage"), figures, strict=True):
            cells = {
                f"β{k - 1}" if k else "P(susceptible)": f"{a:.3f} ({b:.3f})"
                for k, (a, b) in enumerate(zip(own[measure], numbers(theirs), strict=True))
            }
            rows.append(
                {"correlation": correlation, "measure": measure.replace("_se", " SE")}
                | cells
                | {"failures": own["failures"].iloc[0]}
            )
    total = table["samples"].iloc[0] + table["failures"].iloc[0]
    return f"{markdown(pd.DataFrame(rows))}\n\n{total} samples. Monte Carlo errors reach {table['coverage_mcse'].max():.3f} for a coverage."


def gee_table_1(study):
    return gee_table(study, 0.5, False, TABLE_1)


def gee_table_4(study):
    return gee_table(study, 1.5, True, TABLE_4)


def unstructured(study):
    """The spread of the estimates says whose SEs are right."""
    rows = []
    for sigma, misspecified, published in ((0.5, False, TABLE_1), (1.5, True, TABLE_4)):
        table = study(
            lambda rng, own=(sigma, misspecified): designs.fulton(rng, *own),
            lambda data: as_fulton_reports(
                zb.ClusteredZIB("y ~ x + question", data, cluster="person").gee("unstructured")
            ),
            fulton_truth(sigma),
            share=2,
        ).table
        measures = {
            "SD": table["sd"],
            "our mean SE": table["mean_se"],
            "the paper's": numbers(published["unstructured"][0]),
        }
        for measure, values in (measures | {"our coverage": table["coverage"]}).items():
            cells = {f"β{k - 1}" if k else "P(susceptible)": f"{own:.3f}" for k, own in enumerate(values)}
            rows.append({"σ": sigma, "samples": f"{table['samples'].iloc[0]:,}", "measure": measure} | cells)
    return markdown(pd.DataFrame(rows))


def ipw(study):
    def estimate(data):
        model = zb.ZIB("y ~ x2 + x3 + x4 + x5 + x6", data, trials="m", zero="~ x2 + x6 + w4")
        return {"IPW": by_wald(model.ipw("~ y + x2 + w4")), "complete rows": by_wald(model.mle())}

    table = study(
        designs.thesis_incomplete, estimate, [*designs.THESIS_BETA[:6], *designs.THESIS_GAMMA], share=5
    ).table
    return beside(
        table,
        sd=".2771 .0872 .0773 .0545 .0938 .1549 .2181 .1845 .3650 .1812" + " ?" * 10,
        mean_se=".2888 .0854 .0789 .0559 .0928 .1631 .2182 .1805 .3557 .1778" + " ?" * 10,
    )


def _null_models(rng, n=300):
    """Each inflated model, on data that have no structural zeros."""
    x, g = rng.normal(size=n), np.arange(n) // 4
    p, mean = expit(0.8 * x - 0.3), np.exp(0.7 + 0.6 * x)

    def data(y):
        return {"y": y, "x": x, "g": g}

    shares = rng.multinomial(5, softmax(np.c_[0.5 * x, -0.5 * x, 0 * x + 0.7], axis=1))
    return {
        "ZIB": zb.ZIB("y ~ x", data(rng.binomial(5, p)), trials=5),
        "MarginalZIB": zb.MarginalZIB("y ~ x", data(rng.binomial(5, p)), trials=5),
        "ZIM": zb.ZIM("a + b + c ~ x", pd.DataFrame(shares, columns=list("abc")).assign(x=x)),
        "ClusteredZIB": zb.ClusteredZIB(
            "y ~ x", data(rng.random(n) < ndtr(0.8 * x + 0.6 * rng.normal(size=n)[g])), cluster="g"
        ),
        "ZIBetaBinomial": zb.ZIBetaBinomial(
            "y ~ x", data(rng.binomial(8, rng.beta(5 * p, 5 - 5 * p))), trials=8
        ),
        "ZIP": zb.ZIP("y ~ x", data(rng.poisson(mean))),
        "ZINB": zb.ZINB("y ~ x", data(rng.poisson(mean * rng.gamma(3, 1 / 3, n)))),
        "ZIOrdinal": zb.ZIOrdinal("y ~ x", data(np.digitize(1.5 * x + rng.logistic(size=n), [-1, 0, 1.2]))),
    }


def size(study, samples=500):
    warnings.simplefilter("ignore", zb.ZibayesWarning)
    p_values = {}
    for k in range(samples):
        rng = np.random.default_rng([5, k])
        for name, model in _null_models(rng).items():
            p_values.setdefault(f"`{name}`", []).append(model.map().zero_inflation_test().p_value)
        if k < samples // 4:
            x, z = rng.normal(size=(2, 150))
            model = zb.ZIB(
                "y ~ x", {"y": rng.binomial(5, expit(0.8 * x - 0.3)), "x": x, "z": z}, trials=5, zero="~ z"
            )
            found = model.map().zero_inflation_test(19, seed=k, progressbar=False)
            p_values.setdefault('`ZIB`, `zero="~ z"`, 19 simulated data sets', []).append(found.p_value)
    rows = [
        {"model": name, "samples": len(own)}
        | {
            f"rejected at {level:.2f}": f"{np.mean(np.array(own) <= level):.3f} ± {np.sqrt(level * (1 - level) / len(own)):.3f}"
            for level in (0.05, 0.1)
        }
        for name, own in p_values.items()
    ]
    return markdown(pd.DataFrame(rows))


if __name__ == "__main__":
    run(__doc__, {study.__name__: study for study in (gee_table_1, gee_table_4, unstructured, ipw, size)})
