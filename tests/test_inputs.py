"""What users bring: each kind of fault, for every model that it applies to."""

import subprocess
import sys
import time

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import psutil
import pytest
from scipy.optimize import minimize
from scipy.special import expit

import zibayes as zb
from cases import BY_NAME, CASES, VARIANTS, every_model, over

ZIB = BY_NAME["zib"]
MODELS = [case for case in CASES if case.name not in VARIANTS]
with_trials = over([case for case in MODELS if "trials" in case.keywords])


def changed(data, column, value, rows=(3, 7)):
    values = data[column].astype(object if isinstance(value, str) else float)
    values.iloc[list(rows)] = value
    return data.assign(**{column: values})


def same_fit(fit, expected):
    np.testing.assert_allclose(fit.summary(), expected.summary(), rtol=1e-5, atol=1e-7)
    assert (fit.loglik, fit.bic, fit.nobs) == pytest.approx((expected.loglik, expected.bic, expected.nobs))


def refused(message):
    return pytest.raises(zb.ZibayesError, match=message)


# ---- Response and trials


@every_model
@pytest.mark.parametrize("value", [0.3, -1, np.inf])
def test_responses_that_are_not_counts(case, value):
    column, rule = case.response[0], "counts"
    if case.name == "ordinal":  # its levels may be negative
        rule, value = "whole numbers", -1.5 if value == -1 else value
    with refused(rf"'{column}' must hold {rule}.*2 rows of 600 do not: index 3, 7 \(value {float(value)}"):
        case.model(changed(case.data, column, value))


@every_model
def test_whole_floats_are_counts(case):
    same_fit(case.model(case.data.astype(dict.fromkeys([case.response[0], "n"], float))).mle(), case.mle)


@with_trials
def test_bad_trials(case):
    with refused("'y' must stay within its trials.*index 3, 7"):
        case.model(changed(case.data, "y", 99))
    with refused("never guessed|needs trials"):
        case.model(trials=None)
    for value in (2.5, -3):
        with refused("trials column 'n' must hold counts"):
            case.model(changed(case.data, "n", value))
        with refused("trials column 'n' must hold counts"):
            case.mle.predict(changed(case.data, "n", value))
        with refused("trials must be a whole number"):
            case.model(trials=value)


@every_model
def test_rows_without_trials_or_weight_change_nothing(case):
    empty = case.data.head(5).assign(x=50.0, f="ghost", w=0)
    if "trials" in case.keywords or case.name == "zim":
        empty = pd.concat([empty, empty.assign(w=1, n=0, **dict.fromkeys(case.response.split(" + "), 0))])
    with pytest.warns(zb.DataWarning, match="dropped 5 rows with weight 0"):
        model = case.model(pd.concat([case.data.assign(w=1), empty]), terms="scale(x) + f", weights="w")
    same_fit(model.mle(), case.model(terms="scale(x) + f").mle())
    assert len(model.pymc_model().coords.get("row", range(600))) == 600


def test_left_out_rows_stay_out_of_loo():
    with pytest.warns(zb.DataWarning, match="2 rows with 0 trials"):
        model = ZIB.model(changed(changed(ZIB.data, "y", 0), "n", 0))
    assert len(model.sample(seed=1, progressbar=False).loo().pointwise) == 598


@pytest.mark.parametrize("cluster", [{}, {"cluster": "g"}])
@pytest.mark.parametrize(
    ("convert", "event", "words"),
    [
        (lambda y: y, None, "y = True"),
        (lambda y: y.astype("boolean"), None, "y = True"),
        (lambda y: y.map({True: "YES", False: "No"}), None, "y = yes"),
        (lambda y: y.map({True: "True", False: "FALSE"}).astype("category"), None, "y = true"),
        (lambda y: y.map({True: "alive", False: "dead"}), "alive", "y = alive"),
        (lambda y: 2 - y, 1, "y = 1"),
    ],
)
def test_binary_responses(cluster, convert, event, words):
    data, kind = BY_NAME["clustered"].data, zb.ClusteredZIB if cluster else zb.ZIB
    fit = kind("y ~ x", data.assign(y=convert(data.y > 1)), event=event, zero=None, **cluster).mle()
    same_fit(fit, kind("y ~ x", data.assign(y=(data.y > 1).astype(int)), zero=None, **cluster).mle())
    assert f"probability of {words}" in repr(fit)


