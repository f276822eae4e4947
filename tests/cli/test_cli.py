"""The command line, the report, and users' text in both."""

import io
import sys
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import zibayes as zb
from cases import BY_NAME, every_model

ZIB = BY_NAME["zib"]
FILES = ["band.png", "fit.zibayes", "report.html", "summary.csv"]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@every_model
def test_fit_gives_what_the_library_gives(case, run, tmp_path):
    flags = " ".join(f"--{key.replace('_', '-')} '{value}'" for key, value in case.keywords.items())
    status, out, _ = run(
        f"fit data.csv --model {case.model_class.__name__} --formula '{case.response} ~ x' {flags} --band x --out out",
        case.data,
        render=case.name in ("zib", "zim", "ordinal", "ordered-beta"),  # one of each kind of response
    )
    assert status == 0 and repr(case.mle) in out
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == FILES
    np.testing.assert_allclose(
        pd.read_csv("out/summary.csv", index_col=[0, 1]), case.mle.summary(), rtol=1e-7
    )
    page = Page((tmp_path / "out/report.html").read_text("utf-8"))
    assert [source[:15] for source in page.sources] == ["data:image/png;"] * 3
    assert f"{case.mle.coef.iloc[1]:.4f}" in page.text and "dispersion" in page.text


def test_zeros_of_whole_clusters(run):
    case, line = BY_NAME["zinb-by"], "fit data.csv --formula 'y ~ x' --zero '~ z' --zero-by g --out out"
    assert run(f"{line} --model zinb --precision '~ x'", case.data)[0] == 0
    assert zb.load("out/fit.zibayes").loglik == pytest.approx(case.mle.loglik)
    assert "--zero-by does not apply to Hurdle" in run(f"{line} --model hurdle", case.data)[2]


def test_smooths(run, tmp_path):
    status, out, _ = run(
        "fit data.csv --model zib --trials n --formula 'y ~ z + s(x, k=5, by=f)' --by f --out out", ZIB.data
    )
    assert (
        status == 0
        and "s(x):f[w]" in out
        and "s(x):f[w]" in Page((tmp_path / "out/report.html").read_text("utf-8")).text
    )
    assert len(zb.load("out/fit.zibayes").smooths()) == 3


def test_profile_limits_reach_every_output(run, tmp_path, monkeypatch):
    methods, plot = set(), zb.Band.plot
    monkeypatch.setattr(zb.Band, "plot", lambda band, *ax: methods.add(band.method) or plot(band, *ax))
    status, out, _ = run("fit data.csv --formula 'y ~ x' --trials n --profile --out out")
    expected = ZIB.model(zero="~ 1").mle().summary(method="profile")
    assert status == 0
    np.testing.assert_allclose(pd.read_csv("out/summary.csv", index_col=[0, 1]), expected, rtol=1e-6)
    limit = expected.lower["zero", "Intercept"]
    page = Page((tmp_path / "out/report.html").read_text("utf-8")).text
    for text in (out, page):
        assert "95% profile limits" in text and f"{limit:.4f}" in text and f"{expit(limit):.4f}" in text
    assert methods == {"profile"}


@pytest.mark.filterwarnings("default::zibayes.ZibayesWarning")
@pytest.mark.parametrize(
    ("flags", "method"),
    [
        ("--method map", "map"),
        ("--method sample --draws 500 --seed 3", "posterior"),
        ("--method ipw --selection '~ y'", "ipw"),
        ("--method gee --model clustered-zib --cluster g --correlation exchangeable", "gee"),
        ("--bootstrap 30", "bootstrap"),
    ],
    ids=["map", "sample", "ipw", "gee", "bootstrap"],
)
def test_every_method(run, flags, method):
    data = ZIB.data.assign(y=ZIB.data.y > 2, x=ZIB.data.x.where(ZIB.data.index % 9 > 0))
    status, _, err = run(f"fit data.csv --formula 'y ~ x' --zero none {flags} --out out", data)
    assert status == 0 and "zibayes: warning: 533 of 600 rows used" in err
    assert zb.load("out/fit.zibayes").method == method


