"""How random effects are shown, saved and asked for on the command line."""

import numpy as np
import pandas as pd
import pytest

import zibayes as zb
from grouped import DATA, fitted

every_fit = pytest.mark.parametrize("method", ["mle", "map", "sample", "bootstrap"])


@every_fit
def test_the_tables(method):
    fit = fitted(method)
    components, effects = fit.variance_components(), fit.random_effects()
    assert (
        list(fit.coef.index)
        == list(fit.cov.index)
        == list(fit.summary().index)
        == [("main", "Intercept"), ("main", "x"), ("zero", "Intercept")]
    )
    assert (components.index.names, list(components)) == (
        ["part", "group", "parameter"],
        ["estimate", "lower", "upper"],
    )
    assert (effects.index.names, list(effects)) == (
        ["part", "group", "level", "term"],
        ["estimate", "se", "lower", "upper"],
    )
    assert f"{components.estimate['main', 'site', 'sd(Intercept)']:.4f}" in repr(
        fit
    ) and "groups: 16 of site" in repr(fit)
    np.testing.assert_allclose(effects.estimate, fitted("mle").random_effects().estimate, atol=0.1)
    np.testing.assert_allclose(effects.se, fitted("sample").random_effects().se, rtol=0.3)
    assert (fit.variance_components(0.5).upper < components.upper).all()


@every_fit
def test_a_saved_fit_is_whole(method, tmp_path):
    fitted(method).save(tmp_path / "fit")
    fit, again = fitted(method), zb.load(tmp_path / "fit")
    assert (repr(again), repr(again.model)) == (repr(fit), repr(fit.model))
    for table in (lambda f: f.random_effects(), lambda f: f.predict(), lambda f: f.effects()):
        pd.testing.assert_frame_equal(table(again), table(fit), rtol=1e-6)


@pytest.mark.parametrize("method", ["map", "sample"])
def test_sensitivity_is_of_the_fixed_effects(method):
    assert fitted(method).sensitivity().diagnosis["main", "x"] == "none"


def test_the_plot_is_in_order_and_keeps_labels_as_text(tmp_path):
    data = DATA.assign(site="$<b>" + DATA.site + "x" * 200 + "$")
    fit = zb.ZIP("y ~ x + (1 | site)", data).mle()
    ax, ordered = fit.plot_random_effects(), fit.random_effects().estimate.sort_values()
    np.testing.assert_allclose(ax.lines[0].get_xdata(), ordered)
    assert [own.get_text()[:7] for own in ax.get_yticklabels()] == [
        level[:7] for _, _, level, _ in ordered.index
    ]
    assert max(len(own.get_text()) for own in ax.get_yticklabels()) < 30
    fit.report(tmp_path / "report.html")
    assert all(
        own in (tmp_path / "report.html").read_text()
        for own in ("The effects of site", "sd(Intercept)", "random effects for site")
    )


def test_the_command_line(run, tmp_path):
    line = 'fit salamanders --model zip --formula "count ~ mined + (1 | site)" --zero "~ mined"'
    status, out, _ = run(f"{line} --integration laplace --groups typical --out here")
    assert status == 0 and "log-likelihood -949.2348" in out and "sd(Intercept)" in out
    assert len(zb.load(tmp_path / "here" / "fit.zibayes").random_effects()) == 23
    assert "95% profile limits" in run(f"{line} --integration laplace --profile --anova --out there")[1]
    assert "95% Wald limits\n" in run(f"{line} --integration laplace --wald --anova --effects --out plain")[1]
    assert "--wald does not go with" in run(f"{line} --wald --profile")[2]
    assert 'add groups="own"' in run(f"{line} --by site")[2]
