"""What the tests of several packages do to data, and ask of the outcome."""

import ctypes
import itertools

import numpy as np
import pytest
from scipy import optimize, stats

import zibayes as zb
from zibayes.inference.default import wald_of
from zibayes.numerics.kernels.kernel import BLOCK


def changed(data, column, value, rows=(3, 7)):
    values = data[column].astype(object if isinstance(value, str) else float)
    values.iloc[list(rows)] = value
    return data.assign(**{column: values})


def same_fit(fit, expected):
    np.testing.assert_allclose(fit.summary(), expected.summary(), rtol=1e-5, atol=1e-7)
    assert (fit.loglik, fit.bic, fit.nobs) == pytest.approx((expected.loglik, expected.bic, expected.nobs))


def without_search(fit):
    """The `method` under which predictions have limits in closed form. A search finds them only to 1% of their width."""
    return "wald" if wald_of(fit._result).profiled.any() else None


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


def assert_kernel_derivatives(kernel, eta, data):
    """Hold a kernel's first three derivatives, along two directions, to central differences of the one before."""
    (size, count), step = eta.shape, 2e-4
    first, second = np.random.default_rng(0).normal(size=(2, size, count))

    def results(order, eta):
        work = np.zeros((5 * size + 1 + len(data), BLOCK))
        work[:, :count] = np.vstack([eta, data, np.zeros((1 + size, count)), first, 0 * first, second])
        ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)(kernel.address(order))(
            work.ctypes.data, count
        )
        value, gradient, _, product, _ = np.split(work[size + len(data) :, :count], 1 + size * np.arange(4))
        return [value[0], gradient, product, product][order]

    for order, direction in enumerate([first, first, second]):
        found = results(order + 1, eta) if order else (results(1, eta) * first).sum(axis=0)
        far_back, back, ahead, far_ahead = (
            results(order, eta + k * step * direction) for k in (-2, -1, 1, 2)
        )
        expected = (8 * (ahead - back) - (far_ahead - far_back)) / (12 * step)
        sizes = 1 + np.abs(np.atleast_2d(found)).max(axis=0)
        np.testing.assert_allclose(found / sizes, expected / sizes, atol=1e-4, err_msg=order)


def agrees(fit, loglik, log_sds=(), **parts):
    """Hold a fit to the values that another program gives."""
    assert fit.converged
    assert fit.loglik == pytest.approx(loglik, abs=2e-3)
    for part, estimates in parts.items():
        np.testing.assert_allclose(fit.coef[part], estimates, atol=2e-3, err_msg=part)
    if log_sds:
        np.testing.assert_allclose(
            np.log(fit.variance_components(method="wald").estimate), log_sds, atol=2e-3
        )
