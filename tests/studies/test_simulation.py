"""Simulation studies."""

import gc
import tracemalloc

import joblib
import numba
import numpy as np
import pandas as pd
import pytest
from dask import distributed
from scipy import special

import zibayes as zb
from cases import BY_NAME

CASE = BY_NAME["zib"]


def design():
    """Defined here, so that workers get the functions by value and need not import this module."""

    def generate(rng, size=200):
        x = rng.normal(size=size)
        return pd.DataFrame({"x": x, "y": (rng.random(size) > 0.3) * rng.binomial(6, special.expit(0.2 + x))})

    def estimate(data):
        return zb.ZIB("y ~ x", data, trials=6).mle()

    def everything(data):
        model = zb.ZIB("y ~ x", data, trials=6)
        posterior = model.sample(100, chains=2, tune=100)  # no seed: the study must supply one
        return {
            "posterior": posterior.summary(),
            "band": model.mle().band("x", quantity="conditional_probability"),
        }

    return generate, estimate, everything, lambda table: special.expit(0.2 + table["x"])


GENERATE, ESTIMATE, EVERYTHING, CURVE = design()


TRUTH = [0.2, 1, special.logit(0.3)]


def study(estimate=ESTIMATE, **keywords):
    return zb.simulation_study(
        GENERATE, estimate, TRUTH, true_curve=CURVE, seed=1, progressbar=False, **keywords
    )


def test_study_table_is_what_its_replicates_give():
    seen = []

    def estimate(data):
        if len(seen) % 10 == 9:
            seen.append(None)
            raise zb.ZibayesError("one in ten")
        seen.append(ESTIMATE(data).summary())
        return seen[-1]

    found = study(estimate, replications=100)
    values = np.array([summary.loc["main", "x"] for summary in seen if summary is not None]).T
    covered = (values[2] <= 1) & (values[3] >= 1)
    expected = {
        "bias": values[0].mean() - 1,
        "bias_mcse": values[0].std(ddof=1) / 90**0.5,
        "sd": values[0].std(ddof=1),
        "mean_se": values[1].mean(),
        "rmse": np.mean((values[0] - 1) ** 2) ** 0.5,
        "coverage": covered.mean(),
        "length": (values[3] - values[2]).mean(),
        "samples": 90,
        "failures": 10,
    }
    assert found.table.loc["main", "x"][list(expected)].to_dict() == pytest.approx(expected)
    assert found.errors == {"one in ten": 10}
    assert covered.mean() > 0.85


@pytest.mark.slow
def test_results_do_not_depend_on_the_workers():
    def both(n_jobs):
        found = study(EVERYTHING, replications=4, n_jobs=n_jobs)
        return [
            found.table,
            found.bands,
            CASE.mle.bootstrap(60, seed=1, n_jobs=n_jobs, progressbar=False).refits,
        ]

    alone, processes = both(1), both(2)
    local = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 1, "threads_per_worker": 2}
    with distributed.LocalCluster(**local) as cluster, distributed.Client(cluster) as client:
        with joblib.parallel_config(backend="dask"):
            on_dask = both(None)
        assert client.run(lambda dask_worker: dask_worker.state.executed_count).popitem()[1] >= 2
    for expected, *others in zip(alone, processes, on_dask, strict=True):
        for other in others:
            pd.testing.assert_frame_equal(other, expected, check_exact=True)


@pytest.mark.slow
def test_replicates_compile_nothing_and_keep_no_fits():
    study(EVERYTHING, replications=2)
    sizes = []

    def measured(data):
        gc.collect()
        sizes.append(tracemalloc.get_traced_memory()[0])
        return EVERYTHING(data)

    tracemalloc.start()
    with numba.core.event.install_recorder("numba:compile") as compilations:
        study(measured, replications=8)
    tracemalloc.stop()
    assert not compilations.buffer
    assert (sizes[-1] - sizes[2]) / 5 < 15_000  # one fit with its model takes several times this


@pytest.mark.parametrize(
    ("estimate", "message"),
    [
        (lambda data: zb.ZIB("y ~ w", data).mle(), "All 3 replicates failed.*'w'"),
        (lambda data: 1.0, "must return a fit"),
        (lambda data: zb.ZIB("y ~ 1", data, trials=6).mle(), "truth must have 2 values"),
    ],
    ids=["all fail", "wrong type", "wrong length"],
)
def test_mistakes_in_a_study(estimate, message):
    with pytest.raises(zb.ZibayesError, match=message):
        study(estimate, replications=3)


def test_whatever_is_missing_from_a_replicate_is_a_failure():
    table = pd.DataFrame(
        {"estimate": [1.0, np.nan], "se": 1.0, "lower": 0.0, "upper": np.inf}, ["x", "other"]
    )
    outcomes = iter(
        [None, {"a": table}, {"a": table, "b": table}, {"a": table, "b": table.assign(se=np.nan)}]
    )
    with pytest.warns(zb.DataWarning, match="truth names 'X', which no estimator gave"):
        found = zb.simulation_study(
            GENERATE, lambda data: next(outcomes), {"x": 1, "X": 0}, replications=4, progressbar=False
        )
    assert found.table[["samples", "failures", "coverage"]].to_numpy().tolist() == [[3, 1, 1], [1, 3, 1]]
    assert found.errors == {}
    with pytest.warns(zb.DataWarning, match="The study is empty"):
        zb.simulation_study(GENERATE, ESTIMATE, true_curve=CURVE, replications=2, progressbar=False)
