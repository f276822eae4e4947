"""Data generators for the papers' simulation designs, written apart from zibayes' own."""

import numpy as np
import pandas as pd
from scipy.special import expit, gammaln, softmax

THESIS_BETA = np.array([-0.3, 1.2, 0.5, -0.75, -1, 0.8, 0])
THESIS_GAMMA = (0.25, -0.4, 0.8, 0.45)
FULTON_GAMMA = np.array([0, 1, -0.5, -0.4, 0.2, 0.4])
FULTON_SUSCEPTIBLE = 0.7


def linear(data, names, coefficients):
    return coefficients[0] + data[names.split()].to_numpy() @ np.asarray(coefficients[1:])


def thesis_covariates(rng, trials, counts):
    """Diallo (2017). Its N(1, 1.5) has SD 1.5."""
    n = sum(counts)
    columns = {
        "x2": rng.normal(size=n),
        "x3": rng.uniform(2, 5, n),
        "x4": rng.normal(1, 1.5, n),
        "x5": rng.exponential(size=n),
        "x6": rng.binomial(1, 0.3, n),
        "x7": rng.normal(-1, 1, n),
        "w4": rng.normal(-1, 1, n),
        "w5": rng.binomial(1, 0.5, n),
    }
    return pd.DataFrame(columns | {"m": np.repeat(trials, counts)})


def thesis_zib(rng, data, gamma):
    zero = expit(linear(data, " ".join(["x2", "x6", "w4", "w5"][: len(gamma) - 1]), gamma))
    p = expit(linear(data, "x2 x3 x4 x5 x6 x7", THESIS_BETA))
    return data.assign(y=(rng.random(len(data)) > zero) * rng.binomial(data.m, p))


def thesis_incomplete(rng):
    """Return 500 rows in which x3 is missing at random."""
    data = thesis_zib(rng, thesis_covariates(rng, (4, 8, 10, 15), (125,) * 4), THESIS_GAMMA)
    seen = rng.random(500) < expit(linear(data, "y x2 w4", (0.1, 0.6, -0.4, 0.6)))
    return data.assign(x3=data.x3.where(seen))


def thesis_zim(rng, first, second, zero):
    data = thesis_covariates(rng, (3, 4, 5), (230, 170, 100))
    logits = [linear(data, "x2 x3 x4 x5 x6 x7", beta) for beta in (first, second)]
    counts = rng.multinomial(data.m, softmax(np.c_[logits[0], logits[1], 0 * data.m], axis=1))
    counts = np.where(rng.random((len(data), 1)) < zero, np.outer(data.m, [0, 0, 1]), counts)
    return data.assign(a=counts[:, 0], b=counts[:, 1], c=counts[:, 2])


def ali(rng, beta, gamma, n=500):
    """Ali, Diop and Dupuy (2022), section 4."""
    columns = {
        "x2": rng.normal(size=n),
        "x3": rng.uniform(-2, 2, n),
        "x4": rng.normal(1, 1.5, n),
        "x5": rng.normal(-2, 1, n),
        "x6": rng.binomial(1, 0.3, n),
        "x7": rng.uniform(1, 3, n),
        "x8": rng.binomial(1, 0.8, n),
    }
    data = pd.DataFrame(columns | {"m": np.maximum(rng.binomial(15, 0.3, n), 2)})
    a, s = (linear(data, " ".join(columns), coefficients) for coefficients in (beta, gamma))
    zero = 1 / (1 + np.exp(a) + np.exp(s))
    return data.assign(y=(rng.random(n) > zero) * rng.binomial(data.m, expit(a) / (1 - zero)))


def fulton(rng, sigma, misspecified=False, people=2000):
    """Fulton et al. (2015), section 4. If misspecified, the last two questions have no random intercept."""
    person, question = np.repeat(np.arange(people), 5), np.tile(np.arange(5), people)
    x = rng.normal(size=people)[person]
    eta = FULTON_GAMMA[0] + FULTON_GAMMA[1] * x + np.r_[0, FULTON_GAMMA[2:]][question]
    latent = eta + sigma * rng.normal(size=people)[person]
    if misspecified:
        latent = np.where(question < 3, latent, eta / np.hypot(1, sigma))
    y = (rng.random(people) < FULTON_SUSCEPTIBLE)[person] & (latent + rng.normal(size=len(x)) > 0)
    return pd.DataFrame(
        {"person": person, "question": pd.Categorical(question + 1), "x": x, "y": y.astype(int)}
    )


