"""A user's program, which makes the calls that the last release's manual shows. See record.py.

Each step yields (name, result), and may write in the working folder. A result's shape and values must stay,
unless `pin` names the columns that must or `shape` frees them all. Values are free where a better default would
change them: the limits, p-values and bands of point estimates, the covariance of `robust`, `gee` and `ipw`,
default priors for factors, the default integral over several grouping factors, and all wording.

`within` allows for Monte Carlo error. It is wide enough for any seed, so that a sampler is free to change.
"""

import contextlib
import io
import shlex
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pymc as pm
import pyreadstat
import xlwt
from matplotlib.figure import Figure

import zibayes as zb
from released.answers import pin, shape
from released.examples import (
    FORMULA,
    PRIORS,
    QUIET,
    SEED,
    builders,
    clustered,
    counts,
    people,
    results,
    salamanders,
    zib,
)
from zibayes.cli import main

ESTIMATE = ["estimate", "se"]
INTERVAL = ["estimate", "se", "lower", "upper"]


def assert_draws(plot):
    ax = Figure().subplots()
    assert plot(ax=ax) is ax and ax.has_data()


def models():
    wide = zb.Prior("Normal", mu=0, sigma=3)
    for name, build in builders().items():
        fit = build(priors="flat").mle()
        yield f"{name} summary", pin(fit.summary(), *ESTIMATE)
        yield f"{name} facts", pin([fit.loglik, fit.aic, fit.bic, fit.nobs, fit.converged], within=4e-3)
        yield f"{name} mean", pin(fit.predict().head(2), "estimate")
        stated = dict.fromkeys(fit.coef.index.unique("part"), wide)
        yield f"{name} MAP", pin(build(priors=stated).map().summary(), *ESTIMATE)
    ordinal = builders()["ZIOrdinal"]().mle()
    yield "each level's probability", pin(ordinal.predict(people().head(2), "probability"), "estimate")
    yield "population averaged", pin(clustered(zero=None).mle().population_averaged(level=0.9), "estimate")


def data_and_formulas():
    for name in ("nmes", "nmes_services", "salamanders"):
        data = zb.datasets.load(name)
        yield f"size of {name}", len(data)
        yield name, data.head(1)
    data = people().assign(
        **{"years at school": people().school},
        day=pd.Timestamp("2024-03-01") + pd.to_timedelta(people().stratum, "D"),
        place=people().region.astype(str),
    )
    terms = [
        "log(age) + np.sqrt(school) + log1p(chronic) + log2(office_visits) + log10(1 + hospital)",
        "exp(-age) + expm1(-chronic) + abs(income) + sin(school) + cos(school) + tanh(hospital)",
        "floor(age) + ceil(income) + minimum(school, 12) + maximum(chronic, 2) + where(age > 7, chronic, 0)",
        "I(age**2) + I(school > 11) + I((age >= 7) & (age < 8)) + `years at school`",
        "scale(age) + center(school) + standardize(income) + poly(chronic, 2)",
        'bs(age, df=4) + bs(school, df=3, extrapolation="extend")',
        'cr(age, df=3, constraints="center") + cc(school, df=3, constraints="center")',
        "0 + health + chronic",
        "health * gender + age:gender",
        "female + place + day",
        'C(stratum) + C(health, contr.treatment("poor"))',
        'C(day, Treatment("2024-03-02"))',
        "C(health, contr.sum) + C(region, contr.helmert) + C(stays, contr.diff) + C(stratum, contr.poly)",
        "C(health, Sum) + C(region, Helmert) + C(stays, Diff) + C(stratum, Poly) + C(gender, contr.SAS)",
    ]
    for own in terms:
        yield own, zb.ZIP(f"visits ~ {own}", data, zero=None).mle().coef
    yield "a comparison as the response", zb.ZIB("nvisits > 0 ~ age", data, zero=None).mle().coef
    yield "trials as a sum", zib(trials="visits + nvisits").mle().coef
    columns = {name: list(data[name]) for name in ("nvisits", "place")}
    for name, frame in {"dict": columns, "polars": pl.DataFrame(columns)}.items():
        yield name, zb.ZIP("nvisits ~ place", frame).mle().coef
    gaps = data.assign(school=data.school.where(data.index != data.index[1]))
    yield "a dropped row", pin(zib(data=gaps).mle().predict().head(3), "estimate")