@pytest.mark.filterwarnings("ignore::zibayes.DataWarning")
@pytest.mark.slow
def test_the_example_in_the_help_and_the_demo(run, tmp_path):
    example = run("--help")[1].split("example:\n  zibayes ")[1]
    assert example in run("fit --help")[1]
    assert run(example)[0] == 0
    status, out, _ = run("demo --out demo", render=True)
    assert status == 0 and "posterior" in out
    assert sorted(path.name for path in (tmp_path / "demo").iterdir()) == FILES
    assert out.index("overdispersed") < out.index("No check finds fault")
    assert (
        "No check finds fault"
        in (tmp_path / "demo/report.html").read_text("utf-8").partition("<h2>The model")[0]
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit nowhere.csv --formula 'y ~ x'", "Cannot open nowhere.csv"),
        ("fit . --formula 'y ~ x'", "Cannot open"),
        ("fit data.csv", "--formula"),
        ("fit data.csv --formula 'y ~ x'", "never guessed"),
        ("fit data.csv --formula 'y ~ x' --model nope", "must be one of clustered-zib, "),
        ("fit data.csv --formula 'y ~ x' --model zip --trials n", "--trials does not apply to ZIP"),
        ("fit data.csv --formula 'y ~ x' --model marginal-zib", "needs --trials"),
        ("fit data.csv --formula 'y ~ x' --trials n --method gee", "for clustered-zib"),
        ("fit data.csv --formula 'y ~ x' --trials n --method ipw", "needs --selection"),
        ("fit data.csv --formula 'y ~ x' --trials n --band q", "'q', which is not a column"),
        ("fit data.csv --formula 'y ~ x' --trials n --out data.csv", "File exists"),
    ],
    ids=[
        "no file",
        "a folder",
        "no formula",
        "no trials",
        "unknown model",
        "stray flag",
        "required flag",
        "wrong method",
        "no selection",
        "unknown column",
        "out is a file",
    ],
)
def test_mistakes(run, line, message):
    status, out, err = run(line)
    assert status != 0 and not out
    assert message in err and len(err.splitlines()) <= 2


def test_text_stays_text(run, tmp_path):
    names = {"x": "cost in $ or $k", "z": "=1+1", "f": "<b>x</b>"}
    data = ZIB.data.replace({"v": "<script>_$a^$"}).rename(columns=names)
    formula = "y ~ `cost in $ or $k` + `=1+1` + `<b>x</b>`"
    assert (
        run(f"fit data.csv --formula '{formula}' --trials n --by '<b>x</b>' --out out", data, render=True)[0]
        == 0
    )
    assert "'=1+1" in list(pd.read_csv("out/summary.csv").term)
    fit = zb.load("out/fit.zibayes")
    band = fit.band(names["x"], by=names["f"])
    for html in (
        (tmp_path / "out/report.html").read_text("utf-8"),
        fit._repr_html_(),
        fit.model._repr_html_(),
        band._repr_html_(),
    ):
        page = Page(html)
        assert not page.tags & {"b", "script"}
        assert all(name in page.text for name in names.values())
    for ax in (band.plot(), fit.band(names["f"]).plot(), zb.plot_estimates({"_$a^$": fit})):
        ax.figure.canvas.draw()  # as mathematics, "$a^$" would not parse
    assert not band.plot().xaxis.label.get_parse_math()


def test_findings_come_first_in_the_report_and_last_on_the_command_line(run, tmp_path):
    data = BY_NAME["zinb"].data
    status, out, _ = run(
        "fit data.csv --model zip --formula 'y ~ z' --offset '0 * x' --priors normal --out out",
        data,
        render=True,
    )
    page = Page((tmp_path / "out/report.html").read_text("utf-8"))
    top = page.text.partition("The model")[0]
    assert status == 0 and all(words in top and words in out for words in ("overdispersed", "follow 'x'"))
    html = (tmp_path / "out/report.html").read_text("utf-8")
    assert html.count("<table") == html.count('style="overflow-x: auto"><table') > 0
    assert "No check finds fault" not in page.text and len(page.sources) == 4


def test_a_survey_with_ratios_tests_and_effects(run, tmp_path):
    data = ZIB.data.eval("no = n - y\nw = 0.5 + g % 3\nh = g % 4")
    model = "fit data.csv --formula 'y ~ x + f' --trials 'y + no' --zero-offset '0.5 * z' --out out"
    status, out, _ = run(
        f"{model} --method robust --cluster g --strata h --sampling-weights w --exponentiate --anova --effects",
        data,
    )
    fit = ZIB.model(data, "x + f", zero="~ 1", zero_offset="0.5 * z").robust("g", "h", "w")
    assert status == 0
    pd.testing.assert_frame_equal(
        pd.read_csv("out/summary.csv", index_col=[0, 1]), fit.summary(exponentiate=True), check_dtype=False
    )
    page = Page((tmp_path / "out/report.html").read_text("utf-8")).text
    for figure in (fit.anova().f["main", "f"], fit.effects(ratio=True).estimate["f", "w / u"]):
        assert f"{figure:.4f}" in out and f"{figure:.4f}" in page
    for flags, message in {
        "--cluster g": "unless with --method robust",
        "--strata h": "--strata does not apply to --method mle",
        "--weights w": "robust(sampling_weights=",
        "--method sample --anova": "--method sample has none",
    }.items():
        status, _, error = run(f"{model} {flags}", data)
        assert status != 0 and message in error


