"""Coefficients averaged over a random intercept."""

import pandas as pd

from zibayes.estimation.result import Result
from zibayes.exceptions import ZibayesError
from zibayes.families.quantities import Curve
from zibayes.inference.default import uncertainty_of
from zibayes.numerics.links import IDENTITY


def population_averaged_table(result: Result, level: float) -> pd.DataFrame:
    """The summary of `main`, attenuated as its family says."""
    specification = result.specification
    if specification.random is not None:
        raise ZibayesError(
            "population_averaged() allows for no random terms or smooths. Use effects(), which averages over all groups."
        )
    family, main = specification.family, specification.sample.rows.slices[0]
    columns = uncertainty_of(result).summary(
        level, lambda c: Curve(c[:, main] * family.attenuation(c)[:, None], IDENTITY)
    )
    family.warn_of_attenuation()
    return pd.DataFrame(columns, specification.index[main].remove_unused_levels())