def priors():
    numbers, narrow = "nvisits ~ age + chronic", zb.Prior("Normal", sigma=0.1)
    stated = {"main": {"age": zb.Prior("Cauchy", alpha=0, beta=0.1), "chronic": "flat"}, "zero": "normal"}
    for name, model in {
        "default, for numbers": zib(numbers, priors=None),
        "normal": zib(priors="normal"),
        "by term": zib(numbers, priors=stated),
        "per SD": zib(numbers, priors={"main": zb.Prior("Normal", sigma=0.1, per_sd=True), "zero": "flat"}),
        "for a factor": zib(
            "nvisits ~ health", priors={"main": {"health": narrow, "Intercept": "flat"}, "zero": "flat"}
        ),
    }.items():
        yield name, pin(model.map().summary(), *ESTIMATE)
    yield "default, for a factor", shape(zib(priors=None).map().summary())
    yield "sensitivity of the MAP", pin(results()["map"].sensitivity(), "prior", "likelihood", within=1e-3)
    yield "sensitivity of the posterior", shape(results()["posterior"].sensitivity())
    yield "prior", [repr(PRIORS["main"]), *PRIORS["main"].parameters.items()]


def point_fits():
    fit, new = results()["mle"], people().head(3)
    yield "summary", pin(fit.summary(level=0.9), *ESTIMATE)
    yield "coef", fit.coef
    yield "cov", fit.cov
    yield "MAP", pin(results()["map"].summary(), *ESTIMATE)
    yield "profile", fit.summary(method="profile")
    for name in ("mle", "map", "posterior", "bootstrap", "robust", "ipw", "gee"):
        own = results()[name]
        assert isinstance(own, zb.Fit) and isinstance(own.warnings, tuple) and "chronic" in str(own)
        yield f"kind of {name}", [own.method, own.converged, own.nobs]
    assert isinstance(fit.model, zb.ZIB) and "school" in str(fit.model)
    conditional = ["conditional_mean", "conditional_probability"]
    for quantity in ("mean", "probability", *conditional, "structural_zero", "any_zero"):
        yield quantity, pin(fit.predict(newdata=new, quantity=quantity, level=0.9), "estimate")
    yield "only the columns needed", pin(fit.predict(new[["school"]], "structural_zero"), "estimate")
    yield "pmf", fit.pmf(new)
    yield "structural zeros", fit.structural_zero_probability().head(8)
    yield "simulate", shape(fit.simulate(new, draws=2, seed=SEED))
    yield "simulated means", pin(fit.simulate(new, 4000, SEED).mean(axis=1), within=0.2)
    yield "residuals", pin(fit.residuals(seed=SEED).agg(["mean", "std", "size"]), within=0.15)
    for kind in ("pearson", "response"):
        yield f"{kind} residuals", fit.residuals(kind=kind).head(3)


def sandwiches():
    model = zib()
    yield "robust", pin(results()["robust"].summary(), "estimate")
    yield "joint tests", pin(results()["robust"].anova(), "df")
    for name, design in {"rows": (), "clusters": ("psu",), "survey": ("psu", "stratum", "w")}.items():
        yield f"plain sandwich of {name}", pin(model.robust(*design, jackknife=False).summary(), *ESTIMATE)
    yield "jackknife", pin(model.robust("psu", "stratum", "w", jackknife=True).summary(), *ESTIMATE)
    yield "weighted effects", pin(model.robust(sampling_weights="w").effects(), "estimate")
    yield "ipw", pin(results()["ipw"].summary(), "estimate")
    yield "unstructured GEE", pin(results()["gee"].summary(), "estimate")
    by_person = clustered(zero=None)
    for correlation in (
        "independence",
        "exchangeable",
        "conditional_independence",
        "conditional_exchangeable",
    ):
        yield f"{correlation} GEE", by_person.gee(correlation).coef


