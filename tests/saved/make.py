"""Write one small fit of each model in the current format, with what it gave when it was written.

Run this from the tests folder, when there is a new format or a new model: python -m saved.make
A file that exists is never written again.
"""

import json
import warnings
from pathlib import Path
from unittest import mock

import numpy as np

import curved
import zibayes as zb
from cases import BY_NAME, VARIANTS
from grouped import SLOPES
from zibayes.saving.archive import FORMAT

HERE = Path(__file__).parent


def results(fit):
    """What a loaded fit must give again."""
    # Corrections for small samples are worked out from a fit, and are not saved. The plain limits show its covariance.
    has_groups = "Variance components" in repr(fit)
    plain = "wald" if fit.method in ("mle", "map", "gee", "ipw") else None
    found = {
        "summary": fit.summary(method=plain),
        "predict": fit.predict(method="wald" if has_groups and fit.method == "bootstrap" else plain).head(5),
        "band": fit.band(
            "x", level=0.8, method="rank" if fit.method in ("posterior", "prior") else "scheffe"
        ).table.iloc[::40, -5:],
    }
    if has_groups:
        components = fit.variance_components(method={"mle": "profile", "map": "wald"}.get(fit.method))
        found |= {"components": components, "effects": fit.random_effects().head(5)}
    if "Smooths:" in repr(fit):
        found["smooths"] = fit.smooths()
    if fit.method == "posterior":
        # The first files were written when LOO took the draws for independent.
        # LOO treats tied weights as the installed ArviZ does, and the kept values follow ArviZ 1.
        with (
            mock.patch("zibayes._compat.relative_efficiency", return_value=1.0),
            mock.patch("zibayes._compat._has_arviz_0", return_value=False),
        ):
            found["loo"] = fit.loo(refit=False).pointwise.head(10)
    return {name: np.asarray(table, dtype=float).tolist() for name, table in found.items()}


def fits():
    def model(name, rows=150, **keywords):
        data = BY_NAME[name].data.head(rows).round(2)
        return BY_NAME[name].model(
            data.assign(x=data.x.where(data.index % 7 > 0)), terms="bs(x, df=4) + f", **keywords
        )

    def sample(name):
        return model(name).sample(100, chains=2, seed=1, progressbar=False)

    binary = BY_NAME["clustered"].data.round(2).eval("y = y > 2")
    chosen = {
        "zib": sample("zib"),
        "marginal": model("marginal").map(),
        "zim": sample("zim"),
        "clustered": sample("clustered"),
        "clustered-gee": BY_NAME["clustered"].model(binary, trials=None).gee(),
        "fractional": model("fractional").map(),
        "beta-binomial": model("beta-binomial").mle(),
        "zip": model("zip").ipw("~ y + z"),
        "zinb": model("zinb").map().bootstrap(30, seed=1, progressbar=False),
        "ordinal": sample("ordinal"),
    }
    slopes = zb.ZIP(
        "y ~ x + (x | site)", SLOPES.round(2), priors={"main": {"sd(x | site)": zb.Prior("Normal")}}
    )
    crossed = zb.ZIP("y ~ x + (1 | region)", SLOPES.round(2), zero="~ (1 | observer)")
    chosen |= {
        "random-slopes": slopes.map().bootstrap(20, seed=1, progressbar=False),
        "random-crossed": crossed.map(),
        "random-posterior": crossed.sample(100, chains=2, seed=1, progressbar=False),
    }
    curves = zb.ZIP(
        "y ~ s(x, k=6, by=arm) + (1 | site)",
        curved.DATA.round(2),
        zero="~ s(x, k=6, cyclic=(0, 1))",
        priors={"zero": {"sd(s(x))": zb.Prior("Normal")}},
    )
    chosen |= {
        "smooths": curves.map(),
        "smooths-posterior": curves.sample(100, chains=2, seed=1, progressbar=False),
    }
    survey = BY_NAME["zib"].data.round(2).eval("psu = g % 4\nstratum = g % 5\nw = 0.5 + g % 3\nno = n - y")
    with_an_empty_cell = survey.assign(h=survey.g % 2).query("f != 'w' or h == 0")
    design = BY_NAME["zib"].model(with_an_empty_cell, "x + f * C(h)", trials="y + no", zero_offset="0.01 * g")
    chosen["survey"] = design.robust("psu", "stratum", "w")
    chosen["survey-bootstrap"] = chosen["survey"].bootstrap(30, seed=1, progressbar=False)
    spelt = BY_NAME["zib"].data.head(150).round(2).eval("flag = g % 2 == 0")
    chosen["as-in-r"] = BY_NAME["zib"].model(spelt, "flag/x + ns(z, df=2) + C(f, contr.sum)").map()
    chosen["zero-by"] = (
        BY_NAME["zinb-by"].model(BY_NAME["zinb-by"].data.head(150).round(2), "x + (1 | g)").map()
    )
    bounded = {
        "main": {
            "slopes": zb.Prior("HalfNormal", sigma=1),
            "sd(g)": zb.Prior("Uniform", lower=0, upper=2),
            "cor(g)": zb.Prior("LKJ", eta=4),
        },
        "zero": zb.Prior("Beta", alpha=2, beta=5),
    }
    stated = BY_NAME["zib"].model(survey.query("g < 25"), "x + (x | g)", zero="~ 1", priors=bounded)
    chosen |= {"bounded-priors": stated.map(), "prior-draws": stated.sample_prior(200, seed=1)}
    placed = SLOPES.round(2).assign(
        t=np.arange(len(SLOPES)) % 12, a=lambda d: d.t % 4 + d["plot"] / 2, b=lambda d: d.t // 4
    )
    line = {k: [j for j in (k - 1, k + 1) if 0 <= j < 9] for k in range(9)}
    chosen |= {
        "ar1-surface": zb.ZIP("y ~ x + ar1(t | site) + s(a, b, k=8)", placed).map(),
        "gp-car": zb.ZIP("y ~ x + gp(a, b)", placed, zero="~ car(region)", neighbours=line).sample(
            100, chains=2, seed=1, progressbar=False
        ),
    }
    gaps = SLOPES.round(2).assign(x=lambda d: d.x.mask(d.index % 4 == 0))
    chosen["imputed"] = zb.ZIP("y ~ s(x, k=5) + (1 | site)", gaps).impute(3, seed=1).map()
    shrunk = {
        "main": {"slopes": zb.Prior("Horseshoe", expected=2)},
        "zero": {"slopes": zb.Prior("Horseshoe")},
    }
    chosen["horseshoe"] = model("zip", priors=shrunk).sample(100, chains=2, seed=1, progressbar=False)
    chosen |= {name: model(name).map() for name in ("marginal-nb1", "ceiling-hurdle", "capped-gamma")}
    return chosen | {name: model(name).map() for name in BY_NAME if name not in (*chosen, *VARIANTS)}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = HERE / f"format{FORMAT}"
    folder.mkdir(exist_ok=True)
    record = folder / "expected.json"
    expected = json.loads(record.read_text()) if record.exists() else {}
    for name, fit in fits().items():
        if name not in expected:
            fit.save(folder / f"{name}.zibayes")
            expected[name] = results(fit)
    record.write_text(json.dumps(expected) + "\n")
