"""Time zibayes and its peers on the same data, in one run, and check that they agree.

Needs R with glmmTMB, VGAM and lme4, and the extra `benchmarks`. Each measurement of zibayes is also made
in a fresh process with empty caches, for the cold first call.
"""

import argparse
import itertools
import json
import logging
import os
import subprocess
import sys
import tempfile
import time
import timeit
import tracemalloc
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import designs
import zibayes as zb
from common import markdown, publish
from posteriors import growing, growing_model

MAIN = "poor + excellent + chronic + age + female + married + school + income + medicaid"
ZERO = "poor + female + school + medicaid"


def nmes():
    data = zb.datasets.load("nmes").query("2 <= office_visits <= 25")
    levels = {"poor": "health", "excellent": "health", "female": "gender"}
    indicators = {name: data[column] == name for name, column in levels.items()}
    indicators |= {name: data[name] == "yes" for name in ("married", "medicaid")}
    return data.assign(**{name: values.astype(int) for name, values in indicators.items()})


def nmes_zib(data):
    return zb.ZIB(f"nvisits ~ {MAIN}", data, trials="office_visits", zero=f"~ {ZERO}")


def services_glmm(data):
    return zb.ClusteredZIB("used ~ service + chronic", data, cluster="person", zero=None)


def seconds(work, repeats=7, number=1):
    """The median time of a call, after one to warm the caches."""
    work()
    return float(np.median(timeit.repeat(work, number=number, repeat=repeats))) / number


def timed(work):
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def in_r(peer, data, *arguments):
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder) / "data.csv", index=False)
        command = [
            "Rscript",
            Path(__file__).with_name("peers.R"),
            peer,
            Path(folder) / "data.csv",
            *arguments,
        ]
        return json.loads(
            subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines()[-1]
        )


def duration(value):
    return (
        f"{value:.3g} s"
        if value >= 1
        else f"{value * 1e3:.3g} ms"
        if value >= 1e-3
        else f"{value * 1e6:.3g} µs"
    )


def row(work, ours, peer, ratio, target, met):
    return {
        "work": work,
        "zibayes": ours,
        "peer": peer,
        "ratio": f"{ratio:.1f}",
        "target": target,
        "met": "yes" if met else "**no**",
    }


def faster(work, ours, peer_name, theirs, target):
    return row(
        work,
        duration(ours),
        f"{peer_name} {duration(theirs)}",
        theirs / ours,
        f"≥ {target}",
        theirs / ours >= target,
    )


def least_ess(posterior, names):
    import arviz

    return min(
        float(arviz.ess(posterior[name].to_numpy()[(..., *k)]))
        for name in names
        for k in np.ndindex(posterior[name].shape[2:])
    )


def mle():
    data = nmes()
    ours, peers = (
        seconds(lambda: nmes_zib(data).mle().summary(method="wald"), 21),
        {peer: in_r(peer, data) for peer in ("glmmTMB", "VGAM")},
    )
    for result in peers.values():
        assert abs(result["loglik"] - nmes_zib(data).mle().loglik) < 1e-3, peers
    for name, result in peers.items():
        yield faster("NMES ZIB, data frame to MLE summary", ours, name, result["seconds"], 10)


def refit():
    fit = nmes_zib(nmes()).mle()
    ours = seconds(lambda: fit.bootstrap(200, seed=1, progressbar=False), 5) / 200
    yield faster("one bootstrap refit of it", ours, "glmmTMB", in_r("glmmTMB refit", nmes())["seconds"], 100)


def posterior():
    import bambi

    data = nmes()

    def theirs(seed):
        formula = bambi.Formula(f"p(nvisits, office_visits) ~ {MAIN}", f"psi ~ {ZERO}")
        model = bambi.Model(formula, data, family="zero_inflated_binomial")
        return model.fit(chains=4, inference_method="nutpie", random_seed=seed, progressbar=False).posterior

    nmes_zib(data).sample(seed=0, progressbar=False), theirs(0)
    fits = [timed(lambda k=k: nmes_zib(data).sample(seed=k, progressbar=False)) for k in (1, 2, 3)]
    ours = np.median([fit.summary().ess_bulk.min() / taken for fit, taken in fits])
    draws, taken = timed(lambda: theirs(1))
    table = fits[0][0].summary().loc["main"]
    assert all(
        abs(float(draws[term].mean()) - table.estimate[term]) < 0.2 * table.se[term] for term in table.index
    )
    rate = least_ess(draws, [name for name in draws.data_vars if draws[name].ndim == 2]) / taken
    yield row(
        "NMES ZIB posterior, least bulk ESS per second",
        f"{ours:.0f}",
        f"Bambi with nutpie {rate:.0f}",
        ours / rate,
        "≥ 5",
        ours >= 5 * rate,
    )


