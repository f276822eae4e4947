"""One table of each paper's simulation study, ours beside the published figures."""

import numpy as np
import pandas as pd
from scipy.special import expit

import designs
import zibayes as zb
from common import markdown, numbers, options, publish

MEASURES = {"bias": "bias", "sd": "SD", "mean_se": "mean SE", "coverage": "coverage"}
THESIS_TERMS = "x2 + x3 + x4 + x5 + x6 + x7"


def beside(table, **published):
    """Each cell is ours, then the paper's in brackets."""
    out = pd.DataFrame({"coefficient": [": ".join(np.atleast_1d(name)) for name in table.index]})
    out["truth"] = [f"{value:.3g}" for value in table["truth"]]
    for measure, title in MEASURES.items():
        theirs = published.get(measure, np.full(len(table), np.nan))
        theirs = numbers(theirs) if isinstance(theirs, str) else theirs
        pairs = zip(table[measure], theirs, strict=True)
        out[title] = [f"{a:z.3f}" + ("" if np.isnan(b) else f" ({b:z.3f})") for a, b in pairs]
    counts = f"{table['samples'].iloc[0]:,} samples and {table['failures'].iloc[0]} failures"
    errors = (
        f"{table['bias_mcse'].max():.3f} for a bias and {table['coverage_mcse'].max():.3f} for a coverage"
    )
    return f"{markdown(out)}\n\n{counts}. Monte Carlo errors reach {errors}."


def by_wald(fit):
    """The papers report plain Wald limits."""
    return fit.summary(method="wald") if fit.converged else None


def zib(study):
    gamma = (-0.55, -0.7, -1, 0.45, 0)
    found = study(
        lambda rng: designs.thesis_zib(
            rng, designs.thesis_covariates(rng, (4, 5, 6), (200, 170, 130)), gamma
        ),
        lambda data: by_wald(
            zb.ZIB(f"y ~ {THESIS_TERMS}", data, trials="m", zero="~ x2 + x6 + w4 + w5").mle()
        ),
        [*designs.THESIS_BETA, *gamma],
    )
    return beside(
        found.table,
        bias=".0009 .0092 .0027 -.0066 -.0096 .0081 .0010 -.0170 -.0094 -.0395 .0157 .0010",
        sd=".2925 .0856 .0766 .0518 .0828 .1418 .0664 .2545 .1740 .3687 .1554 .2922",
        mean_se=".2910 .0858 .0764 .0521 .0832 .1418 .0647 .2497 .1702 .3631 .1508 .2874",
        coverage=".9490 .9498 .9480 .9508 .9518 .9500 .9436 .9514 .9470 .9548 .9506 .9510",
    )


def marginal(study):
    beta, gamma = (-0.25, -0.9, 0.3, -0.8, 1, 0, 0, 0), (-0.7, 0, -0.4, 0.6, -0.5, 0.7, 0, 0)
    terms = f"{THESIS_TERMS} + x8"
    found = study(
        lambda rng: designs.ali(rng, beta, gamma),
        lambda data: by_wald(
            zb.MarginalZIB(f"y ~ {terms}", data, trials="m", susceptibility=f"~ {terms}").mle()
        ),
        [*beta, *gamma],
    )
    return beside(
        found.table,
        bias="-.0308 -.0116 .0015 -.0073 .0117 .0062 .0094 .0052 -.1443 .0959 -.0982 .2043 -.2137 .1716 .0007 .0235",
        sd=".4602 .1117 .0935 .0843 .1163 .2170 .1774 .2533 1.3297 .4019 .3135 .4312 .5275 .7809 .5245 .7620",
        mean_se=".4648 .1105 .0883 .0825 .1156 .2131 .1727 .2520 1.2953 .3744 .2950 .3885 .4697 .7365 .4851 .7235",
        coverage=".953 .949 .945 .946 .958 .945 .938 .943 .961 .947 .957 .953 .949 .954 .945 .949",
    )


def with_probability(summary, name, sign=1):
    """A summary whose constant `zero` is replaced by its probability, with a Wald interval on that scale."""
    estimate = expit(sign * summary.loc[("zero", "Intercept"), "estimate"])
    se = estimate * (1 - estimate) * summary.loc[("zero", "Intercept"), "se"]
    return with_first_row(summary.drop("zero", level=0), name, estimate, se)


def with_first_row(summary, name, estimate, se):
    row = {
        "estimate": estimate,
        "se": se,
        "lower": estimate - 1.959964 * se,
        "upper": estimate + 1.959964 * se,
    }
    return pd.concat([pd.DataFrame(row, pd.MultiIndex.from_tuples([name])), summary])


