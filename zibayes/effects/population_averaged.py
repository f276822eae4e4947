"""Coefficients averaged over a random intercept."""

import pandas as pd

from zibayes.estimation.result import Result
from zibayes.exceptions import ZibayesError
from zibayes.families.quantities import Curve
from zibayes.inference.default import uncertainty_of
from zibayes.inference.ranges import range_limits
from zibayes.inference.wald import Wald
from zibayes.numerics.links import IDENTITY
from zibayes.numerics.rows import Array


def population_averaged_table(result: Result, level: float, method: str | None) -> pd.DataFrame:
    """The summary of `main`, attenuated as its family says."""
    specification = result.specification
    if specification.random is not None:
        raise ZibayesError(
            "population_averaged() allows for no random terms or smooths. Use effects(), which averages over all groups."
        )
    family, main = specification.family, specification.sample.rows.slices[0]

    def function(points: Array) -> Curve:
        return Curve(points[:, main] * family.attenuation(points)[:, None], IDENTITY)

    uncertainty = uncertainty_of(result, method)
    columns = uncertainty.quadratic.summary(level, function)
    if isinstance(uncertainty, Wald) and method != "wald":
        # Attenuation keeps a coefficient's sign, so its test is the coefficient's own.
        tests = uncertainty.summary(level)
        columns |= {name: tests[name][main] for name in ("z", "p_value")}
        columns["lower"], columns["upper"] = range_limits(uncertainty, function, level)
    family.warn_of_attenuation()
    return pd.DataFrame(columns, specification.index[main].remove_unused_levels())
