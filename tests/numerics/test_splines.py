"""The basis of a smooth, against SciPy's splines."""

import numpy as np
import pytest
from scipy import integrate
from scipy.interpolate import CubicSpline

from zibayes.numerics.special.splines import Spline

X = np.random.default_rng(1).gamma(2, 3, 200)
WEIGHTS, KNOTS = 1.0 + np.arange(200) % 3, np.quantile(X, np.linspace(0, 1, 7))


@pytest.mark.parametrize("cyclic", [False, True])
def test_it_is_scipys_spline_with_an_even_penalty_and_no_line(cyclic):
    spline, grid = Spline.over(KNOTS, cyclic, X, WEIGHTS), np.linspace(*KNOTS[[0, -1]], 20_001)
    theirs = CubicSpline(KNOTS, spline(KNOTS).T, bc_type="periodic" if cyclic else "natural")
    np.testing.assert_allclose(spline(grid), theirs(grid).T, atol=1e-10)
    penalty = integrate.trapezoid(theirs(grid, 2)[:, None] * theirs(grid, 2)[..., None], grid, axis=0)
    np.testing.assert_allclose(penalty / penalty[0, 0], np.eye(5), atol=1e-5)
    np.testing.assert_allclose(spline(X) @ (WEIGHTS * X ** np.c_[: 2 - cyclic]).T, 0, atol=1e-8)


def test_beyond_its_knots_it_is_straight_or_repeats():
    spline, beyond = Spline.over(KNOTS, False, X, WEIGHTS), np.array([0.0, 1, 50])
    theirs = CubicSpline(KNOTS, spline(KNOTS).T, bc_type="natural")
    for end, steps in ((KNOTS[0], -beyond), (KNOTS[-1], beyond)):
        np.testing.assert_allclose(
            spline(end + steps).T, theirs(end) + np.outer(steps, theirs(end, 1)), atol=1e-9
        )
    cycle = Spline.over(KNOTS, True, X, WEIGHTS)
    np.testing.assert_allclose(cycle(X - 3 * np.ptp(KNOTS)), cycle(X), atol=1e-10)


@pytest.mark.parametrize("cyclic", [False, True])
def test_its_size_is_one_and_rounding_does_not_turn_it(cyclic):
    """An even spread has ties, which a saved fit's basis must settle in the same way everywhere."""
    x, knots, rng = np.linspace(0, 1, 201)[: 201 - cyclic], np.linspace(0, 1, 10), np.random.default_rng(1)
    columns = Spline.over(knots, cyclic, x, np.ones(len(x)))(x)
    assert (columns**2).mean(axis=1).sum() == pytest.approx(1, abs=0.1)
    for _ in range(5):
        moved = Spline.over(1e6 + 7 * knots, cyclic, 1e6 + 7 * rng.permutation(x), np.ones(len(x)))
        np.testing.assert_allclose(moved(1e6 + 7 * x), columns, atol=1e-6)
