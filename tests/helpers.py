"""What the tests of several packages do to data, and ask of the outcome."""

import itertools

import numpy as np
import pytest
from scipy import optimize, stats

import zibayes as zb


def changed(data, column, value, rows=(3, 7)):
    values = data[column].astype(object if isinstance(value, str) else float)
    values.iloc[list(rows)] = value
    return data.assign(**{column: values})


def same_fit(fit, expected):
    np.testing.assert_allclose(fit.summary(), expected.summary(), rtol=1e-5, atol=1e-7)
    assert (fit.loglik, fit.bic, fit.nobs) == pytest.approx((expected.loglik, expected.bic, expected.nobs))


def refused(message):
    return pytest.raises(zb.ZibayesError, match=message)


def read(tmp_path, content, **options):
    (tmp_path / "data.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return zb.read_table(tmp_path / "data.csv", **options)


def constrained_extremes(loglik, target, starts, df, level=0.95):
    """By SLSQP, the least and greatest target in the likelihood-ratio region around the first start."""
    floor = loglik(starts[0]) - stats.chi2.ppf(level, df) / 2
    region, found = {"type": "ineq", "fun": lambda point: loglik(point) - floor}, []
    for sign, start in itertools.product((1, -1), starts):
        end = optimize.minimize(
            lambda point, sign=sign: sign * target(point),
            start,
            method="SLSQP",
            bounds=optimize.Bounds(start - 6, start + 6),
            constraints=region,
            tol=1e-10,
        )
        if loglik(end.x) > floor - 1e-6:
            found.append(target(end.x))
    return min(found), max(found)