def log_density():
    import pymc as pm
    import pytensor

    data = nmes()
    fit = zb.ZIB(f"nvisits ~ {MAIN}", data, trials="office_visits", zero=f"~ {ZERO}", priors="flat").mle()
    x, w = (np.c_[np.ones(len(data)), data[terms.split(" + ")]].astype(float) for terms in (MAIN, ZERO))
    with pm.Model() as stock:
        main, zero = pm.Flat("main", shape=10), pm.Flat("zero", shape=5)
        psi, p = pm.math.sigmoid(-(w @ zero)), pm.math.sigmoid(x @ main)
        pm.ZeroInflatedBinomial("y", psi, data.office_visits.to_numpy(), p, observed=data.nvisits.to_numpy())

    def compiled(model):
        outputs = pm.pytensorf.rewrite_pregrad(model.logp())
        function = pm.compile(
            model.value_vars, [outputs, *pytensor.grad(outputs, model.value_vars)], mode="NUMBA"
        )
        transforms = [model.rvs_to_transforms[rv] for rv in model.free_RVs]
        values = [fit.coef[part].to_numpy(copy=True) for part in ("main", "zero")]
        point = [
            value if own is None else own.forward(value)
            for own, value in zip(transforms, values, strict=True)
        ]
        assert abs(function(*point)[0] - fit.loglik) < 1e-6
        return seconds(lambda: function.vm.jit_fn(*point), number=300)

    theirs, likelihood = compiled(stock), fit._specification.problem.likelihood
    ours = seconds(lambda: likelihood.value_and_gradient(fit._result.internal.point), number=300)
    yield faster(
        "its log density and gradient, as `mle` and `sample` compute them", ours, "stock PyTensor", theirs, 4
    )
    yield faster(
        "the same through `pymc_model()`", compiled(fit.model.pymc_model()), "stock PyTensor", theirs, 4
    )


def clustered_mle():
    data = zb.datasets.load("nmes_services")
    loglik = services_glmm(data).mle().loglik
    for nodes in (5, 7, 11, 15, 25):  # the fewest that reach the same answer
        if abs((theirs := in_r("glmer", data, str(nodes)))["loglik"] - loglik) < 1e-3:
            break
    else:
        raise AssertionError((theirs, loglik))
    ours = seconds(lambda: services_glmm(data).mle().summary(method="wald"))
    yield faster(
        "clustered probit MLE on `nmes_services`", ours, f"glmer, {nodes} nodes,", theirs["seconds"], 10
    )


def clustered_posterior():
    import nutpie
    import pymc as pm

    data = designs.fulton(np.random.default_rng(1), sigma=0.5)

    def plain(seed, draws):
        x = np.c_[np.ones(len(data)), data.x, pd.get_dummies(data.question, drop_first=True)].astype(float)
        y = data.y.to_numpy().reshape(-1, 5)
        with pm.Model() as model:
            main, zero, log_sigma = (
                pm.Normal("main", 0, 2.5, shape=6),
                pm.Normal("zero", 0, 1.5),
                pm.Normal("sigma", 0, 1),
            )
            eta = (x @ main).reshape(y.shape) + pm.math.exp(log_sigma) * pm.Normal("u", shape=len(y))[:, None]
            alive = pm.logcdf(pm.Normal.dist(), (2 * y - 1) * eta).sum(axis=1) - pm.math.log1pexp(zero)
            pm.Potential(
                "y",
                pm.math.switch(
                    y.any(axis=1), alive, pm.math.logaddexp(alive, -pm.math.log1pexp(-zero))
                ).sum(),
            )
        compiled = nutpie.compile_pymc_model(model)
        return nutpie.sample(
            compiled, draws=draws, tune=min(draws, 400), chains=4, seed=seed, progress_bar=False
        ).posterior

    def ours(rows):
        return zb.ClusteredZIB("y ~ x + question", rows, cluster="person").sample(seed=1, progressbar=False)

    ours(data.head(300)), plain(0, 10)
    (fit, our_time), (draws, their_time) = timed(lambda: ours(data)), timed(lambda: plain(1, 1000))
    means = np.hstack([draws[name].mean(("chain", "draw")) for name in ("main", "zero", "sigma")])
    assert (np.abs(means - fit.coef) < 0.3 * fit.summary().se).all()
    rate, theirs = (
        fit.summary().ess_bulk.min() / our_time,
        least_ess(draws, ["main", "zero", "sigma"]) / their_time,
    )
    work = "clustered posterior, 2,000 × 5, least bulk ESS per second"
    yield row(
        work,
        f"{rate:.0f}",
        f"PyMC sampling the random effects {theirs:.1f}",
        rate / theirs,
        "≥ 5",
        rate >= 5 * theirs,
    )


def fractional_rows(size, trials):
    rng = np.random.default_rng(1)
    x, z = rng.normal(size=(2, size))
    y = designs.fractional_counts(rng, expit(0.5 * x - 0.7), np.full(size, 0.8), np.full(size, 0.6), trials)
    return pd.DataFrame({"y": y, "x": x, "z": z})


