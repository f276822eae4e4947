"""Check whether the data have more or fewer zeros than the model gives."""

import numpy as np

from zibayes.checks.advice import if_overdispersed
from zibayes.checks.p_values import Statistic
from zibayes.checks.replicates import Replicates
from zibayes.families.family import Family
from zibayes.numerics.rows import Array

_ALL_IN_REFERENCE = "all in the reference"


def count_zeros(data: Replicates) -> dict[str, Array]:
    """Count in each data set the zeros and, if a structural zero is more than one zero, the units that look like one."""
    family, counts = data.family, {"zeros": data.count(lambda response: response == 0)}
    if family.is_clustered or family.support.columns > 1:
        name = "all-zero clusters" if family.is_clustered else _ALL_IN_REFERENCE
        units = (family.looks_structural(data.rows.with_response(response)) for response in data.responses)
        counts[name] = np.array([weights @ flags for weights, flags in zip(data.weights, units, strict=True)])
    # Whole numbers keep their ties with the observed count.
    return {name: np.rint(data.calibrated(values)).clip(0) for name, values in counts.items()}


def zero_finding(family: Family, name: str, count: Statistic) -> str:
    """Explain a count of zeros that fails its check, and say what to try."""
    if count.observed < count.expected:
        advice = "Structural zeros can only add to them: look for a missing covariate, or for zeros that were not recorded. zb.Hurdle allows for fewer."
    elif name == "zeros" and (family.is_clustered or family.support.columns > 1):
        advice = if_overdispersed(family)
    elif formula := next((part.formula for part in family.parts if part.inflation), None):
        advice = f"Try more covariates in {formula}=."
    elif family.base.name == "fractional binomial":
        advice = "Try ZIBetaBinomial, which can have structural zeros."
    else:
        advice = "Try structural zeros: zero='~ 1'."
    subject = f"rows that are {name}" if name == _ALL_IN_REFERENCE else name
    return f"The data have {count.observed:,.0f} {subject}, where the model expects about {count.expected:,.0f}. {advice}"
