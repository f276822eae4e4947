"""What the tests of several packages do to data, and ask of the outcome."""

import numpy as np
import pytest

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
