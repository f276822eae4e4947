"""The manual describes the product as it is."""

import doctest
import re
from contextlib import ExitStack
from operator import methodcaller
from pathlib import Path

import distributed
import joblib
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import correlated
import zibayes as zb
from cases import BY_NAME

ROOT = Path(__file__).parent.parent


PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), ROOT / "notebooks/README.md"]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def text(name):
    return (ROOT / name).read_text("utf-8")


def test_the_readme_example_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (example,) = examples(PAGES[0])
    exec(example, {})
    first, final = capsys.readouterr().out.split("Checks against")[1:]
    assert "overdispersed" in first and "follow 'office_visits'" in first
    assert "No check finds fault" in final
    assert (tmp_path / "band.png").stat().st_size > 10_000


def what_examples_take_as_given():
    zib = BY_NAME["zib"]
    data = zib.data.eval(
        "id = g\nexposure = n\ndose = x\nage = 7 + z\na = y\nb = (n - y) // 2\nc = n - a - b"
    )
    data["sex"] = np.where(data.g % 2, "male", "female")
    data["cost"] = data["catch"] = BY_NAME["tweedie"].data.y
    data["cover"] = data["share"] = BY_NAME["ordered-beta"].data.y
    model = zib.model(data, "dose + age + sex", zero="~ 1")
    fit = model.mle()
    return {"data": data, "model": model, "fit": fit, "other_band": fit.band("dose", by="sex", seed=1)}


@pytest.mark.parametrize("page", [own for own in PAGES if examples(own)][1:], ids=lambda page: page.stem)
def test_every_example_runs(page):
    given = {
        "zb": zb,
        "pm": pm,
        "joblib": joblib,
        "distributed": distributed,
        **what_examples_take_as_given(),
    }
    with ExitStack() as stack:
        if page.stem == "estimation":
            local = distributed.LocalCluster(1, processes=False, protocol="inproc", dashboard_address=None)
            given["address"] = stack.enter_context(local)
        if page.stem == "missing-data":
            stack.enter_context(pytest.warns(zb.DataWarning, match="dropped"))
        for example in examples(page):
            if "posterior.idata" in example:
                case = BY_NAME["zib"]
                given |= {"posterior": case.posterior, "model": case.model(), "newdata": case.data.head()}
            exec(example, given)


@pytest.mark.filterwarnings("default::zibayes.DataWarning")
def test_the_command_in_the_manual_runs(run, tmp_path):
    (line,) = re.findall(r"```sh\nzibayes (.*?)```", text("docs/files.md"), re.DOTALL)
    assert run(line.replace("\\\n", ""), render=True)[0] == 0 and (tmp_path / "results/band.png").is_file()


def calls_in_the_text():
    """Those that are whole: one with an ellipsis is a sketch."""
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    found = set(re.findall(r"`((?:zb|fit|model|band)\.[\w.]+\([^`]*)`", manual))
    for owner, kind in (("fit", zb.Fit), ("model", zb.ZIB)):  # a method, shown without its object
        bare = re.findall(r"`((\w+)\((?!fit)[^`]*\"[^`]*)`", manual)  # R's take the fit
        found |= {f"{owner}.{call}" for call, method in bare if hasattr(kind, method)}
    assert found
    return sorted(call.replace("\\|", "|") for call in found if "..." not in call)


@pytest.fixture(scope="module")
def rows():
    names = "no = n - y\nt = n\nw = exp(z)\nage = z\ndose = x\nsite = g\nobserver = f\nforest = g % 9"
    return (
        BY_NAME["zib"]
        .data.eval(f"{names}\npsu = g\nh = g % 2\nstratum = h\nweight = w\ng = g % 3")
        .astype({"g": str})
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::zibayes.ZibayesWarning")  # one set of data cannot suit every model
@pytest.mark.parametrize("call", calls_in_the_text())
def test_a_call_in_the_text_runs(call, rows, tmp_path):
    if call.startswith("zb.") and "ZIB(" in call and "trials" not in call and ">" not in call:
        rows = rows.assign(y=rows.y.clip(0, 1))
    elif "Hurdle" in call and "zero=None" in call:
        rows = rows[rows.y > 0]
    elif "OrderedBeta" in call:
        rows = rows.assign(y=rows.y / rows.n)
    elif "ipw" in call:
        rows = rows.assign(dose=rows.dose.mask(rows.index % 4 == 0))
    slope = "x" if '("x"' in call else "dose"
    terms = "f + g" + " + (1 | site)" * bool(
        re.search("groups|variance|random_eff|population|by=.site", call)
    )
    family = zb.ZIB if "probability" in call or "band" in call else zb.ZIP
    settings = {"trials": "n"} if family is zb.ZIB else {}
    given = {"zb": zb, "data": rows, "newdata": rows.head(), "quantity": "mean", "selection": "~ y"}
    if not re.match(r"zb\.[A-Z]", call):
        small, model = (family(f"y ~ {own}", rows, **settings) for own in (terms, f"{slope} + {terms}"))
        if "smooths" in call:
            model = family("y ~ s(dose)", rows)
        estimate = (
            methodcaller("sample", seed=1)
            if re.search(r"loo|kfold|draws\.|bayes_factor|sensitivity|idata|by=.site|derive.*> 0", call)
            else methodcaller("mle")
        )
        fit, other, path = estimate(model), estimate(small), tmp_path / "file"
        given |= {"model": model, "fit": fit, "large": fit, "a": fit, "small": other, "b": other}
        given |= {"fits": {"large": fit, "small": other}, "path": path}
        if "band" in call:
            given["band"] = fit.band(slope, seed=1)
        elif "zb.load" in call:
            fit.save(path)
        elif "read_table" in call:
            rows.to_csv(path)
    if re.search(r'"year|"x", "y"', call):
        survey = (
            correlated.sites(20).rename(columns={"y": "count", "x": "z"}).rename(columns={"a": "x", "b": "y"})
        )
        survey = survey.assign(plot=range(20)).merge(pd.DataFrame({"year": range(6)}), how="cross")
        survey["count"] = np.random.default_rng(1).poisson((1 + survey["count"]) * (1 + survey.year // 3))
        model = zb.ZIP("count ~ ar1(year | plot) + gp(x, y)", survey, zero=None)
        given |= {"fit": model.mle(), "grid": survey[["year", "plot", "x", "y"]]}
    if "trace" in call:
        given["trace"] = given["fit"].idata
    eval(call, given)


def test_the_examples_in_docstrings_run():
    runner = doctest.DocTestRunner()
    for name in set(zb.__all__) - {"__version__"}:
        for example in doctest.DocTestFinder().find(getattr(zb, name), name, globs=vars(zb)):
            runner.run(example)
    assert runner.tries and not runner.failures


def test_the_api_reference_lists_every_public_name():
    listed = set(re.findall(r":: zibayes\.(\w+)", text("docs/api.md")))
    assert set(zb.__all__) - listed == {"__version__"}


def test_the_citation_and_the_changelog_name_this_version():
    assert f"\nversion: {zb.__version__}\n" in text("CITATION.cff")
    assert f"\n## {zb.__version__}\n" in text("CHANGELOG.md")


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    content = page.read_text("utf-8")
    assert content.startswith("# ")
    for target, _, anchor in re.findall(r"\]\((?!http)([^)#]+)(#([^)]+))?\)", content):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text("utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]