def test_labels_need_an_event():
    data = ZIB.data.assign(y=np.where(ZIB.data.y > 0, "alive", "dead"))
    with refused("'alive', 'dead'.*event="):
        zb.ZIB("y ~ x", data)
    with refused("event must be a value of 'y'"):
        zb.ZIB("y ~ x", data, event="Alive")


@every_model
def test_too_little_data(case):
    for rows, message in [(0, "no rows"), (1, "only 1 row|two or more levels")]:
        with refused(message):
            case.model(case.data.head(rows))
    with refused("coefficients but only 4 rows"):
        case.model(case.data.iloc[4:8], terms="x + z + n + g + x:z")
    zeros = case.data.head(40).assign(y=0, a=0, b=5, c=0)
    with refused("Every response is zero|two or more levels"):
        case.model(zeros).mle()
    if case.name != "ordinal":
        with pytest.warns(zb.IdentificationWarning, match="Every response is zero"):
            assert case.model(zeros).map().converged


# ---- Estimation


def test_one_trial_needs_an_exclusive_continuous_covariate():
    data = ZIB.data.assign(y=ZIB.data.y > 0, few=ZIB.data.g % 6, row=ZIB.data.index)
    for model in (
        zb.ZIB("y ~ x + f + few", data, zero="~ x"),
        zb.ZIOrdinal("y ~ f", data),
        zb.ZIM("y + no ~ f", data.assign(no=~data.y)),
        zb.ClusteredZIB("y ~ f", data, cluster="row", random_intercept=False),
        zb.ClusteredZIB("y ~ x", data, cluster="row"),
        zb.MarginalZIB("y ~ x", data, trials=1),
        zb.ZIBetaBinomial("y ~ x", data, trials=1),
        zb.FractionalBinomial("y ~ x", data, trials=1),
    ):
        with refused("one trial.*identif"):
            model.mle()
        with pytest.warns(zb.IdentificationWarning, match="The prior decides"):
            model.map()


@over([case for case in MODELS if case.name not in ("fractional", "ordinal")])
def test_no_excess_zeros(case):
    data = case.data.query("b < n" if case.name == "zim" else "y > 0")
    with pytest.warns(
        zb.BoundaryWarning, match=r"(zero|susceptibility): Intercept.*map\(\) or sample\(\).*no excess zeros"
    ):
        fit = case.model(data).mle()
    table = fit.summary()
    assert table.drop(columns="estimate").xs("z", level="term").isna().all(axis=None)
    assert table.iloc[:2].notna().all(axis=None)
    assert fit.model.map().summary().drop(columns=["z", "p_value"]).notna().all(axis=None)


@every_model
def test_a_level_with_only_zeros(case):
    data = case.data.assign(**{case.response[0]: case.data[case.response[0]].where(case.data.f != "w", 0)})
    with pytest.warns(zb.BoundaryWarning, match=r"f\[T.w\]"):
        table = (
            case.model(data.eval("b = n - a - c") if case.name == "zim" else data, terms="x + f")
            .mle()
            .summary()
        )
    assert table.index[table.se.isna()].get_level_values("term").tolist() == ["f[T.w]"]


