"""Simulated designs whose posteriors several benchmarks time or test."""

import numpy as np
import pandas as pd
from scipy import optimize
from scipy.special import expit

import zibayes as zb

BINARY = {"M1": (-1, 1.5, -0.4), "M2": (0.5, 1, -1)}


def susceptibility_intercept(immune):
    """Return the theta for which logit(1 - zero) = theta + z gives this share of immune units."""
    return optimize.brentq(
        lambda theta: np.logaddexp(0, theta + 1) - np.logaddexp(0, theta) - (1 - immune), -9, 9
    )


def binary_curve(beta, points):
    return expit(beta[0] + beta[1] * points["x"] + beta[2] * points["z"])


def binary_data(rng, beta, immune, size):
    """Draw a sample from the design of Diop, Diop and Dupuy (2022)."""
    data = pd.DataFrame({"x": rng.normal(size=size), "z": rng.random(size)})
    susceptible = expit(susceptibility_intercept(immune) + data.z)
    return data.assign(y=rng.random(size) < susceptible * binary_curve(beta, data))


def binary_model(data):
    return zb.ZIB("y ~ x + z", data, zero="~ z")


def growing(size):
    """Simulate binomial rows that are all distinct."""
    rng = np.random.default_rng(1)
    x, z = rng.normal(size=(2, size))
    y = (rng.random(size) > expit(0.6 * z - 0.6)) * rng.binomial(8, expit(0.7 * x))
    return pd.DataFrame({"x": x, "z": z, "y": y})


def growing_model(data):
    return zb.ZIB("y ~ x + z", data, trials=8, zero="~ z")
