"""The far quantiles of the default posterior against a run 100 times as long, on the band study's hardest design.

Of `--replications` samples, the twenty whose default run has the least tail ESS are kept. That run is the worst of
many, so each sample is also run with another seed.
"""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import zibayes as zb
from common import markdown, options, publish
from posteriors import BINARY, binary_data, binary_model

KEPT, LONGER, SHARE = 20, 100, 0.005


def sampled(number, **keywords):
    data = binary_data(np.random.default_rng([2022, number]), BINARY["M2"], 0.5, 500)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", zb.ZibayesWarning)
        fit = binary_model(data).sample(progressbar=False, cores=1, **keywords)
    draws = np.concatenate([fit.idata.posterior[part] for part in ("main", "zero")], axis=2)
    return draws, fit.summary().ess_tail.min(), fit.converged


def compared(number, draws):
    """Return the share of draws beyond each far quantile of a long run, for two default runs and for its pieces."""
    again = sampled(number, seed=number + 2 * 10**6)[0]
    long, _, converged = sampled(number, draws=LONGER * draws.shape[1], seed=number + 10**6)
    assert converged
    lower, upper = np.quantile(long, [SHARE, 1 - SHARE], axis=(0, 1))

    def beyond(run):
        return np.append((run < lower).mean(axis=(0, 1)), (run > upper).mean(axis=(0, 1)))

    return np.array([beyond(run) for run in (draws, again, *np.split(long, LONGER, axis=1))])


def row(name, shares, errors):
    z = (shares - SHARE) / errors
    return {
        "run": name,
        "quantiles": z.size,
        "mean share of draws beyond": f"{shares.mean():.5f}",
        "mean Monte Carlo error": f"{errors.mean():.5f}",
        "root mean square z": f"{np.sqrt((z**2).mean()):.2f}",
        "beyond 2 errors": f"{(np.abs(z) > 2).mean():.1%}",
        "beyond 3": f"{(np.abs(z) > 3).mean():.1%}",
        "range of z": f"{z.min():.1f} to {z.max():.1f}",
    }


def main():
    settings = options(__doc__, replications=100)
    with Parallel(settings.jobs) as parallel:
        runs = parallel(delayed(sampled)(k, seed=k) for k in range(settings.replications))
        hardest = sorted(range(len(runs)), key=lambda k: runs[k][1])[:KEPT]
        kept, again, *pieces = np.hstack(parallel(delayed(compared)(k, runs[k][0]) for k in hardest))
    errors = np.std(pieces, axis=0, ddof=1) * np.sqrt(1 + 1 / LONGER)
    shares = {
        "chosen for its low ESS": kept,
        "with another seed": again,
        "the long run's pieces": np.array(pieces),
    }
    rows = [row(name, of_run, errors) for name, of_run in shares.items()]
    publish("simulations.md", "tails", markdown(pd.DataFrame(rows)), settings.write)


if __name__ == "__main__":
    main()
