"""New data in the PyMC model, and its draws back as a fit."""

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import zibayes as zb
from cases import BY_NAME, every_model
from helpers import refused
from zibayes._compat import load
from zibayes.estimation.pymc.effects import new_effects
from zibayes.estimation.pymc.log_gamma import with_tabled_gammas

az, pm = load("arviz"), load("pymc")
P, ZIB, ZIP = zb.Prior, BY_NAME["zib"], BY_NAME["zip"]
PLAIN = {"mode": "FAST_COMPILE"}  # PyMC 5 adds to the dict that it is given, so each call gets a copy
STATED = {
    "main": {
        "x": P("HalfNormal", sigma=1),
        "sd(g)": P("Uniform", lower=0, upper=2),
        "cor(g)": P("LKJ", eta=4),
    },
    "zero": P("Beta", alpha=2, beta=5),
}
SMALL = ZIB.model(
    ZIB.data.head(40), zero="~ 1", priors={"main": {"x": STATED["main"]["x"]}, "zero": STATED["zero"]}
)
MIXED = ZIP.model(ZIP.data.query("g < 12"), "x + s(z, k=4) + (1 + x | g)", zero="~ 1", priors=STATED)
pytestmark = pytest.mark.filterwarnings("ignore::zibayes.ConvergenceWarning")


def short_run(graph, draws=12, tune=12):
    step = pm.NUTS(model=graph, compile_kwargs=dict(PLAIN), max_treedepth=4, early_max_treedepth=4)
    options = {"compute_convergence_checks": False, "progressbar": False, "compile_kwargs": dict(PLAIN)}
    return pm.sample(draws, tune=tune, chains=1, step=step, model=graph, random_seed=1, **options)


@pytest.fixture(scope="module")
def small_trace():
    return short_run(SMALL.pymc_model())


@pytest.fixture(scope="module")
def mixed_fit():
    return MIXED.sample(300, chains=1, seed=1, progressbar=False)


def test_the_priors_print_as_pymc_s_own():
    text = " ".join(MIXED.pymc_model().str_repr().split())
    for line in (
        "main ~ Standardised(StudentT(3, 0, 2.5), HalfNormal(0, 1)",
        "zero ~ Logit(Beta(2, 5))",
        "Log(Uniform(0, 2))",
    ):
        assert line in text


@every_model
def test_set_data_gives_the_quantities_that_predict_does(case):
    model, new = case.model(case.data.head(80)), case.data.tail(9).assign(g=list("aabbbcddd"), z=0.3)
    fit, graph = model.sample_prior(10, seed=1), model.pymc_model(deterministics=True)
    pm.set_data(**model.pymc_data(new), model=graph)
    values = {graph[part]: coefficients.to_numpy() for part, coefficients in case.mle.coef.groupby("part")}
    for variable in graph.deterministics:
        expected = case.mle.predict(new, variable.name, method="wald").estimate
        np.testing.assert_allclose(
            variable.eval(values, on_unused_input="ignore", **PLAIN), expected, rtol=1e-8
        )
    found = pm.sample_posterior_predictive(
        fit.idata, graph, predictions=True, progressbar=False, compile_kwargs=dict(PLAIN)
    )
    assert next(iter(found.predictions.values())).shape[2] == (4 if case.cluster else 9)


def test_a_quantity_has_a_gradient():
    graph = SMALL.pymc_model(deterministics=True)
    slope = pt.grad(graph["probability"].sum(), graph["zero"]).eval(
        {graph["main"]: [0.0, 0.0], graph["zero"]: [0.0]}, **PLAIN
    )
    assert slope == pytest.approx(-40 / 8, rel=1e-7)


def test_set_data_with_smooths_and_with_fitted_and_new_groups(mixed_fit):
    new, graph = (
        ZIP.data.head(4).drop(columns="y").assign(g=[3, 50, 50, 51], x=0.0, z=0.1, n=5),
        MIXED.pymc_model(deterministics=True),
    )
    with graph:
        pm.set_data(**MIXED.pymc_data(new))
        drawn = pm.sample_posterior_predictive(
            mixed_fit.idata,
            var_names=["y", "conditional_mean"],
            predictions=True,
            progressbar=False,
            compile_kwargs=dict(PLAIN),
        )
        assert np.isnan(graph.compile_logp(**PLAIN)(graph.initial_point()))
    fitted, first, again, second = drawn.predictions["conditional_mean"].to_numpy()[0].T
    assert fitted.mean() == pytest.approx(mixed_fit.predict(new.head(1), "conditional_mean").estimate.iloc[0])
    standard = (
        np.log(first / second) / np.sqrt(2) / mixed_fit.idata.posterior["main_g_sd"].to_numpy()[0, :, 0]
    )
    assert (first == again).all() and stats.kstest(standard, "norm").pvalue > 0.001


