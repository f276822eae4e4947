"""The table of a fit's smooths."""

import numpy as np
import pandas as pd

from zibayes.estimation.mixed.maximum import mixed_maximum, mixed_problem
from zibayes.estimation.mixed.smooths import degrees_in_draws
from zibayes.estimation.result import Result
from zibayes.estimation.sampler.posterior import Posterior
from zibayes.exceptions import ZibayesError
from zibayes.specification.specification import ordered_index


def smooth_table(result: Result) -> pd.DataFrame:
    """Tabulate each smooth's effective degrees of freedom and number of knots, by part and term."""
    specification = result.specification
    if not (placed := specification.design.smooths.placed(specification.blocks)):
        raise ZibayesError("This model has no smooth, such as s(age) in its formula.")
    if len(result.members) > 1:
        first, *others = map(smooth_table, result.members)
        return first.assign(edf=sum((it["edf"] for it in others), first["edf"]) / len(result.members))
    if isinstance(result, Posterior):
        penalised = degrees_in_draws(mixed_problem(specification), result.plug_ins, result.chains.all_effects)
    else:
        penalised = mixed_maximum(result).smooth_degrees
    parts, curves = specification.family.predictor_parts, [curve for _, curve in placed]
    index = ordered_index([(parts[k].name, curve.name) for k, curve in placed], ["part", "term"])
    lines = [curve.lines for curve in curves]
    table = pd.DataFrame({"edf": penalised + lines, "k": [curve.k for curve in curves]}, index)
    return table.iloc[np.lexsort(index.codes[::-1])]