def test_limits_of_precision_and_of_hurst():
    rng = np.random.default_rng(1)
    narrow = pd.DataFrame({"y": (rng.random(400) > 0.3) * (2 + rng.binomial(4, 0.5, 400))})
    for model, limit in [
        (zb.ZINB("y ~ 1", narrow), zb.ZIP("y ~ 1", narrow)),
        (zb.ZIBetaBinomial("y ~ 1", narrow, trials=8), zb.ZIB("y ~ 1", narrow, trials=8)),
    ]:
        with pytest.warns(zb.BoundaryWarning, match=r"\[precision: Intercept\]"):
            assert model.mle().loglik == pytest.approx(limit.mle().loglik, abs=1e-7)
    # At H = 1 the fractional binomial is the zero-inflated one.
    with pytest.warns(zb.BoundaryWarning, match=r"\[hurst: Intercept\]"):
        assert zb.FractionalBinomial("y ~ 1", narrow, trials=8).mle().loglik == pytest.approx(
            limit.mle().loglik, abs=1e-7
        )


@every_model
def test_collinear_constant_and_unused(case):
    data = case.data.assign(twice=2 * case.data.x + 1, one=0.1, label="same")
    for terms, message in [
        ("x + z + twice", "'twice' is a linear combination of 'x',"),
        ("x + one", "'one' is constant"),
        ("label", "'label' is constant"),
    ]:
        with refused(message):
            case.model(data, terms=terms)
    unused = data.assign(f=pd.Categorical(data.f, ["never", "u", "v", "w"]))
    same_fit(case.model(unused, terms="x + f").mle(), case.model(terms="x + f").mle())


@every_model
@pytest.mark.parametrize("change", [lambda v: v * 1e6, lambda v: v + 1e6], ids=["scaled", "shifted"])
def test_units_do_not_matter(case, change):
    model = case.model(case.data.assign(x=change(case.data.x), z=change(case.data.z)))
    assert model.mle().loglik == pytest.approx(case.mle.loglik, abs=1e-6)
    for fit, expected in [(model.mle(), case.mle), (model.map(), case.model().map())]:
        np.testing.assert_allclose(fit.predict(), expected.predict(), rtol=1e-4)


def test_units_do_not_change_the_posterior():
    moved = ZIB.model(ZIB.data.assign(x=ZIB.data.x * 1e6, z=ZIB.data.z + 1e6)).sample(
        seed=1, progressbar=False
    )
    np.testing.assert_allclose(moved.predict().estimate, ZIB.posterior.predict().estimate, rtol=0.02)


def test_the_best_of_several_maxima_is_returned():
    # Rows with low x are all zeros, which either part can explain.
    x = np.linspace(-2, 2, 400)
    y = np.random.default_rng(1).random(400) < expit(3 * x + 3) * expit(2 - 2 * x)
    with pytest.warns(zb.MultipleOptimaWarning, match="different local maxima"):
        fit = zb.ZIB("y ~ x", {"y": y, "x": x, "u": x + 0.2 * np.cos(50 * x)}, zero="~ u").mle()
    assert fit.coef["main", "x"] * fit.coef["zero", "u"] > 0
    objective, rng = fit._structure.problem.objective(with_prior=False), np.random.default_rng(2)

    def loss(point):
        return tuple(-np.asarray(part) for part in objective.value_and_gradient(point))

    assert fit.loglik > max(-minimize(loss, 2 * rng.normal(size=4), jac=True).fun for _ in range(20)) - 1e-6


def test_high_pareto_k_warns_but_is_no_failure_to_converge():
    data = pd.DataFrame({"y": [1, 2, 1, 0, 2, 1, 3, 90]})
    fit = zb.ZIP("y ~ 1", data, zero=None).sample(seed=1, progressbar=False)
    with pytest.warns(zb.ApproximationWarning, match="Pareto k"):
        assert fit.loo().pareto_k.idxmax() == 7
    assert fit.converged


# ---- Data frames and formulas


@every_model
def test_one_mask_before_any_transform(case):
    data = case.data.assign(t=1 + case.data.n / 10, w=1)
    holes = ["x", "t", "w", case.response[0]] + ["z"] * (case.name != "fractional")
    holes += [case.keywords[role] for role in ("trials", "cluster") if role in case.keywords]
    gappy = data
    for row, column in enumerate(holes):
        gappy = changed(gappy, column, np.nan, [row])
    keywords = {"terms": "scale(x)", "offset": "log(t)", "weights": "w"}
    with pytest.warns(zb.DataWarning, match=f"dropped {len(holes)} rows with missing values"):
        fit = case.model(gappy, **keywords).mle()
    same_fit(fit, case.model(data.iloc[len(holes) :], **keywords).mle())
    assert list(fit.predict().isna().all(axis=1)) == [True] * len(holes) + [False] * (600 - len(holes))