def reporting():
    fit, table = results()["mle"], results()["table"]
    yield "ratios", pin(fit.summary(exponentiate=True), *ESTIMATE)
    yield "anova", pin(fit.anova(), "df")
    yield (
        "derive",
        pin(fit.derive(lambda coef: coef["main", "Intercept"] / coef["main", "chronic"]), *ESTIMATE),
    )
    yield "derive several", pin(fit.derive(lambda coef: np.exp(coef["zero"]), level=0.9), *ESTIMATE)
    for name, effects in {
        "effects": fit.effects("mean", level=0.9),
        "between": fit.effects("any_zero", between={"school": (12, 8)}),
        "by": fit.effects(by="gender", ratio=True),
        "at": fit.effects("probability", at={"school": [8, 12]}),
        "pairwise": fit.effects(pairwise=True),
        "step": zib("nvisits ~ I(age > 7.5)").mle().effects(),
    }.items():
        yield name, pin(effects, *ESTIMATE)
    yield "table", shape(table.to_frame().loc[["main", "zero"]])
    for text in (str(table), table.to_markdown(), table.to_html(), table.to_latex()):
        assert "Conditions" in text and "health: poor vs average" in text
    odds_ratio = np.exp(fit.coef["main", "chronic"])
    assert f"{odds_ratio:.4f}" in str(zb.table([fit], exponentiate=True, level=0.9, digits=4))


def posteriors():
    posterior, loo, new = results()["posterior"], results()["loo"], people().head(3)
    yield "summary", shape(posterior.summary())
    in_ses = posterior.summary()[INTERVAL].div(results()["mle"].summary()["se"], axis=0)
    yield "estimates, in SEs", pin(in_ses[ESTIMATE], within=0.2)
    yield "limits, in SEs", pin(in_ses[["lower", "upper"]], within=0.5)
    yield "predict", pin(posterior.predict(new, "probability"), within=0.01)
    yield "effects", pin(posterior.effects("probability"), *INTERVAL, within=0.02)
    for method in ("rank", "max_t"):
        yield method, pin(posterior.band("chronic", method=method, level=0.9).table.iloc[::33], within=0.01)
    yield "default band", posterior.band("health").method
    yield "draws", posterior.idata.posterior["main"].shape
    assert {"n_steps", "tree_depth"} <= set(posterior.idata.sample_stats.data_vars)
    for group in ("observed_data", "log_likelihood"):
        yield group, getattr(posterior.idata, group)["nvisits"].shape[-1]
    # The error allowed here is also enough for refitting a row whose Pareto k is high.
    yield "loo", pin([loo.elpd_loo, loo.elpd, loo.se, loo.p_loo], within=2)
    yield "units of loo", [loo.pointwise.size, loo.pareto_k.size]
    yield "ranked by LOO", pin(zb.compare({"only": posterior}), within=2)


def resampling():
    refits, study = results()["bootstrap"], results()["study"]
    yield "bootstrap", pin(refits.summary(), *ESTIMATE, within=0.1)
    yield "refits", [refits.replications, refits.failed, *refits.refits.shape]
    yield "bootstrap band", pin(refits.band("chronic", seed=SEED).table.iloc[::33], "chronic", "estimate")
    yield "study", pin(study.table, "truth", "samples", "failures")
    yield "study's mean SEs", pin(study.table["mean_se"], within=0.02)
    yield "study's bands", pin(study.bands, "samples", "failures")
    yield "study's facts", [study.replications, len(study.errors)]