def fractional_counts(rng, p, hurst, share, trials):
    """Trial by trial, from the chance of a success given how long ago the last one was."""
    w = 2 ** (2 * hurst - 2)
    c = share * np.minimum(1 - p, (w - 2 * p + np.sqrt(4 * p - 4 * p * w + w * w)) / 2)
    after = p[:, None] + c[:, None] * np.arange(1.0, trials + 1) ** (2 * hurst[:, None] - 2)
    gap = np.zeros_like(after)
    for k in range(trials):
        gap[:, k] = after[:, k] - (gap[:, :k] * after[:, :k][:, ::-1]).sum(axis=1)
    survival = np.maximum(1 - np.cumsum(gap, axis=1) + gap, 1e-300)
    first = p[:, None] * survival
    first_hazard = first / np.maximum(1 - np.cumsum(first, axis=1) + first, 1e-300)
    counts, since, rows = np.zeros(len(p), dtype=int), np.zeros(len(p), dtype=int), np.arange(len(p))
    for k in range(trials):
        success = rng.random(len(p)) < np.where(counts > 0, (gap / survival)[rows, since], first_hazard[:, k])
        counts, since = counts + success, np.where(success, 0, since + 1)
    return counts


def breece_lee(rng, theta, n, trials):
    """Breece and Lee, section 4: two covariates and no intercept in each part."""
    x = rng.uniform(-2, 2, (n, 2))
    p, hurst, share = expit(x @ np.reshape(theta, (3, 2)).T).T
    return pd.DataFrame({"x1": x[:, 0], "x2": x[:, 1], "y": fractional_counts(rng, p, hurst, share, trials)})


def com_poisson_pmf(mean, nu):
    """Tabulate the COM-Poisson's pmf (row, count), with lambda found by bisection."""
    j = np.arange(int(min(40 * (mean.max() + 1), mean.max() + 12 * np.sqrt(mean.max() / nu) + 40 / nu)) + 5)
    weights, (low, high) = -nu * gammaln(j + 1), np.outer([-800, 20 * (1 + nu)], np.ones(len(mean)))
    for _ in range(60):
        middle = (low + high) / 2
        is_low = softmax(middle[:, None] * j + weights, axis=1) @ j < mean
        low, high = np.where(is_low, [middle, high], [low, middle])
    return softmax(middle[:, None] * j + weights, axis=1)


def com_poisson_counts(rng, mean, nu):
    return (com_poisson_pmf(mean, nu).cumsum(axis=1) < rng.random((len(mean), 1))).sum(axis=1)


def series(rng, count, length, rho):
    """Return stationary AR(1) effects with an SD of 1, one series after another."""
    u = rng.normal(size=(length, count))
    for t in range(1, length):
        u[t] = rho * u[t - 1] + np.sqrt(1 - rho**2) * u[t]
    return u.T.ravel()


def field(rng, sites, reach):
    """Return a Gaussian field with an SD of 1 and the correlation exp(-distance / reach), at sites (site, 2).

    Above 2,000 sites it is a sum of random waves, which has the same correlation.
    """
    if len(sites) <= 2000:
        distances = np.linalg.norm(sites[:, None] - sites, axis=2)
        return np.linalg.cholesky(np.exp(-distances / reach)) @ rng.normal(size=len(sites))
    waves, phases = (
        rng.normal(size=(3000, 2)) / np.abs(rng.normal(size=(3000, 1))) / reach,
        rng.uniform(0, 2 * np.pi, 3000),
    )
    return (
        np.concatenate([np.cos(some @ waves.T + phases).sum(axis=1) for some in np.array_split(sites, 40)])
        / 1500**0.5
    )


def counts_in_time(rng, count, length, rho, sd=0.7):
    """Return Poisson counts with a trend of 0.3 in `x`, which runs from -1 to 1."""
    t = np.tile(np.arange(length), count)
    x, idle = 2 * t / (length - 1) - 1, rng.normal(size=len(t))
    y = rng.poisson(np.exp(1.2 + 0.3 * x + sd * series(rng, count, length, rho)))
    return pd.DataFrame({"y": y, "x": x, "t": t, "g": np.arange(count).repeat(length), "idle": idle})


def counts_in_space(rng, count, reach, sd=0.7, x_reach=None):
    """Return Poisson counts on the unit square, with a slope of 0.3 in `x`, which may be a field too."""
    sites = rng.random((count, 2))
    x = field(rng, sites, x_reach) if x_reach else rng.normal(size=count)
    y = rng.poisson(np.exp(1.2 + 0.3 * x + sd * field(rng, sites, reach)))
    return pd.DataFrame({"y": y, "x": x, "a": sites[:, 0], "b": sites[:, 1], "idle": rng.normal(size=count)})
