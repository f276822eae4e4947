"""Hold PyMC's draws of `pymc_model()` against those of zibayes: `bands` for posteriors, and `priors` for priors."""

import logging
import warnings
from unittest import mock

import numpy as np
import pymc as pm
from scipy import stats

import calibration
import zibayes as zb
from common import run_studies

CORE = ("ZIB", "MarginalZIB", "ZIM", "ClusteredZIB", "FractionalBinomial")
TRUTH = {"ZIM": (0.3, 0.6, -0.2, -0.5, -0.7), "ClusteredZIB": (0.2, 0.6, -0.7, -0.3)}
DRAWS, PRIOR_DRAWS = 1000, 4000


def limits(fit):
    return fit.band("x").table[["estimate", "lower", "upper"]].to_numpy()


def bands(settings):
    """Compare the mean band of several runs of each sampler, in the Monte Carlo errors that the runs' scatter shows."""
    runs = settings.replications
    for name in CORE:
        build = calibration.MODELS[name][0]
        model = build(np.random.default_rng(1), np.array(TRUTH.get(name, (0.2, 0.6, -0.7, 0.5))))
        options = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
        trace = pm.sample(
            DRAWS, chains=4 * runs, tune=400, model=model.pymc_model(), random_seed=1, **options
        )
        fits = [model.from_idata(trace.isel(chain=slice(4 * k, 4 * k + 4))) for k in range(runs)]
        with mock.patch("zibayes.bands.posterior._MOST_DRAWS", 0):  # or zibayes could add draws of its own
            theirs = np.array(list(map(limits, fits)))
            ours = np.array([limits(model.sample(DRAWS, seed=k, progressbar=False)) for k in range(runs)])
        z = stats.ttest_ind(theirs, ours, equal_var=False).statistic
        widths = np.diff(ours.mean(axis=0)[:, 1:])
        yield {
            "model": f"`{name}`",
            "root mean square z": f"{np.sqrt(np.mean(z**2)):.2f}",
            "largest z": f"{np.abs(z).max():.1f}",
            "largest difference, in band widths": f"{np.abs((theirs - ours).mean(axis=0) / widths).max():.3f}",
            "PyMC's divergences": int(trace.sample_stats["diverging"].sum()),
        }


def prior_models():
    """Yield the core models under their defaults, and those of the calibration study under its stated priors."""
    rng = np.random.default_rng(1)
    for name in (*CORE, "ZIOrdinal"):
        yield f"`{name}`, default priors", calibration.drawn(name, rng)[1]
    for name, (build, stated) in calibration.STATED.items():
        priors = {part: {term: it[0] for term, it in by_term.items()} for part, by_term in stated.items()}
        truth = [law.median() for by_term in stated.values() for _, law in by_term.values()]
        yield f"{name}, stated priors", build(rng, priors, *truth)


def priors(_settings):
    """Test each variable of `sample_prior()`, and each simulated response, against `pm.sample_prior_predictive`."""
    for name, model in prior_models():
        ours = model.sample_prior(5 * PRIOR_DRAWS, seed=1).to_idata(prior=True, seed=1)
        theirs = pm.sample_prior_predictive(
            PRIOR_DRAWS, model=model.pymc_model(), random_seed=1, compile_kwargs={"mode": "FAST_COMPILE"}
        )
        found = []
        for group in ("prior", "prior_predictive"):
            for variable, values in theirs[group].items():
                pair = (
                    it[group][variable].to_numpy().reshape(-1, values[0, 0].size) for it in (ours, theirs)
                )
                found.append(stats.ks_2samp(*pair, method="asymp"))
        p_values = np.concatenate([test.pvalue for test in found])
        yield {
            "model": name,
            "values": len(p_values),
            "largest distance": f"{max(test.statistic.max() for test in found):.3f}",
            "least p-value times their number": f"{min(p_values.min() * len(p_values), 1):.2f}",
        }


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore", zb.ZibayesWarning)
    run_studies(__doc__, "pymc.md", [bands, priors], replications=8)
