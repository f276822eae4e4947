"""Counts in time, in space and in areas, and Laplace's method for them in dense matrices, which owes nothing to zibayes."""

import numpy as np
import pandas as pd
from scipy import linalg, spatial, stats
from scipy.sparse import csgraph


def ar1(data, rho, time="t"):
    gaps = np.abs(data[time].to_numpy()[:, None] - data[time].to_numpy())
    return (data.g.to_numpy()[:, None] == data.g.to_numpy()) * rho**gaps


def gp(data, reach):
    return np.exp(-spatial.distance.cdist(data[["a", "b"]], data[["a", "b"]]) / reach)


# A lattice of 5 by 5, a pair apart from it, and an island.
NEIGHBOURS = {k: [j for j in range(25) if abs(k // 5 - j // 5) + abs(k % 5 - j % 5) == 1] for k in range(25)}
NEIGHBOURS |= {25: [26], 26: [25], 27: []}


def car(data, mixing):
    touches = np.array([[j in NEIGHBOURS[k] for j in NEIGHBOURS] for k in NEIGHBOURS], dtype=float)
    pieces = [np.linalg.pinv(csgraph.laplacian(touches[own, own])) for own in (slice(25), slice(25, 27))]
    scaled = linalg.block_diag(*(piece / stats.gmean(np.diag(piece)) for piece in pieces), 1.0)
    return (mixing * scaled + (1 - mixing) * np.eye(28))[np.ix_(data.area, data.area)]


def with_counts(data, correlation, rng, sd=0.7):
    x, u = (
        rng.normal(size=len(data)),
        np.linalg.cholesky(correlation + 1e-9 * np.eye(len(data))) @ rng.normal(size=len(data)),
    )
    return data.assign(x=x, y=rng.poisson(np.exp(1.2 + 0.3 * x + sd * u)))


def series(count=8, length=12, rho=0.7, seed=1):
    """Series with some times left out, in no order."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"g": np.arange(count).repeat(length), "t": np.tile(np.arange(length), count)})
    data = data.sample(frac=0.9, random_state=seed, ignore_index=True)
    return with_counts(data, ar1(data, rho), rng)


def sites(count=60, seed=1, visits=1):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((count, 2)).repeat(visits, axis=0), columns=["a", "b"])
    return with_counts(data, gp(data, 0.25), rng)


def areas():
    """Three rows in each area, but for two areas that have none."""
    data = pd.DataFrame({"area": np.delete(np.arange(28), [7, 12]).repeat(3)})
    return with_counts(data, car(data, 0.6), np.random.default_rng(0))


def dense_laplace(y, fixed, covariance):
    """Return a Poisson model's log-likelihood, and the mean and covariance of what the effects add to each row.

    The `covariance` may have further rows, for places without data.
    """
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(np.maximum(values, 0))
    seen, u = root[: len(y)], np.zeros(len(root))
    for _ in range(60):
        mean = np.exp(fixed + seen @ u)
        precision = np.eye(len(u)) + seen.T * mean @ seen
        step = np.linalg.solve(precision, seen.T @ (y - mean) - u)
        u += step / max(np.abs(seen @ step).max(), 1)
    loglik = stats.poisson.logpmf(y, mean).sum() - u @ u / 2 - np.linalg.slogdet(precision)[1] / 2
    return loglik, root @ u, root @ np.linalg.solve(precision, root.T)