def random_effects():
    fit, new = results()["grouped"], salamanders().head(2)
    # Quadrature promises the log-likelihood to 0.001, and no more digits.
    yield "summary", pin(fit.summary(), *ESTIMATE, within=2e-3)
    yield "criteria", pin([fit.loglik, fit.aic, fit.bic], within=4e-3)
    yield "variance components", pin(fit.variance_components(), "estimate", within=2e-3)
    yield "effects of groups", pin(fit.random_effects(level=0.9).head(3), "estimate", within=2e-3)
    assert_draws(lambda ax: fit.plot_random_effects("site", ax=ax))
    for groups in ("own", "average", "typical"):
        yield f"{groups} mean", pin(fit.predict(new, groups=groups), "estimate", within=5e-3)
        yield f"{groups} pmf", pin(fit.pmf(new, groups=groups).iloc[:, :3], within=2e-3)
        yield f"{groups} effects", pin(fit.effects(groups=groups), "estimate", within=5e-3)
        yield f"{groups} simulation", shape(fit.simulate(new, seed=SEED, groups=groups))
    yield "a new group", shape(fit.predict(new.assign(site="new")))
    for name, band in {
        "population band": fit.band("DOY", by="mined", seed=SEED),
        "one group's band": fit.band("DOY", at={"site": "R-1", "mined": "no"}, groups="own", seed=SEED),
    }.items():
        yield name, pin(band.table.iloc[::66], "DOY", "estimate", within=5e-3)
    test = zb.lr_test(counts("mined + DOY", zero="~ mined").mle(), fit)
    yield "test of an SD", pin(test.statistic, within=4e-3)

    crossed = counts("mined + (1 | site)", zero="~ (1 | spp)")
    yield "crossed, by default", shape(crossed.mle().summary())
    for name, model in {
        "crossed": crossed,
        "correlated slope": counts("DOY + (1 + DOY | spp)"),
        "uncorrelated slope": counts("DOY + (1 + DOY || spp)"),
        "slope alone": counts("DOY + (0 + DOY | spp)"),
        "nested": counts("mined + (1 | spp/sample)"),
        "across parts": counts("mined + (1 |p| spp)", zero="~ (1 |p| spp)"),
    }.items():
        own = model.mle("laplace")
        yield name, pin(own.summary(), *ESTIMATE, within=1e-3)
        yield f"{name} log-likelihood", own.loglik
    yield "a correlation", pin(own.variance_components(), "estimate", within=1e-3)

    wide = zb.Prior("Normal", sigma=2)
    stated = {"main": {"Intercept": wide, "mined": wide, "sd(site)": zb.Prior("Normal", mu=-1, sigma=0.5)}}
    model = counts("mined + (1 | site)", priors=stated | {"zero": wide})
    yield "MAP", pin(model.map("quadrature").summary(), *ESTIMATE, within=2e-3)
    posterior = model.sample(250, 2, cores=1, **QUIET)
    yield "posterior", pin(posterior.summary(), "estimate", within=0.15)
    yield "posterior SD", pin(posterior.variance_components(), "estimate", within=0.08)
    yield (
        "posterior effects",
        [posterior.idata.posterior[name].dims for name in ("main_site", "main_site_sd")],
    )
    yield "leave out groups", posterior.loo(by="site").pointwise.size
    yield (
        "derive",
        pin(posterior.derive(lambda coef: coef["zero", "Intercept"] ** 2), "estimate", within=0.05),
    )
    full = posterior.to_idata(posterior_predictive=True, prior=True, seed=SEED)
    yield (
        "predictive draws",
        [full.posterior_predictive["count"].shape, full.prior_predictive["count"].shape[-1]],
    )
    assert "main" in full.prior


def smooths():
    fit = results()["smooth"]
    yield "summary", pin(fit.summary(), *ESTIMATE, within=1e-3)
    yield "criteria", pin([fit.loglik, fit.aic, fit.bic], within=0.02)
    yield "edf", pin(fit.smooths(), within=0.01)
    yield "predict", pin(fit.predict().head(2), "estimate", within=1e-3)
    yield (
        "band",
        pin(fit.band("cover", by="mined", seed=SEED).table.iloc[::66], "cover", "estimate", within=1e-3),
    )
    line = counts("mined + cover").mle()
    yield "test of a bend", pin(zb.lr_test(line, fit).statistic, within=1e-3)
    yield "compare", pin(zb.compare({"line": line, "curve": fit}), within=0.02)
    for terms in (
        "s(log(DOY + 3), k=6)",
        "s(cover, by=mined, k=5)",
        "s(cover, by=Wtemp, k=5)",
        "s(DOY, cyclic=(-3, 3), k=6)",
        "s(DOY, cyclic=True, k=6)",
        "s(cover, k=5) + (1 | spp)",
    ):
        own = counts(terms).mle("laplace")
        yield terms, pin(own.smooths(), within=0.01)
        yield f"{terms} log-likelihood", own.loglik