def test_the_effects_of_new_groups_are_independent_standard_normals():
    fitted = pt.dvector()
    graph = new_effects(fitted, 50, 2)
    effects = np.array(
        [graph.eval({fitted: z}, **PLAIN).ravel() for z in np.random.default_rng(1).normal(size=(1000, 3))]
    )
    assert stats.kstest(effects.ravel(), "norm").pvalue > 0.001
    assert stats.kstest((effects**2).sum(axis=1), stats.chi2(100).cdf).pvalue > 0.001
    assert (
        stats.kstest(np.corrcoef(effects.T)[np.triu_indices(100, 1)] * np.sqrt(1000), "norm").pvalue > 0.001
    )


def test_the_log_prior_is_pymc_s(mixed_fit):
    theirs = pm.stats.compute_log_prior(
        mixed_fit.idata.isel(draw=slice(5)),
        model=MIXED.pymc_model(),
        extend_inferencedata=False,
        progressbar=False,
        compile_kwargs=dict(PLAIN),
    )
    assert set(mixed_fit.idata["log_prior"].data_vars) == {
        name for name in theirs.data_vars if not name.endswith("_z") or name == "main_s_z"
    }
    for name, values in mixed_fit.idata["log_prior"].items():
        np.testing.assert_allclose(values[:, :5], theirs[name], atol=1e-6)


@pytest.mark.skipif(not hasattr(az, "psense_summary"), reason="ArviZ 0 has no power-scaling")
def test_arviz_finds_the_same_sensitivity():
    fit = SMALL.sample(seed=1, progressbar=False)
    columns = ["prior", "likelihood"]
    np.testing.assert_allclose(
        az.psense_summary(fit.idata)[columns], fit.sensitivity()[columns], rtol=0.1, atol=0.005
    )


def test_a_fit_s_own_draws_come_back_unchanged(mixed_fit):
    back = MIXED.from_idata(mixed_fit.idata)
    np.testing.assert_allclose(back.predict(), mixed_fit.predict(), rtol=1e-9)
    np.testing.assert_allclose(back.variance_components(), mixed_fit.variance_components(), rtol=1e-9)
    assert "changed" not in repr(back)


def test_pymc_s_draws_become_a_fit(small_trace, tmp_path):
    with SMALL.pymc_model():
        fit = SMALL.from_idata(small_trace)
    np.testing.assert_allclose(fit.coef["main"], small_trace.posterior["main"].mean(("chain", "draw")))
    assert (
        not fit.converged
        and "sampled in PyMC\n" in repr(fit)
        and small_trace.posterior["main"][..., 1].min() > 0
    )
    fit.save(tmp_path / "fit.zb")
    assert repr(zb.load(tmp_path / "fit.zb")) == repr(fit)


def test_an_extended_model_comes_back_but_is_not_fitted_again(tmp_path):
    with SMALL.pymc_model() as graph:
        pm.Normal("earlier_study", graph["main"][1], 0.1, observed=0.4)
    SMALL.from_idata(trace := short_run(graph)).save(tmp_path / "fit.zb")
    fit = zb.load(tmp_path / "fit.zb")
    assert "from a model that was changed there" in repr(fit) and len(fit.predict()) == 40
    with refused("changed in PyMC, so zibayes cannot find its mode"):
        fit.bootstrap()
    # As nutpie returns it, nothing tells this trace from that of another model.
    del trace["constant_data"]
    with refused("seems to be from another model"):
        SMALL.from_idata(trace)
    trace["posterior"]["bias"] = trace.posterior["zero"].sum("zero_term")
    assert "changed there" in repr(SMALL.from_idata(trace))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"terms": "z", "priors": None},
            "its main_term are 'Intercept', 'x', and this model's are 'Intercept', 'z'",
        ),
        ({"terms": "x + (1 | f)"}, "it has no variable 'main_f_log_scale'"),
        ({"data": ZIB.data.tail(40)}, "other data, as its 'y' differs"),
        ({"data": ZIB.data.head(40).eval("x = 2 * x")}, "other data, as its 'main_design' differs"),
        ({"link": "probit"}, "its family, links, .* priors differ"),
        ({"priors": None}, "its family, links, .* priors differ"),
    ],
    ids=["terms", "groups", "rows", "covariate", "link", "priors"],
)
def test_a_trace_from_another_model_is_refused(small_trace, changes, message):
    same = {"data": ZIB.data.head(40), "zero": "~ 1", "priors": SMALL._call.arguments["priors"]}
    with refused(f"from another model: .*{message}"):
        ZIB.model(**same | changes).from_idata(small_trace)


