"""The bootstrap."""

from functools import partial

import joblib
import numpy as np
import pandas as pd
import pytest

import zibayes as zb
from cases import BY_NAME
from zibayes.estimation.replicates import run_tasks

CASE = BY_NAME["zib"]


@pytest.mark.slow
def test_bootstrap_matches_explicit_resampling():
    fit, rng = CASE.mle.bootstrap(2000, seed=1, progressbar=False), np.random.default_rng(1)
    explicit = [CASE.model(CASE.data.iloc[rng.integers(600, size=600)]).mle().coef for _ in range(150)]
    np.testing.assert_allclose(fit.summary().se, np.std(explicit, axis=0), rtol=0.2)
    np.testing.assert_allclose(fit.summary()[["lower", "upper"]].T, fit.refits.quantile([0.025, 0.975]))
    assert fit.coef.equals(CASE.mle.coef)
    assert "2,000 resamples of the rows, 0 failed" in repr(fit)


@pytest.mark.parametrize("replications", [30, 400])
def test_bootstrap_p_values_agree_with_its_intervals(replications):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.exponential(size=40) ** 2, "y": rng.poisson(3, 40)})
    data.loc[data.x.idxmax(), "y"] = 25
    fit = zb.ZIP("y ~ x", data, zero=None).mle().bootstrap(replications, seed=1, progressbar=False)
    for level in np.arange(0.5, 0.995, 0.01):
        table = fit.summary(level)
        excludes = (table.lower > 0) | (table.upper < 0)
        unresolved = excludes & (2 / (replications + 1) >= 1 - level)
        assert table.p_value.isna().equals(unresolved)
        assert (table.p_value < 1 - level).equals(excludes & ~unresolved)
    assert fit.summary(0.5).p_value.iloc[0] == 2 / (replications + 1)


def test_bootstrap_resamples_whole_clusters():
    # The occupancy model ignores the random intercept in these data; resampled clusters keep its effect.
    fit = BY_NAME["occupancy"].mle
    assert fit.bootstrap(200, seed=1, progressbar=False).summary().se.iloc[0] > 1.6 * fit.summary().se.iloc[0]


def test_failed_refits_are_counted_and_shown(capsys):
    data = pd.DataFrame({"y": [0, 0, *[3, 4, 5, 6] * 10]})
    with pytest.warns(zb.ApproximationWarning, match=r"\d+ of 400 bootstrap refits diverged"):
        fit = zb.ZIB("y ~ 1", data, trials=8).mle().bootstrap(400, seed=1)
    # A refit runs off exactly when it draws neither zero.
    assert fit.failed == pytest.approx(400 * (40 / 42) ** 42, abs=21)
    assert len(fit.refits) == 400 - fit.failed
    assert f"{fit.failed} failed" in repr(fit)
    assert "400/400" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_the_multiprocessing_backend():
    with joblib.parallel_config("multiprocessing", n_jobs=2):
        spread = CASE.mle.bootstrap(50, seed=1, progressbar=False)
    pd.testing.assert_frame_equal(spread.refits, CASE.mle.bootstrap(50, seed=1, progressbar=False).refits)


def leave_a_mark(folder, rng):
    (folder / str(rng.integers(2**62))).touch()


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_the_multiprocessing_backend_gives_results_before_all_are_done(tmp_path):
    with joblib.parallel_config("multiprocessing"):
        results = run_tasks([partial(leave_a_mark, tmp_path)] * 100, 1, 2, False, "Marking")
        next(results)
        results.close()
    assert 0 < len(list(tmp_path.iterdir())) < 100


@pytest.mark.parametrize("method", ["mle", "map"])
def test_resamples_without_a_rare_level_are_counted(method):
    data = pd.DataFrame({"y": 1 + np.arange(100) % 5, "rare": np.arange(100) < 2})
    fit = getattr(zb.ZIP("y ~ rare", data, zero=None), method)()
    with pytest.warns(zb.ApproximationWarning, match="no rows of some rare level") as caught:
        fit.bootstrap(400, seed=1, progressbar=False)
    assert int(str(caught[0].message).split()[0]) / 400 == pytest.approx(0.98**100, abs=0.05)  # 3 SEs


def test_a_hurdles_level_is_lost_with_its_last_count_and_a_saved_fit_knows(tmp_path):
    rows = np.arange(100)
    data = pd.DataFrame({"y": np.where((rows < 2) | (rows > 29), 1 + rows % 5, 0), "rare": rows < 30})
    with pytest.warns(zb.ApproximationWarning, match="no rows of some rare level"):
        zb.Hurdle("y ~ rare", data).map().bootstrap(100, seed=1, progressbar=False).save(tmp_path / "fit")
    with pytest.warns(zb.ApproximationWarning, match="no rows of some rare level"):
        zb.load(tmp_path / "fit").band("rare")


def test_rows_of_one_trial_do_not_hide_that_a_hurdles_level_is_lost():
    rows = np.arange(100)
    data = pd.DataFrame({"y": 1 + rows % 5, "n": 8, "rare": rows < 12, "x": np.cos(rows)})
    data.loc[2:11, ["y", "n"]], data.loc[70:, "y"] = 1, 0
    with pytest.warns(zb.ApproximationWarning, match="no rows of some rare level"):
        zb.Hurdle("y ~ rare + x", data, family="binomial", trials="n").map().bootstrap(
            100, seed=1, progressbar=False
        )


def test_refits_whose_cutpoints_cross_are_left_out():
    rows = np.arange(100)
    data = pd.DataFrame({"y": np.where(rows < 2, 1, 2 * (rows % 2)), "x": rows % 7})
    with pytest.warns(zb.ApproximationWarning, match="refits diverged"):
        cutpoints = (
            zb.ZIOrdinal("y ~ x", data, zero=None)
            .map()
            .bootstrap(400, seed=1, progressbar=False)
            .refits["cutpoints"]
        )
    assert (np.diff(cutpoints) > 0).all()
    assert 1 - len(cutpoints) / 400 == pytest.approx(0.98**100, abs=0.05)  # 3 SEs


@pytest.mark.parametrize("rare", [-1, 2])
def test_resamples_without_an_outer_level_of_an_ordinal_response_are_counted(rare):
    rows = np.arange(100)
    fit = zb.ZIOrdinal("y ~ x", {"y": np.where(rows < 2, rare, rows % 2), "x": rows % 7}, zero=None).map()
    with pytest.warns(zb.ApproximationWarning, match="no rows of some rare level") as caught:
        fit.bootstrap(400, seed=1, progressbar=False)
    assert int(str(caught[0].message).split()[0]) / 400 == pytest.approx(0.98**100, abs=0.05)  # 3 SEs