@every_model
@pytest.mark.parametrize(
    "index",
    [
        [7] * 600,
        [f"r{k % 9}" for k in range(600)],
        np.random.default_rng(1).permutation(600),
        pd.MultiIndex.from_product([range(300), ["a", "b"]]),
    ],
    ids=["duplicate", "text", "shuffled", "multi"],
)
def test_any_index(case, index):
    data = case.data.set_axis(index)
    fit = case.model(data).mle()
    for table in (
        fit.predict(),
        fit.predict(data),
        fit.simulate(),
        fit.residuals(),
        fit.structural_zero_probability(),
    ):
        assert table.index.equals(data.index)
    np.testing.assert_allclose(fit.predict(), case.mle.predict())


@every_model
@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype(object),
        lambda d: d.astype({"f": "category", "n": "category"}),
        lambda d: d.assign(day=pd.to_datetime(d.day, unit="D")),
        lambda d: d.assign(day=pd.to_datetime(d.day, unit="D").dt.date),
        pl.from_pandas,
    ],
    ids=["nullable", "arrow", "object", "category", "datetime", "date", "polars"],
)
def test_any_dtype(case, convert):
    data = case.data.assign(day=19_000 + case.data.g)
    fit, plain = (case.model(d, terms="x + f + day").mle() for d in (convert(data), data))
    same_fit(fit, plain)
    np.testing.assert_allclose(fit.predict(convert(data.head(9))), plain.predict().head(9), rtol=1e-6)


@pytest.mark.parametrize(
    "name", ["body mass", "a.b", "größe", "kg/m", "C", "scale", "zero", "lambda", "=1+1", "estimate"]
)
def test_awkward_names(name):
    data = ZIB.data.rename(columns={"x": name})
    fit = ZIB.model(data, terms=f"`{name}` + scale(`{name}`):C(f) - `{name}`").mle()
    same_fit(fit, ZIB.model(terms="scale(x):C(f)").mle())
    plain = ZIB.model(data, terms=f"`{name}`").mle()
    assert plain.coef["main", name] == pytest.approx(ZIB.mle.coef["main", "x"])
    assert plain.band(name).table.shape == (100, 6)
    if not name.isidentifier() or name == "lambda":
        with refused("in backticks"):
            ZIB.model(data, terms=f"exp({name})")


@every_model
def test_misspelt_columns_are_not_taken_from_the_caller(case):
    weight = case.data.x  # noqa: F841
    with refused("'weight', which is not a column.*Did you mean 'Weights'"):
        case.model(case.data.assign(Weights=1), terms="weight")


@pytest.mark.parametrize(
    "term",
    [
        "x.mean()",
        "I(x.__class__)",
        "__import__('os')",
        "np.load(x)",
        "I([k for k in x])",
        "I((lambda: x)())",
        "eval('x')",
        "I(x[0])",
        "scale(x, _state=1)",
    ],
)
def test_formulas_run_no_code(term):
    with refused("not allowed|may use only"):
        ZIB.model(terms=term)
    with refused("not allowed|may use only"):
        ZIB.model(offset=term)


@every_model
def test_terms_that_are_not_finite(case):
    with refused(r"term 'log\(g\)' must be finite"):
        case.model(terms="log(g)")
    with refused("term 'x' must be finite.*index 3, 7"):
        case.model(changed(case.data, "x", np.inf))
    with refused(r"offset 'log\(g\)' must be finite"):
        case.model(offset="log(g)")