def zim(study):
    first, second = (0.3, 1.2, 0.5, -0.75, -1, 0.8, 0), (0.5, 0.5, 0, -0.5, 0.5, -1.1, 0)
    found = study(
        lambda rng: designs.thesis_zim(rng, first, second, zero=0.25),
        lambda data: with_probability(
            zb.ZIM(f"a + b + c ~ {THESIS_TERMS}", data).mle().summary(method="wald"), ("zero", "probability")
        ),
        [0.25, *first, *second],
    )
    return beside(
        found.table,
        bias="-.0009 .0044 .0146 .0042 -.0093 -.0071 .0060 .0006 .0036 .0077 -.0005 -.0064 .0081 -.0167 .0013",
        sd=".0210 .3847 ? .1010 ? ? .1847 .0853 .3771 .0942 .1002 .0646 ? ? .0868",
        mean_se=".0208 .3797 .0988 ? .0651 .1185 ? .0843 ? .0945 .0999 .0639 .0876 ? .0856",
        coverage=".9488 .9480 ? .9442 .9460 .9538 .9504 .9490 ? .9494 .9474 .9510 ? ? .9492",
    )


def as_fulton_reports(fit):
    """P(susceptible), sigma and the population-averaged coefficients."""
    if not fit.converged:
        return None
    summary = fit.summary(method="wald")
    table, parts = fit.population_averaged(method="wald"), summary.index.get_level_values("part")
    if "sigma" in parts:
        sigma = np.exp(summary.loc[("sigma", "Intercept"), "estimate"])
        table = with_first_row(
            table, ("sigma", "SD"), sigma, sigma * summary.loc[("sigma", "Intercept"), "se"]
        )
    if "zero" in parts:
        table = with_probability(
            pd.concat([summary.loc[["zero"]], table]), ("zero", "P(susceptible)"), sign=-1
        )
    return table


def fulton_truth(sigma):
    terms = ["Intercept", "x", *(f"question[T.{k}]" for k in range(2, 6))]
    marginal = {
        ("main", term): value
        for term, value in zip(terms, designs.FULTON_GAMMA / np.hypot(1, sigma), strict=True)
    }
    return {("zero", "P(susceptible)"): designs.FULTON_SUSCEPTIBLE, ("sigma", "SD"): sigma} | marginal


def clustered(study):
    def estimate(data):
        models = {
            label: zb.ClusteredZIB("y ~ x + question", data, cluster="person", zero=zero)
            for label, zero in [("ML", "~ 1"), ("GLMM", None)]
        }
        return {label: as_fulton_reports(model.mle()) for label, model in models.items()}

    table = study(lambda rng: designs.fulton(rng, 0.5), estimate, fulton_truth(0.5), share=0.5).table
    means = numbers(".700 .499 0 .895 -.448 -.358 .179 .358 1.352 -.444 .570 -.301 -.239 .114 .224")
    return beside(
        table,
        bias=means - table["truth"].to_numpy().round(3),
        sd=".014 .040 .039 .027 .051 .050 .051 .050 .047 .029 .028 .034 .033 .032 .031",
        mean_se=".014 .039 .040 .027 .051 .051 .050 .051 .046 .030 .025 .034 .034 .032 .032",
        coverage=".949 .953 .959 .949 .951 .956 .949 .948 0 0 0 .013 .060 .489 .015",
    )


def fractional(study):
    theta, terms = (-1, 1, 2, 1, 0, -1), "~ 0 + x1 + x2"
    found = study(
        lambda rng: designs.breece_lee(rng, theta, n=400, trials=10),
        lambda data: by_wald(
            zb.FractionalBinomial(f"y {terms}", data, trials=10, hurst=terms, dependence=terms).mle()
        ),
        theta,
        share=0.5,
    )
    return beside(found.table, bias="0 0 -.03 -.03 .15 -.02", sd=".07 .06 .33 .21 .26 .27")


def run(description, studies):
    """Run the studies named on the command line. Each takes a function that runs a simulation."""
    settings = options(description, replications=1000, choices=studies)

    def study(*arguments, share=1.0):
        return zb.simulation_study(
            *arguments, replications=int(share * settings.replications), seed=1, n_jobs=settings.jobs
        )

    for name in settings.only or studies:
        publish("simulations.md", name, studies[name](study), settings.write)


if __name__ == "__main__":
    run(__doc__, {study.__name__: study for study in (zib, marginal, zim, clustered, fractional)})