def bands():
    fit, band = results()["mle"], results()["band"]
    assert isinstance(band, zb.Band) and isinstance(band.warnings, tuple)
    yield "Scheffé", band.table.iloc[::60]
    yield "facts", [band.quantity, band.level, band.method, band.over, band.by, band.at["school"]]
    yield "contains", [band.contains(band.table.estimate), band.contains(0.9)]
    yield "dose", band.effective_dose(0.1).groupby("health", observed=True).chronic.agg(["min", "max"])
    default = fit.band("school", quantity="any_zero", seed=SEED)
    yield "default", pin(default.table.iloc[::33], "school", "estimate")
    yield "other inputs", [default.at[name] for name in ("health", "chronic", "office_visits")]
    points = pd.DataFrame({"chronic": [0, 2, 6]})
    yield "Monte Carlo", pin(fit.band(points, method="monte_carlo", seed=SEED).table, within=2e-3)
    yield "profile", fit.band(points, method="profile").table
    yield "two covariates", len(fit.band(["chronic", "school"], method="scheffe").table)
    gap = fit.difference_band("chronic", {"health": ("poor", "average")}, quantity="mean", method="scheffe")
    yield "difference", gap.table.iloc[::33]
    assert_draws(band.plot)


def checks():
    found = results()["checks"]
    assert found.findings and isinstance(found.findings, tuple) and isinstance(found.findings[0], str)
    yield "table", shape(found.table)
    yield "zeros", found.table.loc["zeros", "observed"]
    yield "expected zeros", pin(found.table.loc["zeros", "expected"], within=8)
    yield "dispersion", pin(found.table.loc["dispersion", "observed"], within=0.15)
    yield "overdispersed", [found.table.loc["dispersion", "p_value"] <= 0.01, found.draws]
    yield "covariates", shape(found.covariates.sort_index())
    yield "frequencies", pin(found.frequencies.head(6), "observed")
    for plot in (
        found.plot_rootogram,
        found.plot_qq,
        lambda ax: found.plot_residuals("chronic", by="health", ax=ax),
    ):
        assert_draws(plot)


def comparisons():
    fit, small = results()["mle"], zib("nvisits ~ chronic").mle()
    fits = {"MLE": fit, "MAP": results()["map"]}
    yield "compare", zb.compare({"small": small, "large": fit})
    yield "side by side", zb.compare_estimates(fits)
    assert_draws(lambda ax: zb.plot_estimates(fits, level=0.9, ax=ax))
    for name, test in {
        "inflation": results()["test"],
        "likelihood ratio": zb.lr_test(small=small, large=fit),
        "Vuong": zb.vuong(a=fit, b=zb.ZIP(FORMULA, people()).mle(), correction="bic"),
        "simulated": fit.zero_inflation_test(replications=9, n_jobs=1, **QUIET),
    }.items():
        assert isinstance(test.name, str) and isinstance(test.reference, str)
        yield name, [test.statistic, test.p_value]
    yield "selected", zb.backward_select(zib(f"{FORMULA} + income + married"), level=0.01).mle().coef


