"""LOO against refitting every row, and Bayes factors against integrals on a grid."""

import sys
import warnings
from pathlib import Path

import numpy as np

import zibayes as zb
from common import run_studies

sys.path.append(str(Path(__file__).resolve().parent.parent / "tests" / "comparison"))
from grid_integrals import MODELS, exact

# In the data's units, so that they stay the same when a row is dropped.
PRIORS = {"main": zb.Prior("Normal", sigma=2), "zero": zb.Prior("Normal", sigma=1.5)}


def visits(data, seed):
    formula = "ovisits ~ health + chronic + age + gender + school + income + insurance"
    return zb.ZIP(formula, data, priors=PRIORS).sample(seed=seed, progressbar=False)


def log_evidence(fit):
    return zb.bayes_factor(fit, fit).log_marginal_likelihoods[0]


def loo(settings):
    """Each row is dropped from the data, and the model is built and sampled again."""
    data = zb.datasets.load("nmes").head(300)
    fits = [visits(data, seed) for seed in range(settings.replications)]
    rough, default = ([fit.loo(refit=refit) for fit in fits] for refit in (False, True))
    influential, averaged, best = np.mean([it.pareto_k for it in rough], axis=0) > 0.5, [], []
    whole = log_evidence(fits[0])
    for row in data.index:
        fit = visits(data.drop(row), seed=1000 + row)
        averaged.append(fit.log_score(data.loc[[row]]).item())
        best.append(whole - log_evidence(fit) if influential[row] else averaged[-1])
    high = [it.refitted.sum() for it in default]
    print(f"{influential.sum()} influential rows; from {min(high)} to {max(high)} refitted")
    yield {"method": "refitting every row", "elpd": f"{sum(best):.2f}", "SD over seeds": ""}
    for name, found in {"`loo()`": default, "`loo(refit=False)`": rough}.items():
        values = [it.elpd for it in found]
        yield {
            "method": name,
            "elpd": f"{np.mean(values):.2f}",
            "SD over seeds": f"{np.std(values, ddof=1):.2f}",
        }
    yield {
        "method": "refitting every row, with `log_score` for all",
        "elpd": f"{sum(averaged):.2f}",
        "SD over seeds": "",
    }


def factors(settings):
    salamanders = zb.datasets.load("salamanders")
    pairs = {
        f"{a} / {b}": (MODELS[a][0](), MODELS[b][0](), exact(a) - exact(b))
        for a, b in [
            ("ZIB, a slope", "ZIB, no slope"),
            ("ZIP, a random intercept", "ZIP"),
            ("ordinal", "ordinal, unlike priors"),
        ]
    }
    larger, smaller = (
        zb.ZIP(f"count ~ mined + {terms}", salamanders)
        for terms in ("s(DOY) + (1 | site) + (1 | spp)", "spp")
    )
    pairs["salamanders: a smooth and crossed intercepts / neither"] = larger, smaller, np.nan
    for name, (*models, truth) in pairs.items():
        found = [
            zb.bayes_factor(
                *(model.sample(seed=2 * seed + k, progressbar=False) for k, model in enumerate(models))
            )
            for seed in range(settings.replications)
        ]
        values = np.array([it.log_factor for it in found])
        yield {
            "models": name,
            "on a grid": f"{truth:.3f}".replace("nan", ""),
            "mean `log_factor`": f"{values.mean():.3f}",
            "largest miss": f"{np.abs(values - truth).max():.3f}".replace("nan", ""),
            "SD over seeds": f"{values.std(ddof=1):.4f}",
            "mean `error`": f"{np.mean([it.error for it in found]):.4f}",
        }


if __name__ == "__main__":
    warnings.simplefilter("ignore", zb.ZibayesWarning)
    run_studies(__doc__, "comparing.md", [loo, factors], replications=20)
