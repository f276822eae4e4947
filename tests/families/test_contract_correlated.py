"""Every family takes correlated effects in each part."""

import numpy as np
import pytest

from cases import BY_NAME, FAMILIES, over


@over([*FAMILIES, BY_NAME["occupancy"]])
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::zibayes.ZibayesWarning")
def test_a_series_whose_rho_is_0_or_1_is_an_ordinary_random_intercept(case):
    data = case.data.query("g < 30").assign(t=lambda d: d.g % 6, site=lambda d: d.g // 6)

    def loglik(term, shape=None):
        more = {case.second: case.keywords.get(case.second, "~ 1") + f" + {term}"} if case.second else {}
        problem = case.model(data, f"x + {term}", **more)._specification.problem
        point = problem.first_guess()
        point[problem.variance_parameters] = np.where(problem.random.covariances.is_shape, shape or 0.0, 0.3)
        return problem.likelihood.value_and_gradient(point)[0]

    assert loglik("ar1(t | site)", 12.0) == pytest.approx(loglik("(1 | site)"), abs=1e-3)
    if not case.cluster:  # an intercept for each cluster is refused in `zero`
        assert loglik("ar1(t | site)") == pytest.approx(loglik("(1 | g)"), abs=1e-6)
