"""Each of the sampler's moves, on densities that can be drawn from exactly."""

import numpy as np
import pytest
from scipy import integrate, stats

from zibayes.estimation.sampler import nuts
from zibayes.estimation.sampler.metropolis.mixture import Mixture
from zibayes.estimation.sampler.metropolis.proposal import metropolis_steps
from zibayes.estimation.sampler.metropolis.rays import with_rays
from zibayes.estimation.sampler.metropolis.tilt import NO_TILT, interpolate
from zibayes.estimation.sampler.moves import Moves
from zibayes.estimation.sampler.runner import Runner
from zibayes.numerics.kernels.native import Native

UNIT = Mixture(np.ones(1), np.zeros((1, 2)), np.eye(2)[None])


def funnel(position):
    """The second coordinate's log SD is the first, which is standard normal."""
    scaled = position[1] * np.exp(-position[0])
    value = -0.5 * position[0] ** 2 - position[0] - 0.5 * scaled**2
    return value, np.array([scaled**2 - 1 - position[0], -scaled * np.exp(-position[0])])


def normal(position):
    return -0.5 * position @ position, -position


def moves_on_a_normal(size, step, mixture=None, tilt=NO_TILT, nuts_every=1):
    native = Native.from_python(normal, size)
    metropolis = mixture and metropolis_steps(mixture, native.values, 2, tilt)
    return Moves(native, nuts.Metric(np.eye(size), np.ones(0)), step, metropolis, nuts_every)


def run(moves, draws, thin=1):
    starts = np.zeros((1, len(moves.metric.dense) + len(moves.metric.diagonal)))
    return Runner(starts, [np.random.default_rng(1)], 1, False).run(moves, draws, "", thin)


@pytest.mark.slow
def test_nuts_keeps_a_funnel_with_steps_too_long_for_its_neck():
    rng, native, state = np.random.default_rng(1), Native.from_python(funnel, 2), np.empty((3, 2))
    # The second coordinate is a latent variable, so both blocks of the metric are used.
    standard, after, metric = rng.normal(size=(6000, 2)), [], nuts.Metric(np.eye(1), np.full(1, 1.2))
    for log_sd, scaled in standard:
        state[nuts.POSITION] = log_sd, scaled * np.exp(log_sd)
        log_density = nuts.differentiate(native.handle, metric, state, np.empty(2))
        for _ in range(2):
            found = nuts.transition(native.handle, metric, 1.5, state, log_density, rng)
            log_density = found.log_density
            assert not found.diverged
        after.append([state[0, 0], state[0, 1] * np.exp(-state[0, 0])])
    assert (after != standard).all(axis=1).mean() > 0.8
    assert np.corrcoef(standard[:, 0], np.array(after)[:, 0])[0, 1] < 0.7
    assert stats.kstest(after, "norm").pvalue.min() > 0.001


def test_an_orbit_that_closes_on_itself_still_ends():
    trace = run(moves_on_a_normal(30, 2 * np.sin(np.pi / 16) * 1.07), 200)
    assert trace.records["tree_depth"].max() <= 4


@pytest.mark.parametrize("proposes", [False, True], ids=["NUTS", "with Metropolis"])
def test_thinning_keeps_the_last_draw_and_all_the_work(proposes):
    moves = moves_on_a_normal(2, 0.8, UNIT if proposes else None)
    whole, thinned = run(moves, 60), run(moves, 20, thin=3)
    np.testing.assert_array_equal(thinned.coefficients, whole.coefficients[:, 2::3])
    for work in ("n_steps", "accepted"):
        np.testing.assert_array_equal(
            thinned.records[work][0], whole.records[work].reshape(20, 3).sum(axis=1)
        )


@pytest.mark.parametrize("tilted", [False, True], ids=["plain", "tilted"])
@pytest.mark.parametrize("nuts_every", [3, 10**6], ids=["some NUTS", "no NUTS"])
def test_metropolis_corrects_a_wrong_mixture_and_a_wrong_tilt(tilted, nuts_every):
    knots = np.random.default_rng(1).normal(size=(30, 2))
    wrong = stats.multivariate_normal.logpdf(knots, [-1.0, 0.0])
    tilt = interpolate(knots, wrong, np.zeros(2), np.eye(2)) if tilted else NO_TILT
    mixture = Mixture(
        np.array([0.3, 0.7]), np.array([[0.8, 0.0], [-0.3, 0.5]]), np.array([np.eye(2), 1.4 * np.eye(2)])
    )
    trace = run(moves_on_a_normal(2, 0.8, mixture, tilt, nuts_every), 18_000)
    assert stats.kstest(trace.coefficients[0, ::6], "norm").pvalue.min() > 0.001


def test_a_mixture_draws_from_its_own_density():
    mixture = Mixture(np.array([0.3, 0.7]), np.array([[-2.0], [1.0]]), np.array([[[0.5]], [[1.5]]]))
    grid = np.sinh(np.linspace(-7, 7, 20_001))
    below = integrate.cumulative_trapezoid(np.exp(mixture.log_density(grid[:, None])), grid, initial=0)
    assert below[-1] == pytest.approx(1, abs=1e-6)
    draws = mixture.draw(200_000, np.random.default_rng(1))[:, 0]
    assert stats.kstest(draws, lambda x: np.interp(x, grid, below)).pvalue > 0.001


def test_rays_cover_a_far_tail_along_an_axis():
    def log_target(positions):
        second = 0.97 * stats.norm.pdf(positions[:, 1]) + 0.03 * stats.norm.pdf(positions[:, 1], 8, 3)
        with np.errstate(divide="ignore"):
            return stats.norm.logpdf(positions[:, 0]) + np.log(second)

    tail = np.random.default_rng(1).normal([0, 8], [1, 3], (1000, 2))
    before, after = (
        np.quantile(np.exp(log_target(tail) - mixture.log_density(tail)), 0.95)
        for mixture in (UNIT, with_rays(UNIT, log_target))
    )
    assert before > 50
    assert after < 3
    assert len(with_rays(UNIT, lambda x: stats.norm.logpdf(x).sum(axis=1)).shares) == 1