@every_model
@pytest.mark.parametrize("stray", ["n/a", "1,5"])
def test_a_stray_entry_among_numbers(case, stray):
    with refused(f"'x' was read as text.*index 3, 7 .value '{stray}'"):
        case.model(changed(case.data, "x", stray))
    with pytest.warns(zb.DataWarning, match=f"'k' holds numbers and also '{stray}'"):
        case.model(changed(case.data.assign(k=case.data.g % 3), "k", stray), terms="k")


def test_plain_formulas_give_the_matrix_of_formulaic():
    data = ZIB.data.assign(k=pd.Categorical(ZIB.data.g % 3 * 1.5, [3.0, 0.0, 1.5]), flag=ZIB.data.g > 50)
    structure, expected = (
        ZIB.model(data, terms="k + x + f + flag")._structure,
        formulaic.model_matrix("k + x + f + flag", data),
    )
    assert [term for part, term in structure.names if part == "main"] == list(expected.columns)
    np.testing.assert_array_equal(structure.sample.rows.columns[:7].T, expected.astype(float))


def test_a_level_typed_in_two_ways():
    with pytest.warns(zb.DataWarning, match="'f' has the levels 'U ', 'u'"):
        ZIB.model(changed(ZIB.data, "f", "U "), terms="f")


def test_what_describes_a_cluster_may_not_vary_in_it():
    case = BY_NAME["clustered"]
    with refused("column 'x' must be constant within a cluster.*g = '0', '1'"):
        case.model(zero="~ z + scale(x)")
    with refused("weights column 'n' must be constant"):
        case.model(weights="n")


def test_long_ids_stay_distinct():
    case = BY_NAME["clustered"]
    same_fit(case.model(case.data.assign(g=case.data.g + 202401010000000000)).mle(), case.mle)


def test_dates_as_levels_and_columns_of_the_wrong_kind():
    data = ZIB.data.assign(wave=pd.to_datetime(ZIB.data.g % 3 * 365, unit="D"), flag=ZIB.data.g > 70)
    fit = ZIB.model(data, terms="x + flag + C(wave)").mle()
    pd.testing.assert_frame_equal(fit.predict(data), fit.predict())
    assert len(fit.effects().loc["wave"]) == 2
    with refused("'x' holds dates"):
        fit.predict(data.assign(x=data.wave))
    with refused("'flag' was True or False"):
        fit.predict(data.assign(flag=7))


def test_an_unused_lowest_level_and_a_stray_answer():
    case = BY_NAME["ordinal"]
    with pytest.warns(zb.DataWarning, match="lowest level, -1"):
        case.model(case.data.assign(y=pd.Categorical(case.data.y, range(-1, 4), ordered=True)))
    with refused("yes and no, but also 'unknown'"):
        zb.ZIB("y ~ x", changed(case.data.assign(y=np.where(case.data.y > 0, "yes", "no")), "y", "unknown"))


def test_an_improper_posterior_is_refused():
    with refused("no finite mode"):
        ZIB.model(ZIB.data.query("y > 0"), priors="flat").sample()


def test_clusters_of_size_one():
    case = BY_NAME["clustered"]
    data = case.data.assign(g=np.where(case.data.index < 50, 1000 + case.data.index, case.data.g))
    fit = case.model(data).mle()
    parts = {part: values.to_numpy() for part, values in fit.coef.groupby("part")}
    assert fit.loglik == pytest.approx(np.log(case.likelihood(data, parts)).sum(), abs=1e-5)


@pytest.mark.parametrize(
    ("formula", "spelling"),
    [
        ("y ~ x + (1 | g)", 'cluster="g"'),
        ("y ~ x | z", 'zero="~ z"'),
        ("cbind(y, n - y) ~ x", 'trials="n"'),
        ("y ~ x + offset(log(n))", 'offset="log'),
        ("y ~ factor(g)", r"C\(x\)"),
        ("y ~ I(x^2)", r"x\*\*2"),
        ("y ~ x + x^2", r"I\(x\*\*2\)"),
        ("y ~ I((x > 0) + (z > 0))", "To count"),
        ("y ~ .", "List them"),
        ("y + n ~ x", "ZIM"),
        ("x", "needs a response"),
        ("y ~ x +", "cannot be read"),
    ],
)
def test_habits_from_r(formula, spelling):
    with refused(spelling):
        zb.ZIB(formula, ZIB.data, trials="n")