def fractional():
    for trials, size in ((17, 20_000), (200, 2_000)):
        problem = zb.FractionalBinomial(
            "y ~ x", fractional_rows(size, trials), trials=trials
        )._specification.problem
        each = (
            seconds(lambda p=problem: p.likelihood.value_and_gradient(np.array([-0.7, 0.5, 1.4, 0.4]))) / size
        )
        yield {
            "work": f"fractional binomial, log pmf and gradient of a row, N = {trials}",
            "zibayes": duration(each),
        }
    data = fractional_rows(100_000, 20)
    ours, zib = (
        seconds(lambda k=kind: k("y ~ x + z", data, trials=20).mle(), 3)
        for kind in (zb.FractionalBinomial, zb.ZIB)
    )
    script = "import resource, speed; speed.zb.FractionalBinomial('y ~ x + z', speed.fractional_rows(100_000, 20), trials=20).mle(); print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"
    # Through a shell that forks, or the child would inherit this process's own peak.
    peak = (
        int(
            subprocess.run(
                ["sh", "-c", '"$0" -c "$1"; true', sys.executable, script],
                cwd=Path(__file__).parent,
                stdout=subprocess.PIPE,
            ).stdout
        )
        / 1e6
    )
    work = "its MLE on 100,000 distinct rows, N = 20"
    yield row(
        work,
        f"{duration(ours)}, {peak:.2f} GB",
        f"our ZIB {duration(zib)}",
        ours / zib,
        "≤ 30, and under 1 GB",
        ours <= 30 * zib and peak < 1,
    )


def grown(work, small, large):
    peer = f"a tenth of the rows {duration(small)}"
    return row(work, duration(large), peer, large / small, "≤ 12", large <= 12 * small)


def mle_growth():
    times = (seconds(lambda d=data: growing_model(d).mle(), 3) for data in map(growing, (10**5, 10**6)))
    yield grown("MLE, 1,000,000 rows", *times)


def posterior_growth():
    growing_model(growing(500)).sample(seed=1, progressbar=False).loo()
    times = []
    for data in map(growing, (10**4, 10**5)):
        fit, sampling = timed(lambda d=data: growing_model(d).sample(seed=1, progressbar=False))
        times.append(
            (sampling, timed(fit.loo)[1], seconds(lambda f=fit: f.band("x"), 3), timed(fit.predict)[1])
        )
    for work, small, large in zip(("posterior", "LOO", "band", "posterior prediction"), *times, strict=True):
        yield grown(f"{work}, 100,000 rows", small, large)
    fit = growing_model(growing(10**4)).sample(seed=1, progressbar=False)
    tracemalloc.start()
    fit.loo(), fit.predict()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    yield {
        "work": "peak memory of LOO and prediction, 10,000 rows",
        "zibayes": f"{peak / 1e6:.0f} MB",
        "peer": "draws × rows would be 320 MB",
    }


FIRST_CALLS = {
    "NMES ZIB MLE": "speed.nmes_zib(speed.nmes()).mle()",
    "NMES ZIB posterior": "speed.nmes_zib(speed.nmes()).sample(seed=1, progressbar=False)",
    "clustered probit MLE": "speed.services_glmm(speed.zb.datasets.load('nmes_services')).mle()",
    "fractional binomial MLE": "speed.zb.FractionalBinomial('y ~ x', speed.fractional_rows(2000, 20), trials=20).mle()",
}


def first_calls():
    for work, call in FIRST_CALLS.items():
        with tempfile.TemporaryDirectory() as empty:
            environment = os.environ | {"ZIBAYES_CACHE_DIR": empty, "NUMBA_CACHE_DIR": empty}
            command = [sys.executable, "-c", f"import speed; {call}"]
            cold, warm = (
                timed(
                    lambda c=command, e=environment: subprocess.run(
                        c, env=e, cwd=Path(__file__).parent, check=True
                    )
                )[1]
                for _ in range(2)
            )
        yield {
            "work": f"new process: import, then {work}",
            "zibayes": f"{duration(warm)}; with empty caches {duration(cold)}",
        }


TABLES = {
    "estimates": (mle, refit, log_density, clustered_mle, fractional, mle_growth),
    "sampling": (posterior, clustered_posterior, posterior_growth, first_calls),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help=f"any of {', '.join(TABLES)}; by default both")
    parser.add_argument(
        "--write", action="store_true", help="replace the tables in docs/ as well as print them"
    )
    settings = parser.parse_args()
    logging.disable(logging.INFO)
    for name in settings.only or TABLES:
        rows = []
        for result in itertools.chain.from_iterable(benchmark() for benchmark in TABLES[name]):
            print(result, flush=True)
            rows.append(result)
        place = f"PyMC {version('pymc')[0]}" if name == "estimates" else name
        publish("performance.md", place, markdown(pd.DataFrame(rows).fillna("")), settings.write)