def test_a_fit_s_own_trace_is_refused_by_another_model(mixed_fit):
    data, terms, same = (
        ZIP.data.query("g < 12"),
        "x + s(z, k=4) + (1 + x | g)",
        {"zero": "~ 1", "priors": STATED},
    )
    with refused("other data, as its 'main_design' differs"):
        ZIP.model(data.eval("x = 2 * x"), terms, **same).from_idata(mixed_fit.idata)
    with refused("offsets, random terms or priors differ"):
        ZIP.model(data, terms, offset="log(n)", **same).from_idata(mixed_fit.idata)


def test_a_trace_without_log_densities_is_not_sampled_again(capsys):
    data = ZIP.data.head(20)
    model = ZIP.model(data.assign(y=[60, *data.y[1:]]), zero="~ 1")  # with a high Pareto k for the outlier
    trace = model.sample(seed=1, progressbar=False).idata
    del trace["sample_stats"], trace["posterior"].attrs["inference_library"]
    fit = model.from_idata(trace)
    assert fit.converged and "may have been changed there" in repr(fit)
    with pytest.warns(zb.ApproximationWarning, match="Refit without them in PyMC"):
        assert not fit.loo().refitted.any()
    with pytest.warns(zb.ApproximationWarning, match="4,000 draws are too few"):
        fit.band("x", level=0.9995)
    for call in (lambda: fit.kfold(2), lambda: zb.bayes_factor(fit, fit), fit.sensitivity):
        with refused("changed in PyMC, so zibayes cannot"):
            call()
    assert "Refitting" not in capsys.readouterr().err


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
def test_the_table_of_log_gammas_is_scipy_s(mode):
    x = pt.dvector()
    graph = with_tabled_gammas(pt.gammaln(x + 1), [x])
    for values in ([0.0, 1.0, 7.0, 1022.0], [-1.0, 0.5, 1023.0, 1e9, np.nan]):
        np.testing.assert_allclose(graph.eval({x: values}, mode=mode), special.gammaln(np.add(values, 1)))


def test_what_is_no_posterior_is_refused(small_trace):
    with refused("draws from the priors alone"):
        SMALL.from_idata(SMALL.sample_prior(20).idata)
    with refused("from_idata takes what pm.sample or nutpie returns.*got a dict"):
        SMALL.from_idata({"main": np.zeros(3)})
    with refused("at least 10 draws; got 3 draws"):
        SMALL.from_idata(small_trace.isel(draw=slice(3)))


@pytest.mark.slow
def test_nutpie_s_draws_give_the_band_of_sample():
    nutpie = pytest.importorskip("nutpie")
    trace = nutpie.sample(
        nutpie.compile_pymc_model(SMALL.pymc_model(deterministics=True)),
        draws=3000,
        cores=1,
        chains=2,
        seed=1,
        progress_bar=False,
    )
    theirs, ours = SMALL.from_idata(trace), SMALL.sample(3000, seed=1, progressbar=False)
    assert theirs.converged and "changed" not in repr(theirs)
    np.testing.assert_allclose(theirs.predict().estimate, trace.posterior["mean"].mean(("chain", "draw")))
    first, second = (fit.band("x").table for fit in (theirs, ours))
    for column in ("estimate", "lower", "upper"):
        assert (abs(first[column] - second[column]) < 0.05 * (second.upper - second.lower)).all()
    assert theirs.loo().elpd_loo == pytest.approx(ours.loo().elpd_loo, abs=0.2)