def with_pymc():
    new, plain = people().head(3), {"mode": "FAST_COMPILE"}
    model = zib().pymc_model(new)
    assert {"main", "zero", "nvisits"} <= set(model.named_vars)
    prior = pm.sample_prior_predictive(2, model=model, random_seed=SEED, compile_kwargs=plain)
    yield "prior predictive", prior.prior_predictive["nvisits"].sizes["row"]
    grouped = counts("s(cover) + DOY + (1 + DOY | site)").pymc_model()
    ends = ("", "_sd", "_cor", "_z", "_log_scale", "_partial_cor")
    yield "dims", [grouped.named_vars_to_dims[f"main_site{end}"] for end in ends]
    assert {"main_s_cover", "main_s_cover_sd"} <= set(grouped.named_vars)

    own = zb.distributions
    variables = {
        own.MarginalZIB: ({"n": 8, "p": 0.3, "susceptibility": 0.5}, 2),
        own.ZeroInflatedMultinomial: ({"n": 5, "p": [0.2, 0.3, 0.5], "zero": 0.2, "reference": 0}, [1, 2, 2]),
        own.ClusteredZIB: (
            {"n": [2, 3], "eta": [0.1, -0.2], "sigma": 0.7, "zero": 0.2, "link": "logit"},
            [1, 2],
        ),
        own.FractionalBinomial: ({"n": 9, "p": 0.3, "hurst": 0.7, "c": 0.2}, 4),
        own.ZeroInflatedBetaBinomial: ({"n": 9, "p": 0.3, "precision": 4.0, "zero": 0.2}, 0),
        own.ZeroInflatedOrdinal: ({"eta": 0.3, "cutpoints": [-1.0, 1.0], "zero": 0.2, "link": "probit"}, 1),
    }
    for kind, (named, value) in variables.items():
        with pm.Model():
            variable = kind("y", *named.values())
        assert kind.dist(**named).type == variable.type
        yield kind.__name__, pm.logp(variable, np.array(value)).eval(**plain)
    for name, (form, value) in {
        "default link of ClusteredZIB": (own.ClusteredZIB.dist([2], [0.1], 0.7, 0.2), [1]),
        "default link of the ordinal": (own.ZeroInflatedOrdinal.dist(0.3, [-1.0, 1.0], 0.2), 1),
        "default reference": (own.ZeroInflatedMultinomial.dist(2, [0.4, 0.6], 0.2), [0, 2]),
    }.items():
        yield name, pm.logp(form, np.array(value)).eval(**plain)
    yield "logcdf", pm.logcdf(own.MarginalZIB.dist(8, 0.3, 0.5), 2).eval(**plain)
    yield "c_max", own.FractionalBinomial.c_max(0.3, 0.7)


def reading():
    data = pd.DataFrame({"y": [0, 3, 1], "dose": [0.5, 1.25, 2.0], "site": ["café", "mill", "café"]})
    for encoding in ("utf-8-sig", "utf-16", "utf-32"):
        data.to_csv(encoding, index=False, encoding=encoding)
    for name in ("csv.gz", "csv.bz2", "csv.xz", "csv.zip"):
        data.to_csv(f"data.{name}", index=False)
    with pa.CompressedOutputStream("data.csv.zst", "zstd") as file:
        file.write(data.to_csv(index=False).encode())
    for name, separator in {"tabs": "\t", "semicolons": ";", "bars": "|", "spaces": " "}.items():
        data.to_csv(name, index=False, sep=separator)
    data.to_excel("data.xlsx", index=False)
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for (row, column), cell in np.ndenumerate(np.vstack([data.columns, data])):
        sheet.write(row, column, cell)
    book.save("data.xls")
    data.set_index("y").to_parquet("data.parquet")
    data.astype({"site": "category"}).to_stata("data.dta", write_index=False, version=118)
    pyreadstat.write_sav(data, "data.sav")
    pyreadstat.write_xport(data, "data.xpt")
    for path in sorted(Path().iterdir()):
        yield path.name, zb.read_table(path)

    with pd.ExcelWriter("sheets.xlsx") as writer:
        data.head(1).to_excel(writer, sheet_name="first", index=False)
        data.to_excel(writer, sheet_name="second", index=False)
    yield "sheet", zb.read_table("sheets.xlsx", sheet="second")
    for name, (text, keywords) in {
        "stated dialect": (
            "y;x\nłódź;1,234\nb;2,500\n",
            {"encoding": "cp1250", "separator": ";", "decimal": ","},
        ),
        "title and total": ("Survey\n\nsite,y,n\na,1,5\nb,2,7\nc,4,9\nTotal,7,21\n", {}),
        "skip_rows": ("a,b\ny,x\n1,2\n3,4\n", {"skip_rows": 1}),
        "R's row numbers": ('"y" "x"\n"1" 5 2\n"2" 3 4\n', {}),
        "amounts": ('share,cost,ok\n67%,"$1,303.00",TRUE\n5%,($2.25),FALSE\n', {}),
        "dates": (
            "a,b,c\n2024-12-31,31dec2024,03/04/2024\n2024-01-02,02jan2024,05/06/2024\n",
            {"day_first": True},
        ),
        "missing": ("y,x\nNA,-999\nunknown,2\n3,.\n", {"missing": [-999]}),
        "missing by column": ("y,age\n99,99\n1,40\n", {"missing": {"age": 99}}),
        "codes": ("y,id\n1,1.1\n2,1.10\n", {}),
    }.items():
        Path("text").write_text(text, keywords.get("encoding", "utf-8"))
        yield name, zb.read_table("text", **keywords)