def test_the_plain_sandwich_can_be_asked_for(run):
    line = "fit data.csv --formula 'y ~ x' --trials n --method robust --cluster g --no-jackknife --out out"
    assert run(line, ZIB.data)[0] == 0
    fit = zb.ZIB("y ~ x", ZIB.data, trials="n").robust("g", jackknife=False)
    np.testing.assert_allclose(pd.read_csv("out/summary.csv").se, fit.summary().se)


def test_a_stratum_with_one_cluster(run):
    data = ZIB.data.assign(h=np.where(ZIB.data.g == ZIB.data.g.min(), 9, ZIB.data.g % 2))
    line = "fit data.csv --formula 'y ~ x' --trials n --method robust --cluster g --strata h --out out"
    assert 'lonely_psu="adjust"' in run(line, data)[2]
    assert run(f"{line} --lonely-psu adjust", data)[0] == 0
    fit = zb.ZIB("y ~ x", data, trials="n").robust("g", "h", lonely_psu="adjust")
    np.testing.assert_allclose(pd.read_csv("out/summary.csv").se, fit.summary().se)


def test_it_prints_where_the_output_lacks_the_characters_of_the_data(run, tmp_path, monkeypatch):
    streams = {
        name: io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True) for name in ("stdout", "stderr")
    }
    streams["stderr"].reconfigure(errors="backslashreplace")  # as Python sets it
    data = ZIB.data.assign(town=np.resize(["город", "село"], len(ZIB.data)))
    with monkeypatch.context() as patch:
        for name, stream in streams.items():
            patch.setattr(sys, name, stream)
        assert run("fit data.csv --formula 'y ~ x + town' --trials n --out out", data, render=True)[0] == 0
    assert "село".encode("cp1252", "backslashreplace") in streams["stdout"].buffer.getvalue()
    assert "село" in (tmp_path / "out/summary.csv").read_text("utf-8")


def test_a_legacy_encoding_is_asked_for_by_its_flag(run, tmp_path):
    (tmp_path / "old.csv").write_bytes("town,y\nZürich,1\nEly,0\n".encode("cp1252"))
    status, _, err = run("fit old.csv --formula 'y ~ 1'")
    assert status == 1 and 'encoding="cp1252"' in err and "means --skip-rows 2" in err


@pytest.mark.filterwarnings("default::zibayes.DataWarning")
def test_reading_options_do_nothing_to_bundled_data(run):
    _, out, err = run('fit salamanders --model zip --formula "count ~ mined" --method mle --missing count=0')
    assert "--missing had no effect" in " ".join((out + err).split())


def test_means_doses_and_an_averaged_band(run, tmp_path):
    model = "fit data.csv --formula 'y ~ x + f' --trials n --out out"
    status, out, _ = run(f"{model} --means f --effective-dose 0.4 --average --quantity probability")
    fit, page = (
        ZIB.model(terms="x + f", zero="~ 1").mle(),
        Page((tmp_path / "out/report.html").read_text("utf-8")).text,
    )
    means, doses = fit.means("probability", at={"f": "w"}), fit.effective_dose("x", 0.4, average=True)
    assert status == 0
    for figure in (means.upper.item(), doses.lower.item()):
        assert f"{figure:.4f}" in out and f"{figure:.4f}" in page
    assert "--band x --average" in run(f"{model} --means x")[2]


@pytest.mark.slow
def test_impute_pools_the_fits(run, tmp_path):
    data = ZIB.data.assign(x=ZIB.data.x.mask(ZIB.data.index % 5 == 0))
    status, out, _ = run(
        "fit data.csv --model ZIB --formula 'y ~ x' --trials n --impute 2 --auxiliary z --out out", data
    )
    assert status == 0 and "pooled over 2 imputations" in out and "with the help of z" in out
    assert zb.load(tmp_path / "out" / "fit.zibayes").nobs == len(data)
