"""The compiled functions of arrays, against NumPy and SciPy."""

import numpy as np
import pytest
from scipy import special

from zibayes.families.quantities import Chance
from zibayes.numerics.special import elementwise
from zibayes.numerics.special.links import PROBABILITY_LINKS

POINTS = np.r_[np.linspace(-37, 37, 297), -700, 700, 1e-300, -1e300, 1e300, -np.inf, np.inf, np.nan]
EXPECTED = {
    "exp": np.exp,
    "softplus": lambda x: np.logaddexp(0, x),
    "sigmoid": special.expit,
    "ndtr": special.ndtr,
    "log_ndtr": special.log_ndtr,
    "gompertz": lambda x: -np.expm1(-np.exp(x)),
}


@pytest.mark.parametrize("name", EXPECTED)
def test_values(name):
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(getattr(elementwise, name)(POINTS), EXPECTED[name](POINTS), rtol=5e-13)


@pytest.mark.parametrize("link", PROBABILITY_LINKS.values(), ids=PROBABILITY_LINKS)
def test_a_link_s_chances_keep_their_digits_in_both_tails(link):
    chance = Chance(link, POINTS[:297])
    np.testing.assert_allclose([chance.event(), chance.complement()], np.exp(chance.logs()), rtol=1e-12)
    np.testing.assert_allclose(link.hazard(chance.eta), -chance.logs()[1], rtol=1e-12)


def test_any_layout_and_type_will_do():
    cube = np.random.default_rng(1).normal(size=(4, 4, 4))
    frozen = cube.copy()
    frozen.flags.writeable = False
    forms = [
        cube,
        frozen,
        cube.T,
        cube.swapaxes(1, 2),
        cube[::-1],
        cube[:, ::-1, ::-1].T,
        cube[:, ::4],
        cube[0].T,
    ]
    forms += [
        cube[..., 1:2],
        np.broadcast_to(cube[0, 0], cube.shape),
        np.arange(4),
        [[0.5]],
        2,
        np.array(0.3),
    ]
    for a in forms:
        for b in forms:
            np.testing.assert_allclose(
                elementwise.logaddexp(a, b), np.logaddexp(a, b), atol=1e-15, strict=True
            )
    assert isinstance(elementwise.sigmoid(0), float)
    assert elementwise.exp(np.empty((0, 3))).shape == (0, 3)
    np.testing.assert_array_equal(cube, frozen)
