"""Dates, durations and counts of periods in the files of Stata, SPSS and SAS."""

from datetime import datetime

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import zibayes as zb

WRITERS = {"stata": pyreadstat.write_dta, "spss": pyreadstat.write_sav, "sas": pyreadstat.write_xport}
APRIL = datetime(2021, 4, 1)
SINCE_1960, SINCE_1582 = APRIL - datetime(1960, 1, 1), APRIL - datetime(1582, 10, 14)


def read_back(tmp_path, program, display, values, **options):
    table = pd.DataFrame({"t": values, "k": 1.0})
    WRITERS[program](table, str(tmp_path / "table"), variable_format={"t": display})
    return zb.read_table(tmp_path / "table", **options).t


@pytest.mark.parametrize("display", ["%ty", "%tq", "%tm", "%tw", "%th", "%tmMon_CCYY", "%-tq"])
def test_stata_s_periods_stay_counts(tmp_path, display):
    np.testing.assert_array_equal(
        read_back(tmp_path, "stata", display, [2001, np.nan, -2]), [2001, np.nan, -2]
    )


@pytest.mark.parametrize(
    ("program", "displays", "stored"),
    [
        ("stata", "%td %d %tdDD/NN/CCYY %-td", SINCE_1960.days),
        ("stata", "%tc %tC %tcDDmonCCYY_HH:MM", 1000 * SINCE_1960.total_seconds()),
        ("spss", "DATE11 ADATE10 EDATE10 MOYR8 QYR8 WKYR10 DATETIME20", SINCE_1582.total_seconds()),
        ("sas", "DATE9. MMDDYY10. YYMMDDN8. MONYY7. YYQ6. WORDDATE18. YEAR4.", SINCE_1960.days),
        ("sas", "DATETIME22.3 DTDATE9.", SINCE_1960.total_seconds()),
    ],
    ids=["Stata days", "Stata times", "SPSS", "SAS days", "SAS times"],
)
def test_dates(tmp_path, program, displays, stored):
    for display in displays.split():
        found = read_back(tmp_path, program, display, [stored, np.nan])
        assert found[0] == APRIL and found[1] is pd.NaT, display


@pytest.mark.parametrize(
    ("program", "display"),
    [("spss", "DTIME11"), ("spss", "TIME11.2"), ("sas", "TIME8."), ("sas", "HHMM5."), ("sas", "MMSS8.2")],
)
def test_durations(tmp_path, program, display):
    found = read_back(tmp_path, program, display, [7200, 108_000, -0.25, np.nan], missing=[-999])
    np.testing.assert_array_equal(found.dt.total_seconds(), [7200, 108_000, -0.25, np.nan])


def test_numbers_that_only_resemble_times(tmp_path):
    for program, display in [
        ("spss", "MONTH3"),
        ("spss", "WKDAY3"),
        ("sas", "TIMEGRP4."),
        ("sas", "DOLLAR8.2"),
    ]:
        assert list(read_back(tmp_path, program, display, [1.0, 2.0])) == [1, 2]
    with pytest.warns(zb.DataWarning, match="'t' was kept as numbers.*DATE9"):
        assert read_back(tmp_path, "sas", "DATE9.", [1.9e9])[0] == 1.9e9
    assert read_back(tmp_path, "sas", "DATE9.", [2_936_549.0])[0] == datetime(9999, 12, 31)


def test_times_are_fitted_and_saved_as_covariates(tmp_path):
    rng = np.random.default_rng(1)
    days = pd.DataFrame({"stay": rng.integers(1, 90, 200) / 24, "seen": rng.integers(18_000, 19_000, 200)})
    days["y"] = rng.poisson(np.exp(0.4 * days.stay))
    to_1970 = (datetime(1970, 1, 1) - datetime(1582, 10, 14)).days
    stored = days.assign(stay=86_400 * days.stay, seen=86_400.0 * (days.seen + to_1970))
    pyreadstat.write_sav(stored, str(tmp_path / "t"), variable_format={"stay": "DTIME11", "seen": "MOYR8"})
    table = zb.read_table(tmp_path / "t")
    fit, in_days = (zb.ZIP("y ~ stay + seen", data, zero=None).mle() for data in (table, days))
    np.testing.assert_allclose(fit.coef, in_days.coef, rtol=1e-6)
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(zb.load(tmp_path / "fit").predict(table), in_days.predict(days), rtol=1e-6)
