"""What the limits know of random effects' variances: their information, and their profile far from the estimate."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import zibayes as zb
from zibayes.inference.default import unprofiled

pytestmark = pytest.mark.filterwarnings("ignore::zibayes.BoundaryWarning")


def satterthwaite_df(columns, factors, variances, noise):
    """Return each coefficient's df in a linear mixed model, from REML's expected information, by dense algebra."""
    parts = [1.0 * (codes[:, None] == codes) for codes in factors]
    inverse = np.linalg.inv(np.diag(noise) + np.tensordot(variances, parts, 1))
    weights = np.linalg.solve(columns.T @ inverse @ columns, columns.T @ inverse)
    projection = inverse - inverse @ columns @ weights
    information = [[np.trace(projection @ a @ projection @ b) / 2 for a in parts] for b in parts]
    slopes = np.array([np.diag(weights @ part @ weights.T) for part in parts])
    variance = np.diag(np.linalg.inv(columns.T @ inverse @ columns))
    return 2 * variance**2 / (slopes * np.linalg.solve(information, slopes)).sum(axis=0)


@pytest.mark.parametrize("people_sd", [0.0, 0.05], ids=["both at zero", "items at zero"])
def test_a_crossed_factor_with_an_sd_of_zero_counts_as_few_groups(people_sd):
    person, item = np.divmod(np.arange(120), 6)
    data = pd.DataFrame({"person": person, "item": item, "arm": person % 2, "hard": item % 2})
    effects = people_sd * np.resize([1, 1, -1, -1], 20)
    data["y"] = (1000 * np.exp(effects[person])).round()
    fit = zb.ZIP("y ~ arm + hard + (1 | person) + (1 | item)", data, zero=None).mle()
    assert fit.variance_components().estimate["main", "item"].item() == 0
    # REML's variance of the people, in this balanced design, is their mean square less that of the noise.
    variances = [max(effects @ effects / 18 - 1 / 6000, 0), 0]
    columns = np.column_stack([np.ones(120), data.arm, data.hard])
    expected = satterthwaite_df(columns, [person, item], variances, 1 / data.y.to_numpy())
    np.testing.assert_allclose(fit.anova().denominator_df["main"], expected[1:], rtol=0.03)


def test_a_flat_likelihood_in_an_sd_does_not_make_23_sites_count_as_three():
    model = zb.ZIP("count ~ mined + cover + (1 | site)", zb.datasets.load("salamanders"), zero="~ mined")
    for fit in (model.mle(), model.map()):
        assert 10 < fit.anova().denominator_df["main", "cover"] < 22


@pytest.mark.parametrize("sigma", [0.0, 0.5], ids=["at zero", "above zero"])
def test_a_clustered_model_has_the_limits_of_the_same_model_with_a_random_term(sigma):
    cluster = np.arange(80) // 10
    data = pd.DataFrame({"g": cluster, "arm": cluster % 2, "x": np.resize([-1.0, 1.0], 80)})
    shares = special.ndtr(0.3 * data.x + sigma * np.array([-1, 0.5, 1, -1, 0, 1, -1, 0])[cluster])
    data["y"] = (8 * shares).round() * (cluster < 7)  # clusters 0 and 6 are alike, and are merged
    models = (
        zb.ClusteredZIB("y ~ x + arm", data, cluster="g", trials=8),
        zb.ZIB("y ~ x + arm + (1 | g)", data, zero_by="g", trials=8, link="probit"),
    )
    found, expected = (model.mle().summary().loc["main", ["lower", "upper"]] for model in models)
    np.testing.assert_allclose(found.upper - found.lower, expected.upper - expected.lower, rtol=0.01)


def test_so_it_has_where_the_sd_and_the_structural_zeros_trade_off():
    rng, cluster = np.random.default_rng(0), np.arange(300) // 6
    data = pd.DataFrame({"g": cluster, "x": rng.normal(size=300)})
    latent = 0.7 * data.x - 0.5 + rng.normal(size=50)[cluster] + rng.normal(size=300)
    data["y"] = 1 * (latent > 0) * (rng.random(50) > 0.3)[cluster]
    fits = (
        zb.ClusteredZIB("y ~ x", data, cluster="g").mle(),
        zb.ZIB("y ~ x + (1 | g)", data, zero_by="g", link="probit").mle(),
    )
    for table in (lambda fit: fit.summary().iloc[:3], lambda fit: fit.population_averaged()):
        found, expected = (table(fit)[["lower", "upper"]] for fit in fits)
        np.testing.assert_allclose(found, expected, atol=0.005)


@pytest.mark.slow
def test_the_upper_limit_of_a_large_sd_matches_a_profile_by_brute_force():
    # Out there a group of zeros has two modes, and needs more nodes than at the estimate.
    rng, group = np.random.default_rng(2), np.arange(200) // 25
    effects, _ = rng.normal(size=(8, 2)) * [0.5, 2.0], rng.normal(size=200)
    y = rng.poisson(np.exp(1 + effects[group, 0])) * (rng.random(200) > special.expit(effects[group, 1] - 1))
    fit = zb.ZIP("y ~ (1 | p | g)", pd.DataFrame({"y": y, "g": group}), zero="~ (1 | p | g)").mle()
    upper = fit.variance_components(0.995, method="profile").upper["zero"].item()

    grid = np.stack(np.meshgrid(np.arange(-3, 5, 0.04), np.arange(-60, 60, 0.2)), axis=-1).reshape(-1, 2)
    mean, share = np.exp(grid[:, 0]), special.expit(grid[:, 1])
    pmf = (1 - share) * stats.poisson.pmf(np.arange(y.max() + 1)[:, None], mean)
    pmf[0] += share
    given = np.array([pmf[y[group == g]].prod(axis=0) for g in range(8)]) * 0.04 * 0.2

    def fall(free):
        sd, covariance = np.exp(free[2]), np.exp(free[2]) * upper * np.tanh(free[3])
        density = stats.multivariate_normal.pdf(grid, free[:2], [[sd**2, covariance], [covariance, upper**2]])
        return fit.loglik - np.log(given @ density).sum()

    assert upper > 7
    assert optimize.minimize(fall, [1.2, -3.0, -0.8, 1.0], tol=1e-3).fun == pytest.approx(
        stats.chi2.ppf(0.995, 1) / 2, abs=0.1
    )


def sites(seed, mean=2.0):
    """Return Poisson counts without inflation in 8 sites, of which every other one is treated."""
    rng, g = np.random.default_rng(seed), np.arange(160) // 20
    data = pd.DataFrame({"g": g, "arm": g % 2, "x": rng.normal(size=160), "w": rng.uniform(size=160)})
    return data.assign(y=rng.poisson(np.exp(mean + 0.3 * data.x + rng.normal(0, 0.3, 8)[g])))


@pytest.mark.parametrize(
    "model",
    [
        lambda more, data: zb.ZIP(f"y ~ arm + (1 | g) + {more}", data, zero=None),
        lambda more, data: zb.ClusteredZIB(f"y ~ arm + {more}", data, cluster="g", trials=60, zero=None),
    ],
    ids=["a random term", "a cluster's intercept"],
)
def test_a_smooth_leaves_a_treatment_of_sites_its_degrees_of_freedom(model):
    data = sites(0)
    straight, smooth = (model(term, data).mle().anova().denominator_df for term in ("x", "s(x)"))
    assert straight["main", "arm"] == pytest.approx(6, abs=0.3)
    assert smooth["main", "arm"] == pytest.approx(6, abs=0.3)


@pytest.mark.parametrize("seed", [1, 6, 16], ids=lambda seed: f"sample {seed}")
def test_effects_on_a_rare_inflation_leave_the_mean_its_degrees_of_freedom(seed):
    # The adjustment grows with the inflation's SD, and the likelihood is level along a ridge in it.
    model = zb.ZIP("y ~ x + arm + (1 | g)", sites(seed, mean=0.0), zero="~ (1 | g)")
    limits = unprofiled(model.mle()._result)
    _, of_x, of_arm = limits.degrees(limits.gaussian.scaled_axes.T)[:3]
    assert of_x > 50
    assert of_arm == pytest.approx(6, abs=1)


@pytest.mark.parametrize("seed", range(4), ids=lambda seed: f"sample {seed}")
def test_a_rare_outcome_leaves_a_treatment_of_sites_its_degrees_of_freedom(seed):
    data = sites(seed, mean=-2.5)
    fit = zb.ZIB("y ~ x + arm + (1 | g)", data.assign(y=data.y > 0), zero=None).mle()
    assert fit.anova().denominator_df["main", "arm"] > 4.5


def test_clusters_of_structural_zeros_do_not_count_as_observations_of_an_sd():
    data = sites(0, mean=1.0)
    zeros = data.assign(g=data.g + 8, y=0)
    alone, with_zeros = (
        model.mle().effects(quantity="conditional_mean").loc["arm"]
        for model in (
            zb.ZIP("y ~ x + arm + (1 | g)", data, zero=None),
            zb.ZIP("y ~ x + arm + (1 | g)", pd.concat([data, zeros], ignore_index=True), zero_by="g"),
        )
    )
    np.testing.assert_allclose(with_zeros[["lower", "upper"]], alone[["lower", "upper"]], rtol=0.03)