def saving():
    for name in ("mle", "map", "posterior", "bootstrap", "robust", "ipw", "gee", "grouped", "smooth"):
        fit = results()[name]
        fit.save("fit.zibayes")
        loaded = zb.load("fit.zibayes")
        pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
        yield name, loaded.method
    counts("DOY").mle().report("report.html", band="DOY")
    assert "DOY" in Path("report.html").read_text("utf-8")


def command_line():
    def status(line):
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            try:
                return main(shlex.split(line))
            except SystemExit as stop:
                return stop.code

    salamanders().to_csv("counts.csv", index=False)
    model = "--model hurdle --family negative_binomial --formula 'count ~ mined' --zero '~ mined'"
    method = "--method robust --cluster site --jackknife"
    tables = "--exponentiate --anova --effects --band mined --quantity any_zero"
    assert status(f"fit counts.csv {model} {method} {tables} --out results") == 0
    assert all(Path("results", own).is_file() for own in ("band.png", "report.html", "fit.zibayes"))
    yield "summary.csv", pin(pd.read_csv("results/summary.csv", index_col=["part", "term"]), *ESTIMATE)
    # A missing file gives status 1 once the flags are accepted, and a bad flag gives 2.
    names = (
        "zib marginal-zib fractional-binomial zi-beta-binomial clustered-zib zip zinb hurdle zim zi-ordinal"
    )
    for name in [*names.split(), "unknown"]:
        yield f"status of {name}", status(f"fit absent.csv --model {name} --formula 'y ~ x'")


def complaints():
    def raises(kind, call):
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                call()
            except zb.ZibayesError:
                return kind is zb.ZibayesError
        return any(issubclass(own.category, kind) for own in caught)

    data = people()
    binary = zb.ZIB("nvisits > 0 ~ 1", data, priors=dict.fromkeys(["main", "zero"], PRIORS["main"]))
    wrong = {"main": {"chronic": zb.Prior("Normal", mu=1, sigma=0.02)}}
    for name, (kind, call) in {
        "misspelt column": (zb.ZibayesError, lambda: zib("nvisits ~ chronik")),
        "unseen level": (zb.ZibayesError, lambda: results()["mle"].predict(data.assign(health="new"))),
        "unidentified MLE": (zb.ZibayesError, binary.mle),
        "unidentified MAP": (zb.IdentificationWarning, binary.map),
        "dropped rows": (
            zb.DataWarning,
            lambda: zib(data=data.assign(school=data.school.where(data.index > 5))),
        ),
        "no zeros": (zb.BoundaryWarning, zib(data=data.query("nvisits > 0"), zero="~ 1", priors=None).mle),
        "prior in conflict": (zb.PriorWarning, zib(priors=wrong).map),
        "short run": (zb.ConvergenceWarning, lambda: zib().sample(20, 2, **QUIET)),
        "unweighted residuals": (zb.ApproximationWarning, lambda: results()["ipw"].residuals(seed=SEED)),
    }.items():
        yield name, raises(kind, call)


STEPS = [
    models,
    data_and_formulas,
    priors,
    point_fits,
    sandwiches,
    reporting,
    posteriors,
    resampling,
    random_effects,
    smooths,
    bands,
    checks,
    comparisons,
    with_pymc,
    reading,
    saving,
    command_line,
    complaints,
]