# ---- Prediction


@every_model
def test_new_rows_bring_all_their_own_inputs(case):
    fit = case.model(case.data.assign(t=1.0), offset="log(t)").mle()
    new = pd.DataFrame({"x": [0.0, 0.0], "z": 0.0, "t": [1, np.e], "n": 20, "a": 20, "b": 0, "c": 0}).drop(
        columns=[] if case.name == "zim" else "a"
    )
    moved = case.model(case.data.assign(t=np.exp(-1)), offset="log(t)").mle()
    np.testing.assert_allclose(fit.predict(new).iloc[1], moved.predict(new).iloc[0], rtol=1e-4)
    assert len(fit.predict(new[["x", "z", "t"]], "structural_zero")) == 2
    assert len(fit.predict(new.head(0))) == 0
    if "trials" in case.keywords:
        np.testing.assert_allclose(fit.predict(new), 20 * fit.predict(new[["x", "z", "t"]], "probability"))
        with refused("'n', which is not a column of newdata"):
            fit.predict(new[["x", "z", "t"]])


@every_model
def test_one_row_alone(case):
    other = {part: "~ poly(z, 2)" for part in ("zero", "susceptibility") if part in case.keywords}
    terms = "bs(x, df=4) + scale(n) + cr(g, df=3, constraints='center') + C(f, contr.sum)"
    fit = case.model(terms=terms, **other).map()
    np.testing.assert_allclose(fit.predict(case.data.iloc[[17]]), fit.predict().iloc[[17]], rtol=1e-7)


@every_model
def test_levels_and_gaps_in_new_data(case):
    data = case.data.assign(code=(1 + case.data.g % 2).astype(str), k=case.data.g % 3)
    fit, new = case.model(data, terms="x + f + code + C(k)").map(), data.head(10)
    with refused("'f' must hold levels.*'other'.*'u', 'v', 'w'"):
        fit.predict(changed(new, "f", "other"))
    with refused("'k' must hold levels.*9"):
        fit.predict(changed(new, "k", 9))
    expected = fit.predict(new)
    pd.testing.assert_frame_equal(fit.predict(new.astype({"code": int, "k": str})), expected)
    expected.iloc[[3, 7]] = np.nan
    pd.testing.assert_frame_equal(fit.predict(changed(new, "x", np.nan)), expected)
    assert fit.pmf(changed(new, "x", np.nan)).isna().all(axis=1).sum() == 2
    assert fit.predict(new.assign(x=np.nan)).isna().all(axis=None)


# ---- Limits, interruption and import


def test_limits_are_refused_before_any_work():
    size = 300_000
    data = pd.DataFrame({"y": np.arange(size) % 2, "id": np.arange(size), "g": np.arange(size) % 900})
    with refused(r"columns in the formula: 300,000, and the limit is 1,000.*'C\(id\)'.*An id"):
        zb.ZIB("y ~ C(id)", data)
    with refused("design matrix cells"):
        zb.ZIB("y ~ C(g)", data)
    with refused("grid points × draws"):
        ZIB.posterior.band(pd.DataFrame({"x": np.zeros(90_000)}))
    with refused("trials in a row"):
        ZIB.model(trials=10**10)
    with refused("levels: 140, and the limit is 50"):
        zb.ZIOrdinal("g ~ x", ZIB.data)
    with refused("categories: 51"):
        zb.ZIM(" + ".join(f"c{k}" for k in range(51)) + " ~ 1", {f"c{k}": [1, 2] for k in range(51)})
    with refused("rows × draws"):
        ZIB.mle.simulate(draws=10**6)
    with refused("outcomes in a pmf"):
        ZIB.mle.pmf(ZIB.data.assign(n=10**6))


@pytest.mark.parametrize(
    "work",
    [
        "model.sample(draws=100_000, progressbar=False)",
        "model.mle().bootstrap(10**6, n_jobs=2, progressbar=False)",
    ],
)
def test_ctrl_c_stops_the_work_and_leaves_no_processes(work):
    script = f"""
import signal, zibayes as zb
signal.signal(signal.SIGINT, signal.default_int_handler)
model = zb.ZIB("nvisits ~ age + school + income", zb.datasets.load("nmes").query("office_visits > 0"), trials="office_visits")
model.sample(seed=1, progressbar=False) if "sample" in {work!r} else model.mle()
print("ready", flush=True)
{work}
"""
    with subprocess.Popen(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        assert process.stdout.readline() == "ready\n"
        time.sleep(2)
        children = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(2)
        # Uninterrupted, the work would take minutes.
        assert "KeyboardInterrupt" in process.communicate(timeout=20)[1]
    assert bool(children) == ("n_jobs" in work)
    assert not [child for child in psutil.wait_procs(children, timeout=10)[1] if child.status() != "zombie"]


def test_import_prints_nothing_and_changes_nothing():
    script = """
import logging, sys, numpy as np, pandas as pd, matplotlib
def settings():
    return np.geterr(), np.get_printoptions(), dict(matplotlib.rcParams.copy()), pd.get_option("display.width"), logging.root.level, list(logging.root.handlers)
matplotlib.use("Agg")
before = settings()
import zibayes
assert settings() == before
assert not {"pymc", "arviz", "nutpie", "matplotlib.pyplot"} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_one_row_can_give_one_coefficient():
    fit = zb.ZIB("y ~ 1", {"y": [6], "n": [9]}, trials="n", zero=None).mle()
    assert tuple(fit.summary().iloc[0, :2]) == pytest.approx((np.log(2), np.sqrt(1 / 6 + 1 / 3)))
    assert fit.check(seed=1).findings == () and fit.model.sample(seed=1, progressbar=False).converged
    with refused("this fit has only one"):
        fit.bootstrap(10)


@pytest.mark.parametrize(
    ("terms", "square"),
    [
        ("x * x", "I(x**2)"),
        ("x:x", "I(x**2)"),
        ("f * x * x", "I(x**2)"),
        ("(x + z) * (x + f)", "I(x**2)"),
        ("(x)**2", "I(x**2)"),
        ("log(n):log(n)", "I(log(n)**2)"),
        ("`a b` * `a b`", "I(`a b`**2)"),
    ],
)
def test_a_covariate_crossed_with_itself(terms, square):
    data = ZIB.data.assign(**{"a b": ZIB.data.x})
    with pytest.warns(zb.DataWarning) as caught:
        ZIB.model(data, terms)
    assert [str(own.message).endswith(f"write {square}.") for own in caught] == [True]


@pytest.mark.parametrize("terms", ["(x + z + f)**2", "x * z + x * f", "f * f", "(x + z) * (x + f) + I(x**2)"])
def test_ordinary_interactions_are_not_doubted(terms):
    assert ZIB.model(terms=terms).mle().warnings == ()


@pytest.mark.parametrize("unit", ["D", "h"])
def test_dates_as_a_factor_are_named_as_dates(unit):
    data = ZIB.data.assign(day=pd.Timestamp("2024-03-01") + pd.to_timedelta(ZIB.data.g % 3, unit))
    first, second, third = data.day.drop_duplicates().sort_values().astype(str)
    fit = ZIB.model(data, "x * C(day)").mle()
    assert list(fit.coef["main"].index[2:]) == [
        f"{x}C(day)[T.{day}]" for x in ("", "x:") for day in (second, third)
    ]
    assert fit.loglik == pytest.approx(ZIB.model(data, "x * C(g % 3)").mle().loglik)
    pd.testing.assert_frame_equal(fit.predict(data.head(1)), fit.predict().head(1))
    based = ZIB.model(data, f"C(day, Treatment('{second}'))").mle()
    assert [name.partition("[T.")[2] for name in based.coef["main"].index[1:]] == [f"{first}]", f"{third}]"]
